"""Exact branching transitions against the same constructions in vectorised NumPy."""

import jax
import numpy as np

from egpjax import branching

from .harness import Comparison, scaled, target

C, D = 0.5, 0.3


def log_zolotarev(alpha, angle):
    """(1 − alpha) log A(angle)."""
    return (
        alpha * np.log(np.sin(alpha * angle))
        + (1 - alpha) * np.log(np.sin((1 - alpha) * angle))
        - np.log(np.sin(angle))
    )


def numpy_jumps(rng, alpha, count):
    """E^(1/alpha) times a stable variate tilted by 1/x. The angles come from rejection in bulk."""
    least = alpha * np.log(alpha) + (1 - alpha) * np.log(1 - alpha)
    found, missing, share = [np.empty(0)], count, 1.0
    while missing > 0:
        logs = log_zolotarev(alpha, np.pi * rng.random(int(1.05 * missing / share) + 16))
        kept = logs[logs - least < alpha * rng.standard_exponential(logs.size)]
        found.append(kept)
        missing, share = missing - kept.size, max(kept.size / logs.size, 0.1)
    logs = np.concatenate(found)[:count] + np.log(rng.standard_exponential(count))
    return np.exp((logs - (1 - alpha) * np.log(rng.standard_gamma(1 / alpha, count))) / alpha)


def numpy_linnik(rng, alpha, beta, count):
    logs = log_zolotarev(alpha, np.pi * rng.random(count)) + np.log(rng.standard_gamma(beta, count))
    return np.exp((logs - (1 - alpha) * np.log(rng.standard_exponential(count))) / alpha)


def numpy_transition(rng, alpha, d, dt, z):
    scale, beta = (alpha * C * dt) ** (1 / alpha), d / (alpha * C)
    if alpha == 1:
        return scale / 2 * rng.noncentral_chisquare(2 * beta, 2 * z / scale)
    counts = rng.poisson(z / scale)
    owners = np.repeat(np.arange(z.size), counts)
    total = np.bincount(owners, numpy_jumps(rng, alpha, owners.size), z.size)
    return scale * (total + numpy_linnik(rng, alpha, beta, z.size) if d else total)


def numpy_paths(rng, alpha, d, dt, steps, paths, initial):
    values = [np.full(paths, initial)]
    for _ in range(steps):
        values.append(numpy_transition(rng, alpha, d, dt, values[-1]))
    return np.stack(values[1:], -1)


def numpy_generation(rng, alpha, paths, count):
    """Families are sorted by size with binomial draws, and the largest are drawn singly."""
    remaining = rng.binomial(count, 1 - C, paths)
    total = remaining.copy()
    remaining = rng.binomial(remaining, C * alpha / (1 - C))
    total += remaining
    size = 2
    while remaining.mean() > 2 * size:
        remaining = rng.binomial(remaining, 1 - (1 + alpha) / size)
        total += remaining
        size += 1
    owners = np.repeat(np.arange(paths), remaining)
    excess = rng.geometric(rng.beta(1 + alpha, size - 1 - alpha, owners.size)) - 1
    return total + np.bincount(owners, excess, paths)


def transforms(ours, theirs):
    first, second = (np.exp(-np.float64(x)[:, -1]).mean() for x in (ours, theirs))
    return f"E exp(−Z) {first:.3f} and {second:.3f}"


def medians(ours, theirs):
    return f"medians {np.median(np.float64(ours)[:, -1]):.4g} and {np.median(theirs):.4g}"


def comparisons(dtype):
    key, rng = jax.random.key(0), np.random.default_rng(0)
    cases = (
        ("CBI, alpha 0.5, 1e5 paths × 1 step", 0.5, D, 1.0, 1, 10**5),
        ("CB, alpha 0.8, 1e4 paths × 20 steps", 0.8, 0.0, 0.25, 20, 10**4),
        ("Feller diffusion, 1e4 paths × 100 steps", 1.0, D, 0.02, 100, 10**4),
    )
    for job, alpha, d, dt, steps, paths in cases:
        paths = scaled(paths)
        process, times = branching.StableCBI(alpha, C, d), dt * np.arange(1, steps + 1, dtype=dtype)
        yield Comparison(
            job,
            "NumPy",
            lambda process=process, times=times, n=paths: process.sample(key, times, (n,)),
            lambda case=(alpha, d, dt, steps, paths): numpy_paths(rng, *case, 1.0),
            target=target(dtype, 1.5, 3) if alpha == 1 else 2,
            accuracy=transforms,
        )
    process = branching.GaltonWatson(branching.StableOffspring(0.5, C))
    yield Comparison(
        "Galton-Watson, 1e3 generations of 1e9",
        "NumPy, binomial splitting",
        lambda: process.sample(key, 1, (scaled(1000),), initial=dtype(1e9)),
        lambda: numpy_generation(rng, 0.5, scaled(1000), 10**9),
        target=target(dtype, 1.5, 3),
        accuracy=medians,
    )
