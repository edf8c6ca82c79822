"""Gauss and Lobatto rules on (0, 1) for u^(β − 1) times a smooth function, with a traced β.

Their nodes and weights are analytic in β, so each is kept as a polynomial on 0 ≤ β ≤ 1. That
spares an eigenvalue problem at run time, and makes the rule differentiable in β.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from .elementary import exp, log
from .polynomials import by_precision
from .quadrature import gauss_legendre


def jacobi_rules(order: int, beta: Array) -> tuple[Array, Array]:
    """Nodes u and weights w, of shape (nodes, len(beta)), with Σ w f(u) ≈ ∫ f du.

    The first `order` are Gauss's. Lobatto's order + 1 follow, from next to 0 up to 1.
    The two rules have the same degree and errors of opposite sign, so their difference bounds each.
    """
    series, powers = (x.astype(beta.dtype) for x in _table(order, beta.dtype))
    monomials = jnp.stack([(2 * beta - 1) ** k for k in range(len(series))])
    smooth = jnp.tensordot(series, monomials, (0, 0), precision="highest")
    log_nodes, log_weights = smooth + powers[..., None] * log(beta)[None, None]
    return exp(log_nodes), exp(log_weights + (1 - beta)[None] * log_nodes)


@cache
def legendre_rules(order: int, dtype: np.dtype, both: bool) -> tuple[np.ndarray, np.ndarray]:
    """`jacobi_rules` at β = 1, as columns: Gauss's alone, or `both`."""
    nodes, weights = gauss_legendre(order, np.dtype(float))
    if both:
        inner, inner_weights = _lobatto(order, 1.0)
        nodes = np.concatenate([nodes, [jnp.finfo(dtype).eps], inner[1:]])
        weights = np.concatenate([weights, inner_weights])
    return nodes.astype(dtype)[:, None], weights.astype(dtype)[:, None]


@cache
def _table(order: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Polynomials in 2β − 1 for the logarithms of the nodes and of the weights, less the multiples
    of log β that come second."""
    powers = np.zeros((2, 2 * order + 1))
    powers[0, 0], powers[1, [0, order]] = 1, -1
    points, rows = chebyshev.chebpts1(by_precision(dtype, 10, 20)), []
    for beta in (points + 1) / 2:
        rules = np.concatenate([_gauss(order, 0, beta), _lobatto(order, beta)], axis=1)
        rules[0, order] = jnp.finfo(dtype).eps
        rows.append(np.log(rules) - powers * np.log(beta))
    series = np.linalg.solve(np.vander(points, increasing=True), np.reshape(rows, (len(rows), -1)))
    return series.reshape(-1, *powers.shape), powers


def _gauss(order: int, alpha: float, beta: float) -> np.ndarray:
    """The rule for the weight (1 − u)^α u^(β − 1), with α = 0 or 1 (Golub and Welsch 1969).

    The Jacobi matrix is B Bᵀ for a bidiagonal B, whose singular values keep the digits of a tiny
    first node.
    """
    k = np.arange(order)
    total = 2 * k + alpha + beta
    diagonal = (k + beta) * (k + alpha + beta) / (total * (total + 1))
    below = k[1:] * (k[1:] + alpha) / ((total[1:] - 1) * total[1:])
    _, roots, vectors = np.linalg.svd(np.diag(np.sqrt(diagonal)) + np.diag(np.sqrt(below), 1))
    mass = 1 / beta if alpha == 0 else 1 / (beta * (beta + 1))
    return np.array([roots**2, mass * vectors[:, 0] ** 2])[:, ::-1]


def _lobatto(order: int, beta: float) -> np.ndarray:
    """The rule for the weight u^(β − 1) with order + 1 nodes, of which two are 0 and 1."""
    nodes, weights = _gauss(order - 1, 1, beta + 1)
    weights = weights / (nodes * (1 - nodes))
    last = 1 / (beta + 1) - weights @ nodes
    return np.array([[0, *nodes, 1], [1 / beta - weights.sum() - last, *weights, last]])
