"""The lifetime of a unit whose own rate, or true level, is known only as a distribution."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics import libm
from .._numerics.compiling import compiled, is_small
from .._numerics.law import LogValues
from .._numerics.stages import padded_length
from .._numerics.trees import is_concrete, pytree
from .._numerics.tuning import tuning
from ..process import Lifetime
from ..process._lifetime import life_values
from ..process._outlook import Outlook
from ._filter import CELLS
from ._likelihood import Exposure, Parts, Rows, given_scales, log_scale_rule, scale_rule

_LEVELS = 6
_SCALE_COUNTS = (32, 128, 512, 2048)
_TRACED_SCALES = 512
_FEW_TIMES, _MANY_TIMES = 4, 256
"""Each time in a block costs a whole mixture of contour integrals, so blocks are short."""


@pytree
class UnitLifetime(Lifetime):
    """A mixture of lifetimes, in which the unit's rate is multiplied by `scales` and its level is
    higher by `errors`. Made by `DegradationModel.lifetime` and `.remaining_life`."""

    scales: Any = None
    errors: Any = None
    log_weights: Any = None

    def _cast(self, *arguments: Any) -> tuple[Any, ...]:
        own = (self.threshold, self.start, self.level, self.scales, self.errors, self.log_weights)
        cast = self.process._cast(*own, *arguments)
        return UnitLifetime(*cast[:7]), *cast[7:]

    def _margins(self, margin: Array) -> Array:
        """A larger rate is the same as a higher threshold. The mixture is the last axis."""
        shape = (*margin.shape, len(self.scales))
        scales, errors = (jnp.broadcast_to(x, shape) for x in (self.scales, self.errors))
        return scales * jnp.maximum(margin[..., None] - errors, 0)

    def _with_hazard(self, t: Array) -> tuple[LogValues, Array]:
        return _mix(*life_values(self.process, *_components(self, t)), self.log_weights)

    def _blocks(self, size: int) -> tuple[int, int]:
        least, most = tuning().least_block, tuning().contour_block
        least, most = (max(_FEW_TIMES, n // len(self.scales)) for n in (least, most))
        return padded_length(size, least, max(most, _MANY_TIMES)), most

    def _is_zero(self) -> Array:
        return self._widest_margin() == 0

    def _widest_margin(self) -> Array:
        return self._margins(self._margin()).max(-1)


@compiled(quick=is_small)
def _components(life: UnitLifetime, t: Array) -> tuple[Array, Array, Array]:
    """The start, margin and time of each lifetime in the mixture, which is the last axis."""
    return life.start[..., None], life._margins(life._margin()), t[..., None]


@compiled(quick=is_small)
def _mix(values: LogValues, log_hazards: Array, log_weights: Array) -> tuple[LogValues, Array]:
    """The hazard is the mean over the survivors."""
    log_weights = jnp.broadcast_to(log_weights, values.sf.shape)
    pdf, cdf, sf = (libm.logsumexp(value + log_weights, axis=-1) for value in values)
    alive = jnp.maximum(values.sf, jnp.finfo(sf.dtype).min)
    survivors = libm.log_softmax(alive - alive.max(-1, keepdims=True) + log_weights)
    hazard = libm.logsumexp(
        jnp.where(survivors > -np.inf, survivors + log_hazards, -np.inf), axis=-1
    )
    return LogValues(pdf, jnp.minimum(cdf, 0), jnp.minimum(sf, 0)), hazard


def unit_lifetime(life: Lifetime, parts: Parts, rows: Rows | None) -> UnitLifetime:
    """`life` is that of a unit with z = 1 and no error. `rows` are its readings, if it has any."""
    count = 1 if parts.spread is None else _scale_count(life, parts, rows)
    mixture = _prior(parts.spread, count) if rows is None else _posterior(parts, rows, count)
    return UnitLifetime(life.process, life.threshold, life.start, life.level, *mixture)


def _scale_count(life: Lifetime, parts: Parts, rows: Rows | None) -> int:
    """The nodes must be closer than a unit's own scatter at failure, or reliability has steps."""
    ratio = _scatter_ratio(life._cast()[0], parts, rows)
    if not is_concrete(ratio):
        return _TRACED_SCALES
    if ratio * 16 > _SCALE_COUNTS[-1]:
        raise ValueError(
            f"Units differ {float(ratio):.0f} times more than one unit's path scatters, which is "
            f"above the limit of {_SCALE_COUNTS[-1] // 16}. Give a history, or lower the spread."
        )
    return next(count for count in _SCALE_COUNTS if not ratio * 16 > count)


