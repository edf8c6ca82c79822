"""Maximum likelihood by optax's L-BFGS, in coordinates whose unit is a standard error.

The loop runs in Python around one compiled gradient. The line search, the Hessian and every later
data set then reuse that compilation.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .._numerics.compiling import compiled, is_small
from .._numerics.polynomials import by_precision
from ._objective import Geometry
from ._parameters import Parameters

_MAX_TRIALS = 12
_LONGEST_STEP = 1.5
_WELL_DETERMINED = 0.04
"""Where a standard error changes the model by less than this share, a one-sided difference gives
it to half a percent."""
_UNBOUNDED = 40
"""A standard error this large in a logarithm means that the parameter runs to 0 or infinity."""


class Objective(Protocol):
    """Minus a log-likelihood. It is `lenient` if the data may leave directions open. Its values
    were `approximated` at some point since that flag was cleared, unless it is set to be
    `exact`."""

    parameters: Parameters
    dtype: np.dtype
    tolerance: float
    lenient: bool
    approximated: bool
    exact: bool

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def noise(self, value: np.ndarray) -> np.ndarray: ...

    def geometry(self, point: np.ndarray, held: Any = False) -> Geometry: ...


class State(NamedTuple):
    """A batch of points, and the objective's value and gradient at each."""

    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray


class Optimum(NamedTuple):
    """`covariance` is that of the point, with the `undetermined` directions left out."""

    point: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    undetermined: np.ndarray
    problem: str

    def estimates(self, parameters: Parameters) -> tuple[Any, ...]:
        """The fields of a result from its `log_likelihood` on, in the parameters' own terms."""
        names, stretch = parameters.free_names, parameters.stretch(parameters.values_at(self.point))
        with np.errstate(all="ignore"):
            covariance = self.covariance * stretch[:, None] * stretch[None]
        loose = tuple(name for name, flag in zip(names, self.undetermined, strict=True) if flag)
        outcome = not self.problem, self.problem or "Converged."
        return float(self.log_likelihood), *outcome, names, covariance, loose


def _lbfgs() -> Any:
    # Only a fit needs optax, whose import takes as long as the rest of this package's.
    import optax

    return optax.scale_by_lbfgs(memory_size=12, scale_init_precond=False)


@compiled(quick=is_small)
def _start_memory(position: np.ndarray) -> Any:
    return jax.vmap(_lbfgs().init)(position)


@compiled(quick=is_small)
def _next_direction(gradient: np.ndarray, memory: Any, position: np.ndarray) -> tuple[Any, Any]:
    return jax.vmap(_lbfgs().update)(gradient, memory, position)


def descend(
    objective: Objective, state: State, geometry: Geometry, max_steps: int, enough: float = 0
) -> tuple[State, np.ndarray]:
    """Each problem's last state, and its squared gradient in the frame."""
    frame = geometry.frame
    position = np.zeros_like(state.point)
    memory = _start_memory(position.astype(objective.dtype))
    stalled = ~np.isfinite(state.value)
    for step in range(max_steps + 1):
        gradient = state.gradient @ frame
        remaining = np.where(np.isfinite(state.value), (gradient**2).sum(1), np.inf)
        active = (remaining > max(objective.tolerance, enough)) & ~stalled
        if step == max_steps or not active.any():
            break
        with np.errstate(over="ignore"):
            cast: Any = [x.astype(objective.dtype) for x in (gradient, position)]
        direction, memory = _next_direction(cast[0], memory, cast[1])
        direction = np.nan_to_num(np.asarray(direction, float), posinf=0, neginf=0)
        downhill = (direction * gradient).sum(1, keepdims=True) > 0
        direction = -np.where(downhill, direction, gradient) * active[:, None]
        state, length = _search_line(objective, state, direction @ frame.T, geometry.reach)
        position += length[:, None] * direction
        stalled |= active & (length == 0)
    return state, remaining


def _search_line(
    objective: Objective, state: State, step: np.ndarray, reach: np.ndarray
) -> tuple[State, np.ndarray]:
    """Back off until the value falls or, where rounding hides that, until the slope does."""
    slope = (state.gradient * step).sum(1)
    size = np.sqrt(np.abs(np.einsum("bi,ij,bj->b", step, reach, step)))
    length = _LONGEST_STEP / np.maximum(size, _LONGEST_STEP)
    searching, best, taken = slope < 0, state, np.zeros_like(slope)
    for _ in range(_MAX_TRIALS):
        if not searching.any():
            break
        point = best.point + np.where(searching, length, 0)[:, None] * step
        trial = State(point, *objective(point))
        with np.errstate(all="ignore"):
            rise, new_slope = trial.value - state.value, (trial.gradient * step).sum(1)
            noise = objective.noise(state.value)
            falls = (rise <= 1e-4 * length * slope) & (-rise > noise)
            flatter = (rise <= noise) & (new_slope < -0.9 * slope)
            accepted = searching & (falls | flatter)
            parabola = -0.5 * slope * length / (rise - slope * length)
        best = State(*(np.where(accepted, a.T, b.T).T for a, b in zip(trial, best, strict=True)))
        taken = np.where(accepted, length, taken)
        searching &= ~accepted
        length = length * np.clip(np.nan_to_num(parabola), 0.1, 0.5)
    return best, taken


def climb_holding(
    objective: Objective, start: np.ndarray, held: np.ndarray, enough: float
) -> tuple[np.ndarray, float]:
    """A point within about `enough` of the greatest log-likelihood over the coordinates that are
    not `held`, and its own."""
    state = State(start[None], *objective(start[None]))
    for _ in range(3):
        geometry = objective.geometry(state.point[0], held)
        state, remaining = descend(objective, state, geometry, 6, enough)
        if not enough < remaining[0] < np.inf:
            break
    return state.point[0], -float(state.value[0])


