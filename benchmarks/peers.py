"""The extended gamma process in vectorised NumPy and SciPy."""

import cmath
import math

import numpy as np
from scipy import integrate, special

BLOCK = 2**13
"""Paths at a time: NumPy is fastest when its temporaries stay in cache."""


def in_blocks(draw, count):
    return np.concatenate([draw(min(BLOCK, count - first)) for first in range(0, count, BLOCK)])


def bondesson(rng, u):
    return np.exp(-u) * rng.standard_exponential(len(u), u.dtype)


def rejection(rng, u):
    with np.errstate(divide="ignore", invalid="ignore"):
        size = 1 / np.expm1(u)
        return np.where((1 + size) * np.exp(-size) >= rng.random(len(u), u.dtype), size, 0)


def thinning(rng, u):
    """Only the terms that have a chance, as in egpjax: `u` is uniform below 1 + log(cutoff)."""
    height = np.exp(np.minimum(1 - u, 0))
    size = -np.log1p(-height * rng.random(len(u), u.dtype))
    return size * (size * np.minimum(u, 1) <= height)


def inverse_levy(rng, u):
    """E₁⁻¹ from a table, and one Newton step to working precision."""
    log_size = np.interp(np.log(np.maximum(u, 1e-30)), _LOG_LEVELS, _LOG_SIZES).astype(u.dtype)
    size = np.exp(log_size)
    return size * np.exp((special.exp1(size) - u) * np.exp(size))


_LOG_SIZES = np.linspace(4.2, -40, 40_000)
_LOG_LEVELS = np.log(special.exp1(np.exp(_LOG_SIZES)))


def series(rng, case, sizes, terms_per_shape, count, dtype):
    total = float(case.shape(case.horizon))

    def draw(paths):
        counts = rng.poisson(total * terms_per_shape, paths)
        times = case.inverse_shape(total * rng.random(counts.sum(), dtype))
        jumps = sizes(rng, terms_per_shape * rng.random(len(times), dtype)) / case.rate(times)
        sums = np.add.reduceat(np.append(jumps, dtype(0)), np.cumsum(counts) - counts)
        return sums * (counts > 0)

    return in_blocks(draw, count)


def ishwaran_james(rng, case, count, dtype):
    total = float(case.shape(case.horizon))

    def draw(paths):
        times = case.inverse_shape(total * rng.random((case.terms, paths), dtype))
        return (rng.standard_gamma(total / case.terms, times.shape, dtype) / case.rate(times)).sum(
            0
        )

    return in_blocks(draw, count)


def discretized_rate(rng, shapes, rates, count, dtype):
    def draw(paths):
        return rng.standard_gamma(shapes, (paths, len(shapes)), dtype) @ (1 / rates).astype(dtype)

    return in_blocks(draw, count)


def piecewise_paths(rng, case, times, count, dtype):
    edges = np.append(0, times)
    steps = rng.standard_gamma(np.diff(case.shape(edges)).astype(dtype), (count, len(times)), dtype)
    steps *= (1 / case.rate((edges[1:] + edges[:-1]) / 2)).astype(dtype)
    return np.cumsum(steps, axis=1, out=steps)


def paper_cdf(x):
    """P(X₂ ≤ x) for a = t and b = (t + 1)²: the closed-form transform, on a parabola."""

    def integrand(u):
        root = complex(1, u) * math.sqrt(2 / x)
        s = root * root
        exponent = 3 * cmath.log(1 + s / 9) - cmath.log(1 + s)
        exponent += 2 * root * (cmath.atan(3 / root) - cmath.atan(1 / root))
        return (cmath.exp(s * x - exponent) / complex(1, u)).real

    return 2 / math.pi * integrate.quad(integrand, 0, 4, epsabs=1e-9, epsrel=1e-9)[0]
