"""The maximum of a log-likelihood, its covariance, and whether it is one.

There are three phases: a descent with a rough geometry, a polish with the Hessian, and a verdict.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._math.polynomials import by_precision
from .lbfgs import Descent, descend
from .objective import Geometry, Objective, State
from .parameters import Parameters

_LEAST_STRIDE = 12
"""The fewest steps between two renewals of the geometry, each of which clears L-BFGS's memory."""
_NO_PROGRESS = 1e-3
"""A stride that gains less log-likelihood than this has stalled."""
_POLISHES = 3
_OPEN_TOLERANCE = 0.05
"""The squared distance from the maximum that an overparameterised model may keep."""
_WELL_DETERMINED = 0.04
"""Where a standard error changes the model by less than this share, a one-sided difference gives
it to half a percent."""
_UNBOUNDED = 40
"""A standard error this large in a logarithm means that the parameter runs to 0 or infinity."""


class Optimum(NamedTuple):
    """Where `maximise` ended.

    Attributes:
        state: the one point.
        covariance: that of the point, with the undetermined directions left out.
        undetermined: which coordinates the data leave open.
        problem: why it is no maximum. It is empty if it is one.
        needs_exact: whether approximate values may have decided any of this.
    """

    state: State
    covariance: np.ndarray
    undetermined: np.ndarray
    problem: str
    needs_exact: bool

    @classmethod
    def unexamined(cls, state: State, needs_exact: bool) -> "Optimum":
        size = state.point.shape[1]
        return cls(state, np.full((size, size), np.nan), np.zeros(size, bool), "", needs_exact)

    @property
    def point(self) -> np.ndarray:
        return self.state.point[0]

    @property
    def log_likelihood(self) -> float:
        return -float(self.state.value[0])

    def estimates(self, parameters: Parameters) -> dict[str, Any]:
        """The fields that all results have, in the parameters' own terms."""
        names = parameters.free_names
        jacobian = parameters.jacobian(parameters.values_at(self.point))
        with np.errstate(all="ignore"):
            covariance = self.covariance * jacobian[:, None] * jacobian[None]
        return {
            "model": parameters.model_at(self.point),
            "log_likelihood": self.log_likelihood,
            "converged": not self.problem,
            "message": self.problem or "Converged.",
            "names": names,
            "covariance": covariance,
            "undetermined": _flagged(names, self.undetermined),
        }


class _Hessian(NamedTuple):
    """The observed information at a point.

    Attributes:
        state: the point.
        geometry: the rough one, along whose basis the differences were taken.
        axes: the eigenvectors, as columns. Those that are `determined` are a standard error long.
        determined: whether the log-likelihood curves down along each.
        remaining: the squared distance to the maximum, in standard errors.
        approximate: whether any of the values was.
    """

    state: State
    geometry: Geometry
    axes: np.ndarray
    determined: np.ndarray
    remaining: float
    approximate: bool


def converged_within(objective: Objective) -> float:
    """The squared distance from the maximum, in standard errors, that counts as convergence. It is
    looser than what a search aims for, which rounding may keep it from reaching."""
    return max(100 * objective.tolerance, 1e-4)


def maximise(objective: Objective, start: State, max_steps: int) -> Optimum:
    """The maximum, from one point. A start that is impossible is returned as it is."""
    size = start.point.shape[1]
    if not size or start.value[0] == np.inf:
        return Optimum.unexamined(start, bool(start.approximate[0]))
    stride = min(max(_LEAST_STRIDE, 2 * size), max_steps)
    descent, exhausted = _approach(objective, start, stride, max_steps)
    if objective.overparameterised:
        descent = descent._replace(tolerance=max(descent.tolerance, _OPEN_TOLERANCE))
    if descent.needs_exact:
        return Optimum.unexamined(descent.state, True)
    hessian = _polish(objective, descent.state, 0 if exhausted else stride)
    return _verdict(objective, hessian, start.point[0], max_steps if exhausted else None)


def _approach(
    objective: Objective, state: State, stride: int, max_steps: int
) -> tuple[Descent, bool]:
    """Descend in strides, each with a new geometry, since the information changes with the point.

    Returns:
        The last stride, and whether it was still gaining when it ended.
    """
    for done in range(0, max_steps, stride):
        geometry = objective.geometry(state.point[0])
        descent = descend(objective, state, geometry, min(stride, max_steps - done))
        gain, state = state.value[0] - descent.state.value[0], descent.state
        gaining = descent.remaining[0] > objective.tolerance and gain > _NO_PROGRESS
        # A search that stays where the values are approximate is better left to the exact ones.
        if not gaining or (done and descent.met_approximate):
            break
    return descent, gaining


