"""The five largest jumps at the settings of Dassios and Zhang (2023), against SciPy."""

import math
from functools import partial

import jax
import numpy as np
from scipy import optimize, special

from egpjax.jumps import GeneralizedGamma

from .harness import Comparison

DRAWS, TOP = 10_000, 5
SETTINGS = (0.5, 0), (1, 0), (4, 0), (5, 0), (1, 0.5), (2, 0.25), (3, 0.75), (5, 0.5)
BRENT_SHARE = 0.05


def tail(sigma, x):
    """Γ(−σ, x). SciPy has no negative order, so it comes from the recurrence."""
    if sigma == 0:
        return special.exp1(x)
    return (
        x**-sigma * np.exp(-x) - math.gamma(1 - sigma) * special.gammaincc(1 - sigma, x)
    ) / sigma


def by_brent(rng, alpha, sigma):
    """One bracketed search in log x for each jump, below the jump before it."""

    def excess(log_x, level):
        return tail(sigma, math.exp(log_x)) - level

    levels = rng.standard_exponential((round(BRENT_SHARE * DRAWS), TOP)).cumsum(1) / alpha
    logs = np.empty_like(levels)
    for row, out in zip(levels.tolist(), logs, strict=True):
        upper = 4.0
        for k, level in enumerate(row):
            lower = -1 - (math.log1p(sigma * level) / sigma if sigma else level)
            upper = out[k] = optimize.brentq(excess, lower, upper, args=(level,))
    return np.exp(logs)


def by_newton(rng, alpha, sigma):
    """All jumps at once. The log tail is concave in log x, so Newton needs no bracket."""
    levels = rng.standard_exponential((DRAWS, TOP)).cumsum(1) / alpha
    small = -np.log1p(sigma * levels) / sigma if sigma else -levels
    log_x = np.where(levels < 0.1, np.log(0.7 * np.log1p(1 / levels)), small - 0.3)
    for _ in range(50):
        x = np.exp(log_x)
        value = tail(sigma, x)
        step = np.log(value / levels) * value * np.exp(x + sigma * log_x)
        log_x += step
        if np.abs(step).max() < 1e-7:
            break
    return np.exp(log_x)


def with_mean_remainder(rng, alpha, sigma):
    """SciPy has no exact remainder, so this does less: it gives the conditional mean."""
    jumps = by_newton(rng, alpha, sigma)
    return jumps, alpha * math.gamma(1 - sigma) * special.gammainc(1 - sigma, jumps[:, -1])


def means(name, ours, theirs):
    return f"{name}'s mean {np.float64(ours).mean():.3f} and {theirs.mean():.3f}"


def last_jumps(ours, theirs):
    return means("fifth jump", ours[:, -1], theirs[:, -1])


def comparisons(dtype):
    key, rng = jax.random.key(0), np.random.default_rng(0)
    for alpha, sigma in SETTINGS:
        process = GeneralizedGamma(dtype(alpha), dtype(sigma))
        job, arguments = f"1e4 × top 5 jumps, α = {alpha}, σ = {sigma}", (rng, alpha, sigma)
        alone = partial(process.sample_largest, key, TOP, (DRAWS,))
        yield Comparison(
            job,
            "scipy.optimize.brentq",
            alone,
            partial(by_brent, *arguments),
            target=50,
            peer_share=BRENT_SHARE,
            accuracy=last_jumps,
        )
        yield Comparison(
            job,
            "vectorised Newton on scipy.special",
            alone,
            partial(by_newton, *arguments),
            accuracy=last_jumps,
        )
        yield Comparison(
            f"{job}, exact remainder",
            "the same Newton, remainder's mean only",
            partial(process.sample_jumps, key, TOP, (DRAWS,)),
            partial(with_mean_remainder, *arguments),
            accuracy=lambda ours, theirs: means("remainder", ours[1], theirs[1]),
        )
