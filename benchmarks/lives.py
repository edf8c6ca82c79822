"""Reliability, quantiles and mean life, against SciPy's closed forms for a constant rate."""

from functools import partial

import jax
import numpy as np
from scipy import integrate, special, stats

import egpjax as egp
from egpjax.curves import Exponential, Linear

from .harness import Comparison, scaled, target

SLOPE, THRESHOLD, SPREAD = 2.0, 3.0, 0.2
LIFE = egp.ExtendedGammaProcess(Linear(SLOPE), Exponential(1.0, 0.5)).lifetime(THRESHOLD)


def comparisons(dtype):
    times = np.linspace(0, 3, scaled(20_000) + 1, dtype=dtype)[1:]
    yield Comparison(
        "reliability at 2e4 times, varying rate",
        "scipy.special.gammainc (a simpler model)",
        partial(LIFE.sf, times),
        lambda: special.gammainc(SLOPE * times, THRESHOLD),
        target(dtype, 0.02, 0.04),
    )
    shares = np.linspace(0.001, 0.7, scaled(1000), dtype=dtype)
    yield Comparison(
        "1e3 life quantiles, varying rate",
        "scipy.special.gdtrib (a simpler model)",
        partial(LIFE.ppf, shares),
        lambda: special.gdtrib(1.0, 1 - shares, THRESHOLD) / SLOPE,
        target(dtype, 1 / 50, None),
    )
    times = np.linspace(0.25, 4, 16, dtype=dtype)[:, None]
    levels = np.linspace(0.0005, 0.9995, scaled(1000), dtype=dtype)
    calls = {"": quantiles, ", inside jax.jit": jax.jit(quantiles)}
    for label, call in calls.items():
        yield Comparison(
            f"16,000 quantiles of 16 laws{label}",
            "scipy.stats.gamma.ppf (a simpler model)",
            partial(call, LIFE.process, times, levels),
            partial(stats.gamma.ppf, levels, SLOPE * times),
            target(dtype, 1 / 2, None),
        )
    model = egp.DegradationModel(egp.ExtendedGammaProcess(SLOPE, 5.0), spread=SPREAD)
    yield Comparison(
        "mean life with spread, constant rate",
        "SciPy quad of betainc",
        lambda: model.lifetime(dtype(THRESHOLD)).mean(),
        partial(mean_life_with_spread, 5.0),
        target(dtype, 1 / 20, None),
        accuracy=lambda ours, theirs: f"differ by {abs(float(ours) / theirs - 1):.0e}",
    )


def quantiles(process, times, levels):
    return process.marginal(times).ppf(levels)


def mean_life_with_spread(rate):
    """The wear is then a ratio of two gamma variables."""
    order, margin = SPREAD**-2, rate * THRESHOLD
    share = margin / (margin + order)
    return integrate.quad(lambda t: special.betainc(SLOPE * t, order, share), 0, np.inf)[0]
