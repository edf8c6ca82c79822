"""Exact OU paths against the same schemes in vectorised NumPy."""

import jax
import numpy as np
from scipy.signal import lfilter

from egpjax import ou

from .harness import Comparison, scaled, target

SHAPE, RATE, DELTA, GAMMA, DECAY, DT = 2.0, 3.0, 1.5, 2.0, 1.0, 0.1
STEP = DECAY * DT


def add_jumps(counts, jumps):
    owners = np.repeat(np.arange(counts.size), counts.ravel())
    return np.bincount(owners, jumps, counts.size).reshape(counts.shape)


def recurse(start, innovations):
    """The grid is regular, so the recursion is a compiled linear filter."""
    rho = np.exp(-STEP)
    return lfilter([1.0], [1.0, -rho], innovations, zi=rho * start[:, None])[0]


def numpy_gamma(rng, paths, steps):
    counts = rng.poisson(SHAPE * STEP, (paths, steps))
    total = counts.sum()
    jumps = rng.standard_exponential(total) * np.exp(-STEP * rng.random(total)) / RATE
    return recurse(rng.gamma(SHAPE, 1 / RATE, paths), add_jumps(counts, jumps))


def numpy_inverse_gaussian(rng, paths, steps):
    delta = DELTA * -np.expm1(-STEP / 2)
    counts = rng.poisson(delta * GAMMA, (paths, steps))
    total = counts.sum()
    jumps = (
        rng.standard_normal(total) / (GAMMA + GAMMA * np.expm1(STEP / 2) * rng.random(total))
    ) ** 2
    innovations = rng.wald(delta / GAMMA, delta**2, counts.shape) + add_jumps(counts, jumps)
    return recurse(rng.wald(DELTA / GAMMA, DELTA**2, paths), innovations)


def means(ours, theirs):
    return f"means {np.mean(np.float64(ours)):.3f} and {theirs.mean():.3f}"


def comparisons(dtype):
    key, rng = jax.random.key(0), np.random.default_rng(0)
    cases = (
        ("gamma OU", ou.GammaOU(SHAPE, RATE, DECAY), numpy_gamma),
        ("inverse Gaussian OU", ou.InverseGaussianOU(DELTA, GAMMA, DECAY), numpy_inverse_gaussian),
    )
    sizes = (
        ("1e3 paths × 1e3 steps", scaled(1000), 1000),
        ("one path of 1e6 steps", 1, scaled(10**6)),
    )
    for name, process, peer in cases:
        for label, paths, steps in sizes:
            times = (DT * np.arange(1, steps + 1)).astype(dtype)
            yield Comparison(
                f"{name}, {label}",
                "NumPy and lfilter",
                lambda process=process, times=times, n=paths: process.sample(key, times, (n,)),
                lambda peer=peer, n=paths, steps=steps: peer(rng, n, steps),
                target=target(dtype, 1.5, 3),
                accuracy=means,
            )
