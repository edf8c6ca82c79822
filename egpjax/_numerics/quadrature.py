"""Fixed quadrature rules on (0, 1). They are NumPy constants, made once at trace time."""

from functools import cache

import numpy as np


@cache
def gauss_legendre(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a smooth integrand."""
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
