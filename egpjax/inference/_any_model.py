"""Maximum likelihood for a model of any family, with a likelihood that the user gives."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Generic

import jax
import numpy as np
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, float_dtype, is_concrete
from .._arrays.types import T
from .._messages import Message
from .._shell.checks import require_size
from ._fit import ConvergenceWarning
from ._optimiser.maximum import maximise
from ._optimiser.parameters import Parameters
from ._optimiser.user_objective import UserObjective
from ._results.estimates import Estimates
from ._results.table import Table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MaximumLikelihood(Estimates, Generic[T]):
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

    model: T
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
        return Table(tuple(above), self._parameter_rows(confidence), (below,))


def maximize_likelihood(
    model: T,
    log_likelihood: Callable[[T], ArrayLike],
    *,
    fixed: Collection[str] | Mapping[str, float] = (),
    free: Collection[str] = (),
    max_steps: int = 400,
) -> MaximumLikelihood[T]:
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

    Returns:
        The estimate. A search that does not converge warns, and has `converged` false and the
        reason in `message`.

    Raises:
        ValueError: if the log-likelihood is not one finite number at the start, or if a name is
            unknown.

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
    objective = UserObjective(parameters, log_likelihood, dtype)
    optimum = maximise(
        objective, objective(parameters.point()[None]), require_size("max_steps", max_steps)
    )
    if not np.isfinite(optimum.log_likelihood):
        # Outside jit, a bad parameter raises an error of its own.
        value = float(np.asarray(log_likelihood(parameters.model_at(optimum.point))))
        raise ValueError(
            "The log-likelihood and its gradient must be finite at the start, where it is "
            f"{value:.6g}. Start from a model under which the data are possible."
        )
    result = MaximumLikelihood(**optimum.estimates(parameters))
    if not result.converged:
        problem = Message("The search has not converged. ", result.message)
        warnings.warn(problem, ConvergenceWarning, 2)
    return result
