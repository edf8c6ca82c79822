"""Probability-integral residuals."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._readings.inspections import Inspections
from .degradation import DegradationModel
from .simulation import simulate

_BATCHES, _BATCH = 10, 100


class Residuals(NamedTuple):
    """An entry for each increment.

    Attributes:
        unit: the label of its unit.
        time: the time at which it ends.
        value: the probability of a smaller increment.
    """

    unit: np.ndarray
    time: np.ndarray
    value: np.ndarray


def residuals(model: DegradationModel, inspections: Inspections, key: Array) -> Residuals:
    """The cdf at each increment or, where there is no formula, its rank among simulated ones."""
    cast, rows = model._prepare(inspections)
    _, stop, change, counted, unit = rows.increments
    if cast.spread is None and not cast.has_errors():
        wear = cast.factors(rows.covariates, stop)[1]
        values = np.asarray(model.process.increment(*cast.intervals(rows)).cdf(change / wear))
    else:
        tie = 0 if model.resolution is None else 0.25 * np.asarray(model.resolution)
        below = equal = np.zeros(len(change))
        *keys, last = jax.random.split(key, _BATCHES + 1)
        for batch_key in keys:
            excess = np.asarray(simulate(cast, rows, inspections, batch_key, _BATCH)[1]) - change
            below, equal = below + (excess < -tie).sum(0), equal + (np.abs(excess) <= tie).sum(0)
        # Ties, which rounding makes common, are broken at random so that the rank stays uniform.
        share = np.asarray(jax.random.uniform(last, change.shape))
        values = (below + share * (equal + 1)) / (_BATCHES * _BATCH + 1)
    columns = (np.array(inspections.labels)[unit], np.asarray(inspections.time), values)
    return Residuals(*(column[counted] for column in columns))
