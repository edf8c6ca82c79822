"""The likelihood of one unit's noisy or rounded readings, by brute force on a fine lattice."""

import numpy as np
from scipy import signal, stats


def partial_expectation(shapes, rate, x):
    """E (x − X)⁺ for gamma laws."""
    x = np.maximum(x, 0)
    return x * stats.gamma.cdf(x * rate, shapes) - shapes / rate * stats.gamma.cdf(
        x * rate, shapes + 1
    )


def gamma_steps(shapes, rate):
    return [lambda x, shape=shape: partial_expectation(shape, rate, x) for shape in shapes]


def forward(steps, readings, noise, resolution, known=True, cells=1000):
    """The log-likelihood, the lattice, and the last level's masses on it. `steps` gives each
    increment's E (x − X)⁺, whose second differences are its masses."""
    width = min(noise or np.inf, resolution or np.inf) / cells * (1 if noise is None else 8)
    margin = 8 * (noise or 0) + (resolution or 0)
    below = int((margin - min(0, *readings)) / width)
    levels = width * np.arange(-below, int((max(readings) + margin) / width))
    masses = 1.0 * (levels == 0) if known else np.full(len(levels), width)
    total = 0
    for index, (step, reading) in enumerate(zip(steps, readings, strict=True)):
        if known or index:
            kernel = np.diff(step(width * np.arange(-1, len(levels) + 1)), 2) / width
            masses = np.maximum(signal.fftconvolve(masses, kernel)[: len(levels)], 0)
        masses = masses * reading_density(levels - reading, noise, resolution, width)
        total += np.log(masses.sum())
        masses /= masses.sum()
    return total, levels, masses


def reading_density(error, noise, resolution, width):
    if resolution is None:
        return stats.norm.pdf(error, scale=noise)
    if noise is None:
        return np.clip((resolution / 2 - np.abs(error)) / width + 0.5, 0, 1) / resolution
    inside = [
        stats.norm.cdf(side * resolution / 2 - np.abs(error), scale=noise) for side in (1, -1)
    ]
    return (inside[0] - inside[1]) / resolution