def maximise(objective: Objective, start: np.ndarray, max_steps: int) -> Optimum:
    """A lenient objective may have directions that the data leave open, as a network has."""
    optimum = _climb(objective, start, max_steps)
    if objective.approximated and not objective.exact:
        objective.exact = True
        onward = np.isfinite(optimum.log_likelihood)
        optimum = _climb(objective, optimum.point if onward else start, max_steps)
    return optimum


def _climb(objective: Objective, start: np.ndarray, max_steps: int) -> Optimum:
    state = State(start[None], *objective(start[None]))
    size, lenient = len(start), objective.lenient
    unknown, nowhere = np.full((size, size), np.nan), np.zeros(size, bool)
    if not size or state.value[0] == np.inf:
        return Optimum(start, -state.value[0], unknown, nowhere, "")
    # The frame is renewed as the point moves, since the information changes with it.
    stride = min(max(12, 2 * size), max_steps)
    for done in range(0, max_steps, stride):
        before, objective.approximated = state.value[0], False
        geometry = objective.geometry(state.point[0])
        state, remaining = descend(objective, state, geometry, min(stride, max_steps - done))
        exhausted = remaining[0] > objective.tolerance and before - state.value[0] > 1e-3
        # A search that stays where the values are approximate is better left to the exact ones.
        if not exhausted or (done and objective.approximated and not objective.exact):
            break
    if objective.approximated and not objective.exact:
        objective.approximated = False
        objective(state.point)
        if objective.approximated or remaining[0] > max(objective.tolerance, 0.05 * lenient):
            objective.approximated = True
            return Optimum(state.point[0], -state.value[0], unknown, nowhere, "")
    for attempt in range(3):
        geometry = objective.geometry(state.point[0])
        curvatures, frame = _curvatures(objective, state, geometry)
        firm = curvatures > (1e-2 if lenient else by_precision(objective.dtype, 1e-4, 1e-7))
        frame = frame / np.sqrt(np.where(firm, curvatures, 1))
        remaining = ((state.gradient @ frame) ** 2).sum()
        if lenient and not firm.all():
            remaining = min(remaining, ((state.gradient @ geometry.frame) ** 2).sum())
            break
        if remaining < 10 * objective.tolerance or exhausted or attempt == 2:
            break
        # The flat columns stay in the frame as zeros, so that optax is not compiled again.
        padded = np.pad(frame, ((0, 0), (0, size - frame.shape[1])))
        state, _ = descend(objective, state, geometry._replace(frame=padded), stride)
    point, covariance = state.point[0], frame[:, firm] @ frame[:, firm].T
    open_axes = np.hstack([geometry.frame[:, geometry.flat], frame[:, ~firm] * 1e3])
    errors = np.sqrt(np.diag(covariance))
    undetermined = np.linalg.norm(open_axes, axis=1) > errors
    undetermined |= objective.parameters.in_logs & (errors > _UNBOUNDED)
    problem = ""
    if undetermined.any() and not lenient:
        problem = _no_maximum(objective, undetermined)
    elif remaining > (0.05 if lenient else max(100 * objective.tolerance, 1e-4)):
        problem = _unfinished(objective, start, point, errors, max_steps if exhausted else None)
    return Optimum(
        point, -state.value[0], unknown if problem else covariance, undetermined, problem
    )


def _curvatures(
    objective: Objective, state: State, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian's eigenvalues in the frame, and its axes, by differences of the gradient."""
    frame = geometry.frame[:, ~geometry.flat]
    sizes = np.sqrt(np.abs(np.einsum("ik,ij,jk->k", frame, geometry.reach, frame)))
    rough = objective.tolerance > 1e-9
    steps = np.minimum(0.5 if rough else 0.01, (0.02 if rough else 1e-4) / np.maximum(sizes, 1e-30))
    rows = []
    for step, size, axis in zip(steps, sizes, frame.T, strict=True):
        one_sided = rough and size < _WELL_DETERMINED
        # Next to the edge of what is possible, a shorter step stays inside.
        for length in step * 0.125 ** np.arange(4):
            ahead = objective(state.point + length * axis)
            behind = state[1:] if one_sided else objective(state.point - length * axis)
            if np.isfinite(ahead[0] + behind[0]).all():
                break
        rows.append((ahead[1] - behind[1])[0] @ frame / (length if one_sided else 2 * length))
    hessian = np.reshape(rows, (len(rows), len(rows)))
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    return curvatures, frame @ axes


def _no_maximum(objective: Objective, loose: np.ndarray) -> str:
    names = [n for n, flag in zip(objective.parameters.free_names, loose, strict=True) if flag]
    return (
        f"The likelihood has no single finite maximum: the data do not determine "
        f"{', '.join(names)}. Fix a parameter, or use a simpler model."
    )


def _unfinished(
    objective: Objective,
    start: np.ndarray,
    point: np.ndarray,
    errors: np.ndarray,
    steps: int | None,
) -> str:
    index = int(np.argmax(np.abs(point - start) / np.where(errors > 0, errors, np.inf)))
    name, way = (
        objective.parameters.free_names[index],
        "grows" if point[index] > start[index] else "falls",
    )
    where = "where the search stalled" if steps is None else f"after max_steps = {steps}"
    return (
        f"The likelihood was still rising as {name} {way}, {where}. It may have no finite maximum: "
        "try other starting values, or a simpler model."
    )
