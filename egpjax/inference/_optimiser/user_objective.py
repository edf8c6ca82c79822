"""A log-likelihood that the user gives, as the optimiser needs it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..._arrays.types import PyTree
from ..._math.polynomials import by_precision
from .objective import Geometry, State
from .parameters import Parameters

_PROBES = 12
"""The most tries at a step along one coordinate, each of which changes it up to thirtyfold."""


class UserObjective:
    """Minus that log-likelihood, at one point at a time."""

    overparameterised = False

    def __init__(
        self, parameters: Parameters, function: Callable[[PyTree], ArrayLike], dtype: np.dtype
    ) -> None:
        def value(values: jax.Array) -> jax.Array:
            total = jnp.asarray(function(parameters.layout.build(values)))
            if total.shape:
                raise ValueError(
                    f"log_likelihood must return one number, got shape {total.shape}. Sum it."
                )
            return total

        self.parameters, self.dtype = parameters, dtype
        self.tolerance = by_precision(dtype, 1e-4, 1e-10)
        self._value_and_gradient = jax.jit(jax.value_and_grad(value))
        self.relative_error = 64 * float(np.finfo(dtype).eps)

    def __call__(self, points: np.ndarray) -> State:
        values = self.parameters.values_at(points)
        with np.errstate(over="ignore"):
            value, gradient = jax.device_get(self._value_and_gradient(values[0].astype(self.dtype)))
        return State.of(self.parameters, points, value[None], gradient[None])

    def geometry(self, point: np.ndarray, held: np.ndarray | bool = False) -> Geometry:
        """From differences of the gradient, since nothing is known of the information."""
        gradient, in_logs = self(point[None]).gradient[0], self.parameters.in_logs
        rows = [self._hessian_row(point, gradient, axis) for axis in range(len(point))]
        hessian = (np.array(rows) + np.array(rows).T) / 2
        diagonal = np.abs(np.diag(hessian))
        # The curvature in a logarithm is roughly the number of terms that the likelihood sums.
        terms = float(np.max(diagonal, where=in_logs, initial=1))
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        curvatures, axes = np.linalg.eigh(hessian * scales[:, None] * scales[None])
        # These differences are too rough to call a direction flat. The last Hessian does that.
        lengths = np.maximum(np.abs(curvatures), 1e-4) ** -0.5
        sizes = np.where(in_logs, 1, np.maximum(np.abs(point), 10 * scales))
        basis = axes * lengths * scales[:, None]
        return Geometry(basis, np.diag(sizes**-2), np.zeros_like(in_logs), terms)

    def _hessian_row(self, point: np.ndarray, gradient: np.ndarray, axis: int) -> np.ndarray:
        """With a step near a tenth of a standard error, in whatever units, and to either side."""
        in_logs = self.parameters.in_logs[axis]
        step, row = 0.01 * (1 if in_logs else abs(point[axis]) or 1), np.zeros_like(point)
        for _ in range(_PROBES):
            moved = self((point + step * (np.arange(len(point)) == axis))[None])
            if not np.isfinite(moved.value[0]):
                step /= -8
                continue
            row = (moved.gradient[0] - gradient) / step
            size = abs(step) * np.sqrt(abs(row[axis]))
            if size < 1 and (in_logs or size > 0.01):
                break
            step *= np.clip(0.1 / max(size, 1e-30), 1 / 30, 30)
        return row
