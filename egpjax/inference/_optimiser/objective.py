"""What the optimiser needs of a log-likelihood, and the one retry with exact values."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .parameters import Parameters


class State(NamedTuple):
    """A batch of points, as rows, with minus the log-likelihood and its gradient at each.

    The value is infinite, and the gradient 0, where the model is impossible.
    """

    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    approximate: np.ndarray

    @classmethod
    def of(
        cls,
        parameters: Parameters,
        points: np.ndarray,
        log_likelihood: np.ndarray,
        gradient: np.ndarray,
        approximate: np.ndarray | None = None,
    ) -> "State":
        """From the log-likelihood, and its gradient in all of the model's numbers."""
        with np.errstate(all="ignore"):
            jacobian = parameters.jacobian(parameters.values_at(points))
            gradient = gradient[:, parameters.free] * jacobian
        usable = np.isfinite(log_likelihood) & np.isfinite(gradient).all(1)
        return cls(
            points,
            np.where(usable, -log_likelihood.astype(float), np.inf),
            np.where(usable[:, None], -gradient, 0),
            np.zeros_like(usable) if approximate is None else approximate,
        )


class Geometry(NamedTuple):
    """The shape of the log-likelihood near a point, roughly.

    Attributes:
        basis: columns that are about a standard error long, and orthogonal in the information. It
            is the optimiser's preconditioner.
        metric: a quadratic form, for the squared relative change that a step makes in the model.
        flat: which columns of the basis change the model too little to tell.
        terms: the size of the terms that cancel in the value. It sets the value's rounding error.
    """

    basis: np.ndarray
    metric: np.ndarray
    flat: np.ndarray
    terms: float


class Objective(Protocol):
    """Minus a log-likelihood, as a function of points. It is immutable."""

    @property
    def parameters(self) -> Parameters: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def tolerance(self) -> float:
        """The squared distance from the maximum, in standard errors, at which a search stops."""

    @property
    def relative_error(self) -> float:
        """That of a value, through rounding and quadrature."""

    @property
    def overparameterised(self) -> bool:
        """Whether the data are expected to leave directions open, as a network's weights do."""

    def __call__(self, points: np.ndarray) -> State: ...

    def geometry(self, point: np.ndarray, held: np.ndarray | bool = False) -> Geometry:
        """At one point. The basis does not move the coordinates that are `held`."""


class Approximating(Objective, Protocol):
    """An objective that may flag its values as approximate."""

    def exactly(self) -> Self:
        """The same function, with no approximate values."""


class Outcome(Protocol):
    """What a search returns."""

    @property
    def state(self) -> State: ...

    @property
    def needs_exact(self) -> bool:
        """Whether approximate values may have decided where it ended."""


AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)
Cheap = TypeVar("Cheap", bound=Approximating)


def with_exact_fallback(
    search: Callable[[Objective, State], AnyOutcome], objective: Cheap, start: State
) -> tuple[AnyOutcome, Cheap]:
    """Search with cheap values, and go on with exact ones only if that may change the outcome.

    The exact likelihood takes several times as long to compile, and a fit seldom needs it.

    Returns:
        The outcome, and the objective that gave it.
    """
    outcome = search(objective, start)
    if not outcome.needs_exact:
        return outcome, objective
    exact = objective.exactly()
    return search(exact, exact(outcome.state.point)), exact
