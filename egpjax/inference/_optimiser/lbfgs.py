"""Descent by optax's L-BFGS (Liu and Nocedal 1989), in coordinates whose unit is a standard error.

The loop runs in Python around one compiled gradient. The line search, the Hessian and every later
data set then reuse that compilation. Several problems can descend together, as a batch.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._arrays.types import PyTree
from ..._loops.compiling import compiled, is_small
from .objective import Geometry, Objective, State

if TYPE_CHECKING:
    from optax import GradientTransformation

_MEMORY = 12
_MAX_TRIALS = 12
"""In one line search. Each trial at least halves the step."""
_LONGEST_STEP = 1.5
"""In the geometry's metric: a first trial changes the shape or the rate about e^1.5 times."""
_DECREASE, _CURVATURE = 1e-4, 0.9
"""The usual constants of the Wolfe conditions (Nocedal and Wright 2006)."""
_PROFILE_ROUNDS, _PROFILE_STEPS = 3, 6
"""A rough maximum takes up to this many geometries, with this many steps in each."""


class Descent(NamedTuple):
    """Where `descend` ended.

    Attributes:
        state: each problem's best point.
        remaining: its squared gradient in the basis, which is about its squared distance from the
            maximum in standard errors.
        met_approximate: whether any value on the way was approximate.
        tolerance: the `remaining` up to which a problem counts as solved.
    """

    state: State
    remaining: np.ndarray
    met_approximate: bool
    tolerance: float

    @property
    def needs_exact(self) -> bool:
        """Approximate values matter if it ended on one, or if they may have stalled it."""
        stalled = self.met_approximate and (self.remaining > self.tolerance).any()
        return bool(stalled or self.state.approximate.any())


def descend(
    objective: Objective, state: State, geometry: Geometry, max_steps: int, enough: float = 0
) -> Descent:
    """Step until each problem is within the objective's tolerance, or `enough`, or has stalled."""
    basis, tolerance = geometry.basis, max(objective.tolerance, enough)
    position = np.zeros_like(state.point)
    memory = _start_memory(position.astype(objective.dtype))
    stalled, met_approximate = ~np.isfinite(state.value), False
    for step in range(max_steps + 1):
        gradient = state.gradient @ basis
        remaining = np.where(np.isfinite(state.value), (gradient**2).sum(1), np.inf)
        active = (remaining > tolerance) & ~stalled
        if step == max_steps or not active.any():
            break
        with np.errstate(over="ignore"):
            cast = gradient.astype(objective.dtype), position.astype(objective.dtype)
        proposal, memory = _next_direction(cast[0], memory, cast[1])
        direction = np.nan_to_num(np.asarray(proposal, float), posinf=0, neginf=0)
        downhill = (direction * gradient).sum(1, keepdims=True) > 0
        direction = -np.where(downhill, direction, gradient) * active[:, None]
        state, length, approximate = _search_line(objective, state, direction @ basis.T, geometry)
        position += length[:, None] * direction
        stalled |= active & (length == 0)
        met_approximate |= approximate
    return Descent(state, remaining, met_approximate, tolerance)


def profile_maximum(objective: Objective, state: State, held: np.ndarray, enough: float) -> State:
    """A point within about `enough` of the greatest log-likelihood over the coordinates that are
    not `held`."""
    for _ in range(_PROFILE_ROUNDS):
        geometry = objective.geometry(state.point[0], held)
        descent = descend(objective, state, geometry, _PROFILE_STEPS, enough)
        state = descent.state
        if not enough < descent.remaining[0] < np.inf:
            break
    return state


def _search_line(
    objective: Objective, state: State, step: np.ndarray, geometry: Geometry
) -> tuple[State, np.ndarray, bool]:
    """Backtrack until the value falls (Armijo's condition) or, where rounding hides that, until the
    slope does (the approximate Wolfe condition of Hager and Zhang 2005).

    Returns:
        The new state, the share of `step` that each problem took, and whether any trial was
        approximate.
    """
    slope = (state.gradient * step).sum(1)
    size = np.sqrt(np.abs(np.einsum("bi,ij,bj->b", step, geometry.metric, step)))
    length = _LONGEST_STEP / np.maximum(size, _LONGEST_STEP)
    rounding = objective.relative_error * (np.abs(state.value) + geometry.terms)
    searching, best, taken, approximate = slope < 0, state, np.zeros_like(slope), False
    for _ in range(_MAX_TRIALS):
        if not searching.any():
            break
        trial = objective(best.point + np.where(searching, length, 0)[:, None] * step)
        approximate |= bool(trial.approximate.any())
        with np.errstate(all="ignore"):
            rise, new_slope = trial.value - state.value, (trial.gradient * step).sum(1)
            falls = (rise <= _DECREASE * length * slope) & (-rise > rounding)
            flatter = (rise <= rounding) & (new_slope < -_CURVATURE * slope)
            accepted = searching & (falls | flatter)
            # The minimum of the parabola through both values, as a share of this length.
            parabola = -0.5 * slope * length / (rise - slope * length)
        best = State(*(np.where(accepted, a.T, b.T).T for a, b in zip(trial, best, strict=True)))
        taken = np.where(accepted, length, taken)
        searching &= ~accepted
        length = length * np.clip(np.nan_to_num(parabola), 0.1, 0.5)
    return best, taken, approximate


def _lbfgs() -> "GradientTransformation":
    # Only a fit needs optax, whose import takes as long as the rest of this package's.
    import optax

    return optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=False)


@compiled(quick=is_small)
def _start_memory(position: np.ndarray) -> PyTree:
    return jax.vmap(_lbfgs().init)(position)


@compiled(quick=is_small)
def _next_direction(
    gradient: np.ndarray, memory: PyTree, position: np.ndarray
) -> tuple[Array, PyTree]:
    return jax.vmap(_lbfgs().update)(gradient, memory, position)
