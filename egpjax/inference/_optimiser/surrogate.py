"""A cheap stand-in for the likelihood with noise, which finds the search a start near its end."""

import numpy as np

from .objective import Geometry, State
from .readings_objective import ReadingsObjective


class GaussianSurrogate:
    """Minus a composite Gaussian log-likelihood (Lindsay 1988), as the optimiser needs it.

    Its terms are each increment, and each sum of two in a row. Both have the errors of two readings
    but not the same wear, so together they tell the noise from the wear's own scatter. Only means
    and variances enter, so its maximum is consistent, and it needs no lattice.
    """

    overparameterised, tolerance = False, 0.01

    def __init__(self, objective: ReadingsObjective) -> None:
        self.parameters, self.dtype = objective.parameters, objective.dtype
        self.relative_error = objective.relative_error
        self._objective = objective
        start, _, change, counted, unit = map(np.asarray, objective.rows.increments)
        self._change = change[counted].astype(float)
        self._paired = np.flatnonzero(np.diff(unit[counted]) == 0)
        errors = np.where(np.asarray(objective.rows.known_start) & (start == 0), 1, 2)[counted]
        self._errors = np.concatenate([errors, errors[self._paired]])

    def __call__(self, points: np.ndarray) -> State:
        """Σ (log v + r²/v) / 2 over the terms, at one point.

        A term's residual r is its change less Σ a/b. Its variance v is Σ a/b², plus that of an
        error for each end that was read.
        """
        (log_shape, log_rate), (by_shape, by_rate) = self._objective.sensitivity(points[0])
        named = dict(zip(self.parameters.names, self.parameters.values_at(points[0]), strict=True))
        is_noise = np.array(self.parameters.free_names) == "noise"
        with np.errstate(all="ignore"):
            mean, var = np.exp(log_shape - log_rate), np.exp(log_shape - 2 * log_rate)
            error = named["noise"] ** 2 + named.get("resolution", 0) ** 2 / 12
            residual = self._with_pairs(self._change - mean)
            total = self._with_pairs(var) + self._errors * error
            by_total = (1 - residual**2 / total) / (2 * total)
            gradient = (
                by_total @ self._with_pairs(var[:, None] * (by_shape - 2 * by_rate))
                + by_total @ self._errors * 2 * named["noise"] ** 2 * is_noise
                - residual / total @ self._with_pairs(mean[:, None] * (by_shape - by_rate))
            )
            value = (np.log(total) + residual**2 / total).sum() / 2
        if not np.isfinite(value + gradient.sum()):
            value, gradient = np.inf, np.zeros_like(gradient)
        # There are two terms for each increment, and the geometry is that of one.
        return State(points, np.array([value / 2]), gradient[None] / 2, np.zeros(1, bool))

    def geometry(self, point: np.ndarray, held: np.ndarray | bool = False) -> Geometry:
        return self._objective.geometry(point, held)

    def _with_pairs(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, rows[self._paired] + rows[self._paired + 1]])
