"""Intervals: by the delta method, and by a parametric bootstrap."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics.checks import require, require_size
from .._numerics.polynomials import by_precision
from .._numerics.trees import float_dtype
from .._progress import progress_bar
from ._inspections import Inspections
from ._objective import Objective
from ._optimise import State, descend
from ._parameters import Parameters
from ._simulation import simulate

_ROWS_A_BATCH = 2**14
_BOOTSTRAP_STEPS = 80


class Estimate(NamedTuple):
    """A value and the ends of its confidence interval: numbers, or arrays of one shape."""

    value: Any
    lower: Any
    upper: Any


def normal_quantile(confidence: float) -> float:
    require("confidence", confidence, lambda c: (c > 0) & (c < 1), "between 0 and 1, such as 0.95")
    return NormalDist().inv_cdf((1 + confidence) / 2)


def _probit(tails: Any) -> np.ndarray:
    """Φ⁻¹(sf) from the smaller tail, and by its asymptote where that underflows."""

    def depth(log_tail: float) -> float:
        if log_tail > -700:
            return -NormalDist().inv_cdf(min(math.exp(log_tail), 0.5))
        return math.sqrt(-2 * log_tail - math.log(-4 * math.pi * max(log_tail, -1e300)))

    cdf, sf = np.asarray(tails.cdf, float), np.asarray(tails.sf, float)
    return np.where(cdf < sf, 1, -1) * np.vectorize(depth, [float])(np.minimum(cdf, sf))


_SCALES: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "linear": (lambda x: np.asarray(x, float), lambda x: x),
    "log": (lambda x: np.log(np.asarray(x, float)), np.exp),
    "probit": (_probit, np.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2, [float])),
}


def delta_method(
    parameters: Parameters, covariance: np.ndarray, quantity: Any, confidence: float, scale: str
) -> Estimate:
    """Differences along the covariance's axes reuse the compiled `quantity`, unlike a gradient."""
    z, (forward, back) = normal_quantile(confidence), _SCALES[scale]
    point, step = parameters.point(), by_precision(float_dtype(), 0.1, 0.01)
    errors = np.sqrt(np.diag(covariance))
    errors = np.where(errors > 0, errors, 1)
    variances, axes = np.linalg.eigh(covariance / errors[:, None] / errors[None])
    moves = (
        axes
        * np.sqrt(np.maximum(variances, 0))
        * (errors / parameters.stretch(parameters.values))[:, None]
    )
    with np.errstate(all="ignore"):
        centre = forward(quantity(parameters.model_at(point)))
        variance = np.zeros_like(centre)
        for move in moves.T[variances > 1e-14]:
            ahead, behind = (
                forward(quantity(parameters.model_at(point + s * move))) for s in (step, -step)
            )
            variance += np.where(ahead == behind, 0, (ahead - behind) / (2 * step)) ** 2
        margin = z * np.sqrt(variance)
        ends = [
            np.where(margin == np.inf, side * np.inf, centre + side * margin) for side in (-1, 1)
        ]
        return Estimate(*(np.asarray(back(x))[()] for x in (centre, *ends)))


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

    def interval(self, quantity: Callable[[Any], ArrayLike], confidence: float = 0.95) -> Estimate:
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
    replicates, point = require_size("replicates", replicates), parameters.point()
    model = parameters.model_at(point)
    parts, rows = model._prepare(inspections)
    objective = Objective(parameters, rows, float_dtype())
    geometry, size = objective.geometry(point), len(objective.rows.free)
    batch = max(1, _ROWS_A_BATCH // size // (1 if parts.spread is None else 4))
    points, converged = [], []
    with progress_bar("bootstrap", replicates, progress) as advance:
        for first in range(0, replicates, batch):
            _, changes = simulate(parts, rows, inspections, jax.random.fold_in(key, first), batch)
            objective.changes = jnp.pad(changes, ((0, 0), (0, size - changes.shape[1])), "edge")
            reached, remaining = _refit(objective, np.tile(point, (batch, 1)), geometry)
            points.append(reached)
            converged.append(remaining < max(100 * objective.tolerance, 1e-4))
            advance(min(batch, replicates - first))
    reached, good = np.concatenate(points)[:replicates], np.concatenate(converged)[:replicates]
    if good.mean() < 0.98:
        message = f"{np.sum(~good)} of {replicates} replicates did not converge, and are left out."
        warnings.warn(message, RuntimeWarning, 3)
    values = parameters.values_at(reached)[:, parameters.free]
    return Bootstrap(
        dict(zip(parameters.free_names, values.T, strict=True)), good, parameters, reached
    )


def _refit(
    objective: Objective, points: np.ndarray, geometry: Any
) -> tuple[np.ndarray, np.ndarray]:
    state, remaining = descend(
        objective, State(points, *objective(points)), geometry, _BOOTSTRAP_STEPS
    )
    if objective.approximated and not objective.exact:
        objective.approximated = False
        objective(state.point)
        if objective.approximated or np.any(remaining > 100 * objective.tolerance):
            objective.exact = True
            return _refit(objective, state.point, geometry)
    return state.point, remaining
