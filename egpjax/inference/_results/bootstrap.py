"""Intervals by a parametric bootstrap."""

import dataclasses
import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._arrays.trees import float_dtype
from ..._progress import progress_bar
from ..._shell.checks import require_size
from .._likelihood.degradation import DegradationModel
from .._likelihood.simulation import simulate
from .._optimiser.lbfgs import Descent, descend
from .._optimiser.maximum import converged_within
from .._optimiser.objective import Objective, State, with_exact_fallback
from .._optimiser.parameters import Parameters
from .._optimiser.readings_objective import ReadingsObjective
from .._readings.inspections import Inspections
from .uncertainty import Estimate, normal_quantile

_ROWS_A_BATCH = 2**14
_BOOTSTRAP_STEPS = 80
_EXPECTED_SHARE = 0.98
"""If fewer replicates converge, leaving the rest out could move the ends of a 95 % interval."""


@dataclasses.dataclass(frozen=True, eq=False)
class Bootstrap:
    """Refits to simulated readings. Made by `Fit.bootstrap`.

    Attributes:
        parameters: for each name, its estimate in every replicate.
        converged: which replicates converged. The intervals use only those.
    """

    parameters: dict[str, np.ndarray]
    converged: np.ndarray
    _layout: Parameters = dataclasses.field(repr=False)
    _points: np.ndarray = dataclasses.field(repr=False)

    def intervals(self, confidence: float = 0.95) -> dict[str, Estimate]:
        """Bias-corrected percentile intervals for the parameters."""
        fitted = self._layout.values[self._layout.free]
        return {
            name: _percentiles(value, draws[self.converged], confidence)
            for value, (name, draws) in zip(fitted, self.parameters.items(), strict=True)
        }

    def interval(
        self, quantity: Callable[[DegradationModel], ArrayLike], confidence: float = 0.95
    ) -> Estimate:
        """The same for any function of a `DegradationModel`."""
        points = [self._layout.point(), *self._points[self.converged]]
        values = np.array([quantity(self._layout.model_at(point)) for point in points], float)
        return _percentiles(values[0], values[1:], confidence)


def _percentiles(value: Any, draws: np.ndarray, confidence: float) -> Estimate:
    """Efron's (1981) correction moves the levels by twice the median bias."""
    z, normal = normal_quantile(confidence), NormalDist()
    if not len(draws):
        raise ValueError("No replicate converged, so there are no intervals.")

    def ends(value: float, draws: np.ndarray) -> np.ndarray:
        below = (np.sum(draws < value) + np.sum(draws == value) / 2 + 0.5) / (len(draws) + 1)
        levels = [normal.cdf(2 * normal.inv_cdf(below) + side * z) for side in (-1, 1)]
        return np.quantile(draws, levels, method="inverted_cdf")

    bounds = np.vectorize(ends, signature="(),(n)->(k)")(value, np.moveaxis(draws, 0, -1))
    return Estimate(value, bounds[..., 0][()], bounds[..., 1][()])


def bootstrap(
    parameters: Parameters,
    inspections: Inspections,
    key: Array,
    replicates: int,
    progress: bool | None,
) -> Bootstrap:
    """Simulate readings from the estimate, and refit to them a batch at a time.

    Every refit starts at the estimate and keeps its geometry, since its own maximum is
    about a standard error away.
    """
    replicates, point = require_size("replicates", replicates), parameters.point()
    model = parameters.model_at(point)
    cast, rows = model._prepare(inspections)
    objective = ReadingsObjective.of(parameters, rows, float_dtype())
    geometry, size = objective.geometry(point), len(objective.rows.free)
    batch = max(1, _ROWS_A_BATCH // size // (1 if cast.spread is None else 4))
    tolerance, starts = converged_within(objective), np.tile(point, (batch, 1))

    def refit(objective: Objective, state: State) -> Descent:
        descent = descend(objective, state, geometry, _BOOTSTRAP_STEPS)
        return descent._replace(tolerance=tolerance)

    points, converged = [], []
    with progress_bar("bootstrap", replicates, progress) as advance:
        for first in range(0, replicates, batch):
            _, changes = simulate(cast, rows, inspections, jax.random.fold_in(key, first), batch)
            changes = jnp.pad(changes, ((0, 0), (0, size - changes.shape[1])), "edge")
            objective = dataclasses.replace(objective, changes=changes)
            descent, objective = with_exact_fallback(refit, objective, objective(starts))
            points.append(descent.state.point)
            converged.append(descent.remaining < tolerance)
            advance(min(batch, replicates - first))
    reached, good = np.concatenate(points)[:replicates], np.concatenate(converged)[:replicates]
    if good.mean() < _EXPECTED_SHARE:
        message = f"{np.sum(~good)} of {replicates} replicates did not converge, and are left out."
        warnings.warn(message, RuntimeWarning, 3)
    values = parameters.values_at(reached)[:, parameters.free]
    return Bootstrap(
        dict(zip(parameters.free_names, values.T, strict=True)), good, parameters, reached
    )