def _polish(objective: Objective, state: State, max_steps: int) -> _Hessian:
    """The Hessian at the maximum. While it shows the point to be short of that, descend in its
    axes, which makes the first step Newton's."""
    hessian = _hessian(objective, state)
    approximate = hessian.approximate
    for _ in range(_POLISHES - 1):
        left_open = objective.overparameterised and not hessian.determined.all()
        if left_open or not max_steps or hessian.remaining < 10 * objective.tolerance:
            break
        # The flat columns stay in the basis as zeros, so that optax is not compiled again.
        size, count = hessian.axes.shape
        geometry = hessian.geometry._replace(
            basis=np.pad(hessian.axes, ((0, 0), (0, size - count)))
        )
        descent = descend(objective, hessian.state, geometry, max_steps)
        hessian = _hessian(objective, descent.state)
        approximate |= descent.met_approximate or hessian.approximate
    return hessian._replace(approximate=approximate)


def _hessian(objective: Objective, state: State) -> _Hessian:
    """By differences of the gradient, which reuse its compilation."""
    geometry = objective.geometry(state.point[0])
    basis = geometry.basis[:, ~geometry.flat]
    sizes = np.sqrt(np.abs(np.einsum("ik,ij,jk->k", basis, geometry.metric, basis)))
    differences = [
        _gradient_difference(objective, state, axis, size)
        for axis, size in zip(basis.T, sizes, strict=True)
    ]
    matrix = np.reshape([row @ basis for row, _ in differences], (len(sizes), len(sizes)))
    curvatures, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T) / 2)
    # The basis makes curvatures about 1, so these are shares of what was expected.
    least = 1e-2 if objective.overparameterised else by_precision(objective.dtype, 1e-4, 1e-7)
    determined = curvatures > least
    axes = basis @ vectors / np.sqrt(np.where(determined, curvatures, 1))
    remaining = ((state.gradient @ axes) ** 2).sum()
    if objective.overparameterised and not determined.all():
        remaining = min(remaining, ((state.gradient @ geometry.basis) ** 2).sum())
    approximate = any(flag for _, flag in differences)
    return _Hessian(state, geometry, axes, determined, remaining, approximate)


def _gradient_difference(
    objective: Objective, state: State, axis: np.ndarray, size: float
) -> tuple[np.ndarray, bool]:
    """The Hessian times `axis`, and whether it is approximate. `size` is the relative change that
    the axis makes in the model."""
    # Gradients with much rounding or quadrature error need long steps.
    rough = objective.tolerance > 1e-9
    longest, greatest_change = (0.5, 0.02) if rough else (0.01, 1e-4)
    step = min(longest, greatest_change / max(size, 1e-30))
    one_sided = rough and size < _WELL_DETERMINED
    # Next to the edge of what is possible, a shorter step stays inside.
    for length in step * 0.125 ** np.arange(4):
        ahead = objective(state.point + length * axis)
        behind = state if one_sided else objective(state.point - length * axis)
        if np.isfinite(ahead.value + behind.value).all():
            break
    difference = (ahead.gradient - behind.gradient)[0] / (length if one_sided else 2 * length)
    return difference, bool(ahead.approximate[0] or behind.approximate[0])


def _verdict(
    objective: Objective, hessian: _Hessian, start: np.ndarray, steps_spent: int | None
) -> Optimum:
    """The covariance, the coordinates that the data leave open, and any problem.

    A coordinate is open if the axes without curvature move it by more than its standard error.
    """
    state, geometry, axes, determined, remaining, approximate = hessian
    covariance = axes[:, determined] @ axes[:, determined].T
    errors = np.sqrt(np.diag(covariance))
    open_axes = np.hstack([geometry.basis[:, geometry.flat], axes[:, ~determined] * 1e3])
    undetermined = np.linalg.norm(open_axes, axis=1) > errors
    undetermined |= objective.parameters.in_logs & (errors > _UNBOUNDED)
    names, problem = objective.parameters.free_names, ""
    tolerance = _OPEN_TOLERANCE if objective.overparameterised else converged_within(objective)
    if undetermined.any() and not objective.overparameterised:
        problem = (
            "The likelihood has no single finite maximum: the data do not determine "
            f"{', '.join(_flagged(names, undetermined))}. Fix a parameter, or use a simpler model."
        )
    elif remaining > tolerance:
        problem = _still_rising(names, state.point[0] - start, errors, steps_spent)
    if problem:
        covariance = np.full_like(covariance, np.nan)
    return Optimum(state, covariance, undetermined, problem, approximate)


def _still_rising(
    names: tuple[str, ...], moved: np.ndarray, errors: np.ndarray, steps_spent: int | None
) -> str:
    """A message that names the parameter which has moved by the most standard errors."""
    index = int(np.argmax(np.abs(moved) / np.where(errors > 0, errors, np.inf)))
    way = "grows" if moved[index] > 0 else "falls"
    where = f"after max_steps = {steps_spent}" if steps_spent else "where the search stalled"
    return (
        f"The likelihood was still rising as {names[index]} {way}, {where}. It may have no finite "
        "maximum: try other starting values, or a simpler model."
    )


def _flagged(names: tuple[str, ...], flags: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, flag in zip(names, flags, strict=True) if flag)
