"""Fixed rules for quadrature and interpolation. They are NumPy constants, made once."""

from functools import cache
from typing import Any

import numpy as np


@cache
def gauss_legendre(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1), for a smooth integrand."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


@cache
def tanh_sinh(
    count: int, dtype: np.dtype, reach: float = 3.2
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes u, their complements 1 − u, and weights, for an integrand singular at the ends.

    The outermost nodes lie exp(−π sinh(reach)) from the ends: 2e-17 by default.
    """
    grid, step = np.linspace(-reach, reach, count, retstep=True)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(grid)))
    weights = step * np.pi * np.cosh(grid) * nodes * nodes[::-1]
    return nodes.astype(dtype), nodes[::-1].astype(dtype), weights.astype(dtype)


@cache
def chebyshev(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on (−1, 1), and the matrix that takes values there to a Chebyshev series."""
    nodes = np.polynomial.chebyshev.chebpts1(count)
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count - 1))
    return nodes.astype(dtype), inverse.astype(dtype)


def chebyshev_sum(series: Any, position: Any) -> Any:
    """Σ series[k] T_k(position), by Clenshaw's recurrence."""
    nearer = farther = 0
    for coefficient in series[:0:-1]:
        nearer, farther = coefficient + 2 * position * nearer - farther, nearer
    return series[0] + position * nearer - farther