@compiled()
def _scatter_ratio(life: Lifetime, parts: Parts, rows: Rows | None) -> Array:
    def shape_at_failure(outlook: Outlook, margin: Array) -> Array:
        means = outlook.moment_steps(1)
        share = (margin - (jnp.cumsum(means) - means)) / jnp.where(means > 0, means, 1)
        return jnp.sum(outlook.growth * jnp.clip(share, 0, 1))

    order = parts.spread**-2
    if rows is not None:
        order += jnp.where(rows.increments.counted, Exposure.of(parts, rows).shape, 0).sum() / 2
    return lax.stop_gradient(
        jnp.sqrt(life._outlook().map(shape_at_failure, life._margin()).max(initial=0) / order)
    )


@compiled("count", quick=is_small)
def _prior(spread: Array, count: int) -> tuple[Array, Array, Array]:
    order = spread**-2
    log_scales, log_weights = (
        x[:, 0] for x in log_scale_rule(order, order[None], 0 * order[None], count)
    )
    return (
        libm.exp(log_scales),
        jnp.zeros_like(log_scales),
        log_weights - libm.logsumexp(log_weights),
    )


@compiled("count")
def _posterior(parts: Parts, rows: Rows, count: int) -> tuple[Array, Array, Array]:
    exposure = Exposure.of(parts, rows)
    dtype = exposure.shape.dtype
    log_scales = log_weights = jnp.zeros((1, 1), dtype)
    if parts.spread is not None:
        log_scales, log_weights = scale_rule(parts, rows, exposure, count)
    scales = libm.exp(log_scales)

    def evidence(ending: Array) -> tuple[Array, Array]:
        terms = given_scales(parts, rows, exposure, scales, True, ending)[0].sum(1)
        return terms.sum(), terms

    ones = jnp.ones((count, CELLS + 1), dtype)
    if parts.has_errors():
        masses, terms = jax.grad(evidence, has_aux=True)(ones)
        masses = jnp.where(jnp.isfinite(terms)[:, None], masses, 1 / (CELLS + 1))
        nodes = np.linspace(-1, 1, CELLS + 1, dtype=dtype)
        positions, shares = jax.vmap(partial(_gauss_rule, nodes))(masses)
        read = jnp.any(rows.increments.counted | rows.free)
        errors = jnp.where(read, parts.gauge.errors()[-1] * positions, 0)
    else:
        terms, errors, shares = evidence(ones)[1], 0 * ones[:, :1], ones[:, :1]
    log_weights = (log_weights + terms[:, None] + libm.log(shares)).ravel()
    scales = jnp.broadcast_to(scales, errors.shape).ravel()
    return scales, errors.ravel(), log_weights - libm.logsumexp(log_weights)


def _gauss_rule(nodes: np.ndarray, masses: Array) -> tuple[Array, Array]:
    """The Gauss rule with the moments of `masses`, by the procedure of Stieltjes."""
    previous, current = jnp.zeros_like(masses), jnp.ones_like(masses)
    centres, widths = [], [jnp.zeros((), masses.dtype)]
    alive = jnp.asarray(True)
    for _ in range(_LEVELS):
        centres.append(jnp.where(alive, jnp.sum(masses * nodes * current**2), 0))
        following = (nodes - centres[-1]) * current - widths[-1] * previous
        square = jnp.sum(masses * following**2)
        # A level known more closely than the nodes resolve needs fewer of them.
        alive &= (square > 1e-6) & (square < 1)
        widths.append(jnp.where(alive, jnp.sqrt(jnp.where(alive, square, 1)), 0))
        previous, current = (
            current,
            jnp.where(alive, following / jnp.where(alive, widths[-1], 1), 0),
        )
    band = jnp.diag(jnp.stack(widths[1:-1]), 1)
    positions, vectors = jnp.linalg.eigh(jnp.diag(jnp.stack(centres)) + band + band.T)
    return jnp.clip(positions, -1, 1), vectors[0] ** 2
