"""Maximum likelihood for a model of any family, with a likelihood that the user gives."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._messages import Message
from .._numerics.checks import require_size
from .._numerics.polynomials import by_precision
from .._numerics.trees import as_floats, float_dtype, is_concrete
from ._estimates import Estimates
from ._fit import ConvergenceWarning
from ._objective import Geometry, as_cost
from ._optimise import maximise
from ._parameters import Parameters
from ._summary import Table, parameter_rows

_PROBES = 12
"""The most tries at a step along one coordinate, each of which changes it up to thirtyfold."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood(Estimates):
    """What `maximize_likelihood` returns. Print it for a summary.

    Attributes:
        model: the estimate, of the same kind as the start.
        log_likelihood: at the estimate.
        converged: whether that is a maximum.
        message: why not, if it is not.
        names: the estimated parameters.
        covariance: theirs, from the observed information. It is NaN without convergence.
        undetermined: the parameters that the likelihood leaves open.
    """

    model: Any
    log_likelihood: float
    converged: bool
    message: str
    names: tuple[str, ...]
    covariance: np.ndarray
    undetermined: tuple[str, ...] = ()

    def summary(self, confidence: float = 0.95) -> Table:
        """The estimates, as a table that prints and displays in notebooks."""
        above = [type(self.model).__name__] + [f"NOT CONVERGED. {self.message}"] * (
            not self.converged
        )
        below = f"log-likelihood {self.log_likelihood:.5f}, AIC {self.aic:.2f}"
        return Table(tuple(above), parameter_rows(self, confidence), (below,))


def maximize_likelihood(
    model: Any,
    log_likelihood: Callable[[Any], ArrayLike],
    *,
    fixed: Collection[str] | Mapping[str, float] = (),
    free: Collection[str] = (),
    max_steps: int = 400,
) -> MaximumLikelihood:
    """Estimate the parameters of any model, with standard errors, by the optimiser of `fit`.

    Args:
        model: where the search starts: a model of any family, or any pytree of numbers. Positive
            parameters are searched as logarithms. One that starts on the edge of its range, such as
            `sigma=0` or the Feller diffusion's `alpha=1`, is held there unless it is freed.
        log_likelihood: from such a model to one number. JAX must be able to differentiate it, and
            it must be finite at the start.
        fixed: names to keep at their starting values, or a mapping from names to values.
        free: names to estimate that are fixed by default.
        max_steps: the most steps of L-BFGS.

    A search that does not converge warns, and has `converged` false and the reason in `message`.

    >>> lives = jnp.array([0.5, 1.5, 1.0, 3.0])
    >>> start = egp.ou.Gamma(shape=1.0, rate=1.0)
    >>> result = egp.maximize_likelihood(start, lambda law: law.logpdf(lives).sum(), fixed="shape")
    >>> round(result.model.rate, 2), round(result.standard_errors["rate"], 2)
    (0.67, 0.33)
    """
    if not is_concrete(model):
        raise ValueError("maximize_likelihood cannot run under jit or vmap.")
    if not jax.tree.leaves(model):
        raise ValueError(f"model must hold the numbers to estimate, got {model!r}.")
    fixed, free = ([x] if isinstance(x, str) else x for x in (fixed, free))
    dtype = float_dtype(model)
    parameters = Parameters.of(as_floats(model)[0]).choose(fixed, free)
    objective = _Objective(parameters, log_likelihood, dtype)
    optimum = maximise(objective, parameters.point(), require_size("max_steps", max_steps))
    if not np.isfinite(optimum.log_likelihood):
        # Outside jit, a bad parameter raises an error of its own.
        value = float(np.asarray(log_likelihood(parameters.model_at(optimum.point))))
        raise ValueError(
            "The log-likelihood and its gradient must be finite at the start, where it is "
            f"{value:.6g}. Start from a model under which the data are possible."
        )
    result = MaximumLikelihood(parameters.model_at(optimum.point), *optimum.estimates(parameters))
    if not result.converged:
        problem = Message("The search has not converged. ", result.message)
        warnings.warn(problem, ConvergenceWarning, 2)
    return result


class _Objective:
    """Minus the log-likelihood, as the optimiser needs it. Its geometry comes from differences of
    the gradient, since nothing is known of the information."""

    lenient = approximated = False
    exact = True

    def __init__(self, parameters: Parameters, function: Any, dtype: np.dtype) -> None:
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
        self._terms = 1.0
        """Roughly how many the likelihood sums, judged from its curvature."""

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.parameters.values_at(points)
        with np.errstate(over="ignore"):
            value, gradient = jax.device_get(self._value_and_gradient(values[0].astype(self.dtype)))
        return as_cost(self.parameters, values, value[None], gradient[None])

    def noise(self, value: np.ndarray) -> np.ndarray:
        return 64 * float(np.finfo(self.dtype).eps) * (np.abs(value) + self._terms)

    def geometry(self, point: np.ndarray, held: Any = False) -> Geometry:
        gradient, in_logs = self(point[None])[1][0], self.parameters.in_logs
        rows = [self._hessian_row(point, gradient, axis) for axis in range(len(point))]
        hessian = (np.array(rows) + np.array(rows).T) / 2
        diagonal = np.abs(np.diag(hessian))
        self._terms = float(np.max(diagonal, where=in_logs, initial=1))
        scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        curvatures, axes = np.linalg.eigh(hessian * scales[:, None] * scales[None])
        # These differences are too rough to call a direction flat. The last Hessian does that.
        lengths = np.maximum(np.abs(curvatures), 1e-4) ** -0.5
        sizes = np.where(in_logs, 1, np.maximum(np.abs(point), 10 * scales))
        return Geometry(
            axes * lengths * scales[:, None], np.diag(sizes**-2), np.zeros_like(in_logs)
        )

    def _hessian_row(self, point: np.ndarray, gradient: np.ndarray, axis: int) -> np.ndarray:
        """With a step near a tenth of a standard error, in whatever units, and to either side."""
        in_logs = self.parameters.in_logs[axis]
        step, row = 0.01 * (1 if in_logs else abs(point[axis]) or 1), np.zeros_like(point)
        for _ in range(_PROBES):
            value, moved = self((point + step * (np.arange(len(point)) == axis))[None])
            if not np.isfinite(value[0]):
                step /= -8
                continue
            row = (moved[0] - gradient) / step
            size = abs(step) * np.sqrt(abs(row[axis]))
            if size < 1 and (in_logs or size > 0.01):
                break
            step *= np.clip(0.1 / max(size, 1e-30), 1 / 30, 30)
        return row
