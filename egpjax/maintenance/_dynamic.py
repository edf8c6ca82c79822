"""The dynamic programme for the long-run cost rate of adaptive inspection.

At a trial rate g, let V(t, x) be the least mean cost, less g times the time, of the rest of a cycle
from an inspection that finds a working unit of age t and wear x. It is the lesser of the preventive
cost and, over all waits w,

    Q(t, x, w) = inspection − g w + E[downtime × the time failed] + E V(t + w, X),

where V is the corrective cost beyond the threshold. The best rate makes Q 0 for a new unit. Each
trial's own rate is the next trial (Dinkelbach 1967), which is Newton's method.

Age moves in even steps, and V is linear between even nodes of wear. So a wait of w + 1 steps
follows from one of w by a single step's transition, which is a convolution.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._loops.compiling import compiled
from .._loops.control import scan
from .._math.quadrature import gauss_legendre
from ._wear import Costs, Wear

MOST_WAITS = 96
_MOST_TRIALS = 30
_NEAR_NODES = 12


class Transitions(NamedTuple):
    """For each step of age. `moves` are the chances of moving on by 0, 1, … nodes. The others are
    for each node: the chances of moving to the last node and of failing, and the share of the step
    that is spent failed."""

    moves: Array
    to_last: Array
    failing: Array
    down: Array


def transitions(wear: Wear, step: float, ages: int, cells: int) -> Transitions:
    """Wear is shared between the two nodes beside it, so the mean of an increment is kept. The
    chance of a node is then a difference of the tail's means over two cells."""
    width, dtype = float(wear.margin) / cells, wear.dtype
    starts = step * np.arange(ages)[:, None]
    # The tail may be singular at 0, so the first cell has a rule that is crowded there.
    nodes, weights = gauss_legendre(_NEAR_NODES, np.dtype(float))
    points = width * np.concatenate([np.arange(2 * cells + 1) / 2, nodes**4])

    def tails(share: float, points: np.ndarray) -> np.ndarray:
        law = wear.process.increment(starts.astype(dtype), (starts + share * step).astype(dtype))
        return np.asarray(law.sf(points.astype(dtype)), float)

    whole, near = np.split(tails(1, points), [2 * cells + 1], axis=1)
    at_nodes, half = whole[:, ::2], tails(0.5, points[: 2 * cells + 1 : 2])
    means = (at_nodes[:, :-1] + 4 * whole[:, 1::2] + at_nodes[:, 1:]) / 6
    means[:, 0] = near @ (4 * nodes**3 * weights)
    before = np.pad(means, ((0, 0), (1, 0)), constant_values=1)
    columns = (
        -np.diff(before),
        (before - at_nodes)[:, ::-1],
        at_nodes[:, ::-1],
        ((4 * half + at_nodes) / 6)[:, ::-1],
    )
    return Transitions(*(jnp.asarray(column, dtype) for column in columns))


def solve(
    table: Transitions, costs: Costs, step: float, max_age: float, rate: float
) -> tuple[float, Array]:
    """The best cost rate, from a first trial, and its policy: the steps to wait, or 0 to
    replace."""
    for _ in range(_MOST_TRIALS):
        trial = np.array([rate, step, max_age / step], table.moves.dtype)
        waits, excess, length = _best_for(table, costs, *trial)
        change = float(excess) / (float(length) * step)
        rate += change
        if abs(change) < 1e-5 * rate:
            return rate, waits
    raise ValueError("The search for the adaptive policy did not settle. Try float64.")


@compiled()
def _best_for(
    table: Transitions, costs: Costs, rate: Array, step: Array, last_step: Array
) -> tuple[Array, ...]:
    """The policy that is best at this trial rate, and a new unit's Q and its mean steps under
    it. From the `last_step` of age on, an inspection replaces any unit."""
    dtype, nodes = rate.dtype, table.failing.shape[1]
    size = 2 * (nodes - 1)
    waited = jnp.arange(MOST_WAITS, dtype=dtype)
    # By the steps still to wait: the cost and the steps of the rest of a cycle, after a failure.
    if_failed = jnp.stack(
        [costs.inspection + costs.corrective + (costs.downtime - rate) * step * waited, waited]
    )

    def inspect(waiting: Array, age: Array) -> tuple[Array, Array]:
        """From the cost and the steps of each wait, those of the best choice, and that choice."""
        best = jnp.argmin(waiting[0], axis=0).astype(np.int32)
        cost, steps = jnp.take_along_axis(waiting, best[None, None], 1)[:, 0]
        is_new = (age == 0) & (lax.iota(np.int32, nodes) == 0)
        replace = ~is_new & ((costs.preventive <= cost) | (age >= last_step))
        value = jnp.stack(
            [jnp.where(replace, costs.preventive, cost), jnp.where(replace, 0, steps)]
        )
        return value, jnp.where(replace, 0, best + 1)

    def step_back(
        later: Array, row: tuple[Transitions, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        """`later` has the cost and the steps with 0, 1, … steps still to wait, one step on."""
        transitions, age = row
        spectrum = (
            jnp.fft.rfft(later[..., :-1], size)
            * jnp.conj(jnp.fft.rfft(transitions.moves, size))[None, None]
        )
        moved = jnp.pad(jnp.fft.irfft(spectrum, size)[..., : nodes - 1], ((0, 0), (0, 0), (0, 1)))
        moved += (
            later[..., -1:] * transitions.to_last[None, None]
            + if_failed[..., None] * transitions.failing[None, None]
        )
        this_step = jnp.stack(
            [step * (costs.downtime * transitions.down - rate), jnp.ones_like(transitions.down)]
        )
        waiting = moved + this_step[:, None]
        value, waits = inspect(waiting, age)
        inspected = value.at[0].add(costs.inspection)
        return jnp.concatenate([inspected[:, None], waiting[:, :-1]], 1), (waits, value[:, 0])

    # At the end of the table the unit is taken to have failed.
    last = jnp.broadcast_to(if_failed[..., None], (2, MOST_WAITS, nodes))
    rows = (
        Transitions(*(column[::-1] for column in table)),
        lax.iota(np.int32, len(table.moves))[::-1],
    )
    waits, values = scan(step_back, last, rows)[1]
    return jnp.pad(waits[::-1], ((0, 1), (0, 0))), *values[-1]
