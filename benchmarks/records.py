"""Gamma records against inversion by SciPy's `gammainccinv`."""

from functools import partial

import jax
import numpy as np
from scipy.special import gammainccinv

from egpjax import records

from .harness import Comparison

SEQUENCES, RECORDS = 10_000, 100


def scipy_records(rng, shape):
    arrivals = rng.standard_exponential((SEQUENCES, RECORDS)).cumsum(1)
    return gammainccinv(shape, np.exp(-arrivals))


def last_means(ours, theirs):
    return f"last record's mean {np.float64(ours)[:, -1].mean():.1f} and {theirs[:, -1].mean():.1f}"


def comparisons(dtype):
    key, rng = jax.random.key(0), np.random.default_rng(0)
    methods = ("default", records.Rejection(), 5), ("inversion", records.Inversion(), None)
    for shape in 0.25, 3.5, 100:
        model = records.GammaRecords(dtype(shape))
        for label, method, target in methods:
            yield Comparison(
                f"1e4 × 100 gamma records, shape {shape}, {label}",
                "scipy.special.gammainccinv",
                partial(model.sample, key, RECORDS, (SEQUENCES,), method=method),
                partial(scipy_records, rng, shape),
                target=target,
                accuracy=last_means,
            )
