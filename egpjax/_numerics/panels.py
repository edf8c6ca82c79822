"""Adaptive subdivision of intervals in [0, ∞), and Gauss rules on the pieces.

Panels are split at their geometric mean, and a panel that starts at 0 ever nearer to 0, so that
power laws and scales from 1e-300 to 1e300 take few of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .elementary import log1p
from .quadrature import gauss_legendre


class Panels(NamedTuple):
    """Arrays of shape (slots, batch), in no order. The first `used` slots are filled."""

    lower: Array
    upper: Array
    used: Array

    def filled(self) -> Array:
        return lax.iota(np.int32, len(self.lower))[:, None] < self.used[None]


def between_breaks(start: Array, stop: Array, breaks: Array) -> Panels:
    """Each interval (start, stop], cut at the sorted `breaks` inside it."""
    if not breaks.size:
        return Panels(start[None], stop[None], (stop > start).astype(np.int32))
    first = jnp.searchsorted(breaks, start, side="right").astype(np.int32)
    last = jnp.searchsorted(breaks, stop, side="left").astype(np.int32)
    index = first[None] + lax.iota(np.int32, breaks.size + 1)[:, None]
    upper = jnp.where(index < last[None], jnp.take(breaks, index, mode="clip"), stop[None])
    lower = jnp.concatenate([start[None], upper[:-1]])
    return Panels(lower, upper, jnp.where(stop > start, last - first + 1, 0))


def subdivide(
    assess: Callable[[Array, Array, Any], Any],
    excess: Callable[[Any, Array], Array],
    initial: Panels,
    spare: int,
) -> tuple[Panels, Any, Array]:
    """Split the worst panel of each interval until none fails or `spare` more slots are full.

    `assess(lower, upper, known)` returns a pytree of figures for some panels, given the figures of
    all so far (zeros in empty slots, and None at first). `excess(figures, filled)` is above 1 for
    the panels that fail. Returns the panels, their figures, and the final excess.
    Not differentiable: see `follow_ends`.
    """
    initial = lax.stop_gradient(initial)
    given, size = initial.lower.shape
    top = initial.upper.max(0)
    lower, upper = (jnp.concatenate([x, jnp.tile(top, (spare + 1, 1))])[:-1] for x in initial[:2])
    slots = given + spare
    columns = lax.iota(np.int32, size)

    def judge(figures: Any, used: Array) -> Array:
        filled = Panels(lower, upper, used).filled()
        return jnp.where(filled, excess(figures, filled), 0)

    def step(carry: Any) -> Any:
        panels, figures, fresh, _ = carry
        where = (fresh, columns[None])
        low, high = (x.at[where].get(mode="clip") for x in panels[:2])
        figures = jax.tree.map(
            lambda old, new: old.at[where].set(new, mode="drop"),
            figures,
            assess(low, high, (figures, panels.filled() & assessed(fresh))),
        )
        middle = _split_point(panels.lower, panels.upper, top)
        splittable = (middle > panels.lower) & (middle < panels.upper)
        badness = judge(figures, panels.used)
        hopeless = jnp.isnan(badness).any(0)
        badness = jnp.where(splittable, badness, 0)
        go = (badness.max(0) > 1) & (panels.used < slots) & ~hopeless
        worst = jnp.where(go, jnp.argmax(badness, 0).astype(np.int32), slots)
        new = jnp.where(go, panels.used, slots)
        cut, end = (x.at[worst, columns].get(mode="clip") for x in (middle, panels.upper))
        fresh = jnp.stack([worst, new])
        panels = Panels(
            panels.lower.at[new, columns].set(cut, mode="drop"),
            panels.upper.at[fresh, columns[None]].set(jnp.stack([cut, end]), mode="drop"),
            panels.used + go,
        )
        return panels, figures, fresh, go

    def assessed(fresh: Array) -> Array:
        row = lax.iota(np.int32, slots)[:, None]
        return (row != fresh[:1]) & (row != fresh[1:])

    # The loop itself assesses the first two panels, so that `assess` is usually compiled once.
    layout = jax.eval_shape(assess, lower[:2], upper[:2], None)
    figures = jax.tree.map(lambda x: jnp.zeros((slots, size), x.dtype), layout)
    if given > 2:
        rest = assess(lower[2:given], upper[2:given], None)
        figures = jax.tree.map(lambda old, new: old.at[2:given].set(new), figures, rest)
    first = jnp.broadcast_to(lax.iota(np.int32, 2)[:, None], (2, size))
    start = (Panels(lower, upper, initial.used), figures, first, jnp.ones(size, bool))
    panels, figures, _, _ = lax.while_loop(lambda carry: jnp.any(carry[3]), step, start)
    return panels, figures, judge(figures, panels.used)


def _split_point(lower: Array, upper: Array, top: Array) -> Array:
    limits = jnp.finfo(lower.dtype)
    shrink = jnp.clip(upper / top[None], float(limits.eps) ** 0.75, 0.25)
    towards_zero = jnp.maximum(upper * shrink, float(limits.tiny) ** 0.75)
    return jnp.where(lower > 0, jnp.sqrt(lower) * jnp.sqrt(upper), towards_zero)


def follow_ends(panels: Panels, initial: Panels) -> Panels:
    """The same panels, with the derivatives of the `initial` ends that they share."""

    def follow(ends: Array, given: Array) -> Array:
        fixed = lax.stop_gradient(given)
        search = jax.vmap(lambda a, v: jnp.searchsorted(a, v), in_axes=1, out_axes=1)
        index = search(fixed, ends) if len(given) > 1 else jnp.zeros(ends.shape, np.int32)
        match = jnp.take_along_axis(given, index, axis=0, mode="clip")
        return jnp.where(ends == match, match, ends)

    return Panels(
        follow(panels.lower, initial.lower), follow(panels.upper, initial.upper), panels.used
    )


def gauss_nodes(lower: Array, upper: Array, *counts: int) -> tuple[Array, Array]:
    """Nodes and weights of Gauss rules of these sizes, one after another on a new first axis.

    They are spaced in log t, or in t^(1/3) on a panel that starts at 0.
    """
    rules = [gauss_legendre(count, lower.dtype) for count in counts]
    axes = tuple(range(1, lower.ndim + 1))
    u, weights = (np.expand_dims(np.concatenate(parts), axes) for parts in zip(*rules, strict=True))
    lower, width = lower[None], (upper - lower)[None]
    from_zero = lower == 0
    base = jnp.where(from_zero, 1, lower)
    length = log1p(jnp.where(from_zero, 1, width) / base)
    spaced = base * jnp.exp(u * length)
    return (
        jnp.where(from_zero, lower + width * u**3, spaced),
        weights * jnp.where(from_zero, width * (3 * u**2), spaced * length),
    )
