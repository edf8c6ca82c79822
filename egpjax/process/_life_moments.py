"""The mean and variance of a lifetime, by adaptive quadrature of its reliability."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model import Model
from .._numerics.blocks import when_any
from .._numerics.elementary import by_precision
from .._numerics.law import LogValues
from .._numerics.panels import Panels, between_breaks, follow_ends, gauss_nodes, subdivide
from ._outlook import Outlook

_SPARE_PANELS = 64
Values = Callable[[Model, Array, Any, Array], LogValues]


class _Areas(NamedTuple):
    """Over each panel: ∫ R, ∫ (t − lower) R, and the same for 1 − R, which keeps its own digits."""

    alive: Array
    alive_moment: Array
    failed: Array
    failed_moment: Array


def life_moments(
    values: Values, model: Model, start: Array, margin: Any, widest: Array
) -> tuple[Array, Array]:
    """For one lifetime, whose law at t is `values(model, start, margin, t)`, and which is over by
    the time the path has risen by `widest`."""
    fixed = lax.stop_gradient((model, start, widest))
    horizon = _horizon(Outlook.of(*fixed[:2]), fixed[2])
    finite = horizon < np.inf
    moments, _ = _integrate(values, model, start, margin, jnp.where(finite, horizon, 0))
    mean, var = (jnp.where(widest == 0, 0, jnp.where(finite, m, horizon)) for m in moments)
    return mean, var


def _horizon(outlook: Outlook, margin: Array) -> Array:
    """A time by which t² R(t) is negligible, from Chernoff's bound R ≤ exp(c − Λ(c / margin)).
    It is infinite if the unit may never fail."""
    levels = np.exp2(np.arange(0, 28, 1.5)).astype(margin.dtype)
    exponents = jax.vmap(lambda c: jnp.cumsum(outlook.exponent_steps(c / margin)))(levels)
    log_bound = (levels[:, None] - exponents).min(0)
    typical = outlook.times[jnp.argmax(exponents[0] >= 0.5)]
    negligible = log_bound + 2 * jnp.log(jnp.maximum(outlook.times / typical, 1)) < by_precision(
        margin.dtype, -18, -34
    )
    endless = outlook.converges(outlook.exponent_steps(1 / margin)) & (
        log_bound[-1] > math.log(jnp.finfo(margin.dtype).tiny)
    )
    horizon = jnp.where(negligible.any(), outlook.times[jnp.argmax(negligible)], np.nan)
    return jnp.where(endless, np.inf, horizon)


def _initial(model: Model, start: Array, horizon: Array) -> Panels:
    return between_breaks(jnp.zeros_like(horizon)[None], horizon[None], model.all_breaks() - start)


def _order(dtype: np.dtype) -> int:
    return by_precision(dtype, 12, 20)


def _areas(lower: Array, times: Array, weights: Array, law: LogValues) -> _Areas:
    tails = [weights * jnp.exp(tail) for tail in (law.sf, law.cdf)]
    return _Areas(*(x.sum(0) for tail in tails for x in (tail, tail * (times - lower[None]))))


def _moments(panels: Panels, areas: _Areas) -> tuple[Array, Array]:
    """The variance is 2 ∫ |t − mean| × the smaller tail, so a narrow law loses no digits."""
    areas = _Areas(*(jnp.where(panels.filled(), area, 0) for area in areas))
    mean = areas.alive.sum()
    gap = mean - panels.lower
    before = gap * areas.failed - areas.failed_moment
    after = areas.alive_moment - gap * areas.alive + jnp.where(gap > 0, gap * gap / 2, 0)
    return mean, 2 * jnp.where(
        panels.filled(), jnp.where(panels.upper <= mean, before, after), 0
    ).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integrate(values: Values, model: Model, start: Array, margin: Any, horizon: Array) -> Any:
    order = _order(start.dtype)
    tolerance = by_precision(start.dtype, 3e-4, 1e-8)

    def assess(lower: Array, upper: Array, _: Any) -> tuple[_Areas, Array]:
        times, weights = gauss_nodes(lower, upper, order, order // 2)
        first, last = lower * (1 + 1e-6), upper * (1 - 1e-6)
        law = values(model, start, margin, jnp.concatenate([times, first[None], last[None]]))
        areas = _areas(lower, times[:order], weights[:order], LogValues(*(x[:order] for x in law)))
        alive = jnp.exp(law.sf)
        coarse = (weights[order:] * alive[order:-2]).sum(0)
        # The reliability is monotone, so a drop that the nodes miss shows at the ends.
        outer, inner = np.array([0, order - 1]), np.array([1, order - 2])
        sudden = jnp.abs(alive[-2:] - alive[outer]) - 2 * jnp.abs(alive[outer] - alive[inner])
        unseen = (jnp.maximum(sudden, 0) * weights[outer]).sum(0)
        noise = 16 * float(jnp.finfo(start.dtype).eps) * areas.alive
        return areas, jnp.maximum(jnp.abs(areas.alive - coarse) + unseen - noise, 0)

    def excess(figures: tuple[_Areas, Array], filled: Array) -> Array:
        areas, error = figures
        spread = jnp.where(filled, jnp.minimum(areas.alive, areas.failed), 0).sum()
        return jnp.where(error == 0, 0, error / (tolerance * spread))

    panels, (areas, _), failing = subdivide(
        assess, excess, _initial(model, start, horizon), _SPARE_PANELS
    )
    return tuple(
        jnp.where(jnp.all(failing <= 1), m, np.nan) for m in _moments(panels, areas)
    ), panels


@_integrate.defjvp
def _integrate_jvp(values: Values, primals: Any, tangents: Any) -> Any:
    """The search for panels is a loop that cannot be reversed, so the rule is applied again."""
    moments, found = _integrate(values, *primals)
    fixed, horizon = lax.stop_gradient((found, primals[3]))

    def on_panels(model: Model, start: Array, margin: Any) -> tuple[Array, Array]:
        panels = follow_ends(fixed, _initial(model, start, horizon))

        def on_panel(panel: tuple[Array, Array, Array]) -> _Areas:
            lower, upper, filled = panel

            def evaluate(_: _Areas) -> _Areas:
                times, weights = gauss_nodes(lower, upper, _order(start.dtype))
                return _areas(lower, times, weights, values(model, start, margin, times))

            return when_any(filled, evaluate, _Areas(*[jnp.zeros_like(lower)] * 4))

        return _moments(panels, lax.map(jax.checkpoint(on_panel), (*panels[:2], panels.filled())))

    _, slopes = jax.jvp(on_panels, primals[:3], tangents[:3])
    whole: Any = np.zeros(1, jax.dtypes.float0)
    still = Panels(jnp.zeros_like(found.lower), jnp.zeros_like(found.upper), whole)
    return (moments, found), (slopes, still)
