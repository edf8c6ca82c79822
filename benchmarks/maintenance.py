"""The cost surface of periodic inspection, against the same quadrature in NumPy and SciPy."""

from functools import partial

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

import egpjax as egp
from egpjax.maintenance._cycle import wear_grid

from .harness import Comparison

SLOPE, RATE, THRESHOLD = 1 / 3, 1 / 3, 15.0
COSTS = {"inspection": 5.0, "preventive": 50.0, "corrective": 100.0, "downtime": 25.0}
INTERVALS, LEVELS = np.linspace(0.5, 15, 100), np.linspace(0.1, 14.9, 100)
END = 126.0
"""The age by which all but 1e-12 of the units have failed."""


def cost_rate(figures, interval):
    count, failure, down = figures
    cost = COSTS["inspection"] * count + COSTS["preventive"] + COSTS["downtime"] * down
    return (cost + (COSTS["corrective"] - COSTS["preventive"]) * failure) / (interval * count)


def increments(interval):
    """The shapes of the wear at each inspection and of the increments after it, with the weights of
    those for the next inspection and for the downtime. They are computed for each inspection, as a
    shape that is not linear needs."""
    nodes, weights = special.roots_sh_legendre(12)
    starts = np.arange(0, END, interval)[:, None]
    power = np.where(starts == 0, 3, 2)
    spans = interval * power * nodes ** (power - 1) * weights
    shapes = SLOPE * interval * np.pad(nodes**power, ((0, 0), (0, 1)), constant_values=1)
    mixing = np.stack(
        [np.pad(0 * spans, ((0, 0), (0, 1)), constant_values=1), np.pad(spans, ((0, 0), (0, 1)))], 1
    )
    return SLOPE * starts, shapes, mixing


def same_quadrature(panels=6):
    """One grid for all the levels, and every tail a running integral of a density."""
    grid = wear_grid(panels, np.dtype(float))
    x, y = (THRESHOLD * special.expit(side * grid.logits) for side in (1, -1))
    stretch = x * y / THRESHOLD * np.diff(grid.edges)[:, None]
    logits = special.logit(LEVELS / THRESHOLD)
    panel = np.searchsorted(grid.edges, logits) - 1
    position = 2 * (logits - grid.edges[panel]) / np.diff(grid.edges)[panel] - 1
    basis = chebyshev.chebvander(position, 15) @ grid.to_series.T

    def densities(shapes, points):
        scaled = RATE * points.ravel()
        logs = shapes[..., None] * np.log(scaled)
        logs -= scaled + np.log(points.ravel())
        logs -= special.gammaln(shapes)[..., None]
        return np.exp(logs, out=logs)

    def running(values):
        parts = values @ grid.to_integrals
        return parts[..., :-1] + np.cumsum(parts[..., -1:], -2) - parts[..., -1:]

    def row(interval):
        worn, shapes, mixing = increments(interval)
        in_use = running(densities(worn, x).reshape(-1, 1, *x.shape) * stretch)
        in_use += special.gammainc(worn, RATE * THRESHOLD * special.expit(grid.edges[0]))[
            ..., None, None
        ]
        passing = (mixing @ densities(shapes, y)).reshape(-1, 2, *x.shape) * stretch
        tails = mixing @ special.gammaincc(shapes, RATE * THRESHOLD)[..., None]
        failed = in_use * (tails[..., None] + running(passing)) - running(passing * in_use)
        figures = np.concatenate([in_use, failed], 1).sum(0)
        return cost_rate((figures[:, panel] * basis).sum(-1), interval)

    return np.array([row(interval) for interval in INTERVALS])


def by_definition(stride):
    """The definition's own double integral, on a Gauss rule of 32 quantiles for each level."""
    nodes, weights = special.roots_sh_legendre(32)

    def row(interval):
        worn, shapes, mixing = increments(interval)
        in_use = special.gammainc(worn, RATE * LEVELS)
        wear = np.nan_to_num(special.gammaincinv(worn[..., None], in_use[..., None] * nodes))
        tails = special.gammaincc(shapes[..., None, None], RATE * THRESHOLD - wear[:, None])
        failed = (mixing @ (tails @ weights) * in_use[:, None]).sum(0)
        return cost_rate((in_use.sum(0), *failed), interval)

    return np.array([row(interval) for interval in INTERVALS[stride // 2 :: stride]])


def comparisons(dtype):
    process = egp.ExtendedGammaProcess(dtype(SLOPE), dtype(RATE))
    policy = egp.maintenance.PeriodicInspection(process, THRESHOLD, **COSTS)
    ours = partial(policy.cost_rate, INTERVALS[:, None].astype(dtype), LEVELS.astype(dtype))

    def within(rows):
        return lambda ours, theirs: f"within {np.abs(ours[rows] / theirs - 1).max():.0e}"

    job = "cost surface of 100 intervals × 100 levels"
    yield Comparison(
        job, "the same quadrature in NumPy", ours, same_quadrature, 5, accuracy=within(slice(None))
    )
    yield Comparison(
        job,
        "the definition's integrals in SciPy, on 1 interval in 10",
        ours,
        partial(by_definition, 10),
        peer_share=0.1,
        accuracy=within(slice(5, None, 10)),
    )
