"""What a rule in time is for, and so which functions of the rate it must integrate, and how well.

A panel passes if its error on the test functions is small beside its own size plus a floor. The
floor is what the panels so far show of the whole answer, so a negligible panel passes unresolved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import libm
from .._numerics.arithmetic import log1p
from .._numerics.elementary import log_of_positive
from .._numerics.polynomials import by_precision
from .._numerics.trees import pytree, static
from ._atoms import huge_rate

_JENSEN_MARGIN = 0.7
"""The bound on the saddle point comes from a panel that is not yet known to be accurate."""
_MEAN_MARGIN = (1e-4, 1e-10)
"""In each precision: well above the relative error of the accepted panels' mean."""


class Survey(NamedTuple):
    """Of one panel: ∫ da, ∫ b da, ∫ da / b, the least rate at a node with weight, the same if a
    missed mass is given to the first node, the rate in the middle, and whether the rate `vanishes`
    at the panel's start."""

    mass: Array
    moment: Array
    mean: Array
    lowest: Array
    slowest: Array
    middle: Array
    vanishes: Array


class Tests(NamedTuple):
    """At each node: the test `values`, the `size` of the node's effect on the answer, the part of
    that which is `counted` towards the floor, and the `blur` that rounding the rate causes."""

    values: list[Array]
    size: Array
    counted: Array
    blur: Array


class Verdict(NamedTuple):
    """The `floor`, a `coarseness` above 1 if the panel is too long whatever its error, and the
    memory if it is `accepted` and if it is `rejected`."""

    floor: Array
    coarseness: Array
    accepted: Any
    rejected: Any


class Purpose(Protocol):
    """A `memory` is carried from panel to panel."""

    @property
    def is_bounded(self) -> bool:
        """Whether a tiny weight has a tiny effect, whatever its rate."""

    def start(self, like: Array) -> Any:
        """The memory before the first panel."""

    def update(self, memory: Any, survey: Survey) -> Any:
        """With what a panel shows even if it is not accurate."""

    def tests(self, memory: Any, survey: Survey, rates: Array, deficits: Array) -> Tests:
        """`deficits` are the logarithms of the factors by which rates were raised."""

    def judge(
        self, memory: Any, survey: Survey, size: Array, share: Array, least: Array
    ) -> Verdict:
        """`share` is the integral of what is counted, and `least` a lower estimate of it."""


@pytree
class ForIntegrals:
    """Integrals of the `integrands(rates, arguments)`. The memory is their size so far.

    If they are `logarithmic`, the first grows as −log b at low rates, and the others level off.
    """

    arguments: Any
    integrands: Callable[[Array, Any], list[Array]] = static()
    logarithmic: bool = static()

    @property
    def is_bounded(self) -> bool:
        return False

    def start(self, like: Array) -> Array:
        return jnp.zeros_like(like)

    def update(self, memory: Array, survey: Survey) -> Array:
        return memory

    def tests(self, memory: Array, survey: Survey, rates: Array, deficits: Array) -> Tests:
        values = self.integrands(rates, self.arguments)
        shifted = self.integrands(
            rates * (1 + 4 * float(jnp.finfo(rates.dtype).eps)), self.arguments
        )
        zero = jnp.zeros_like(rates)
        blur = sum((jnp.abs(a - b) for a, b in zip(values, shifted, strict=True)), zero)
        if self.logarithmic:
            values[0] += deficits
        size = sum(map(jnp.abs, values), zero)
        return Tests(values, size, size, blur)

    def judge(
        self, memory: Array, survey: Survey, size: Array, share: Array, least: Array
    ) -> Verdict:
        return Verdict(memory, jnp.zeros_like(size), memory + share, _greater(memory, least))


class _LawMemory(NamedTuple):
    """The `lowest` rate so far, a lower bound on the `gap` from its branch point to the saddle
    point, and the `weight` within about that gap of it. The last two are the mean and the lowest
    rate of the accepted panels alone."""

    lowest: Array
    gap: Array
    weight: Array
    accepted_mean: Array
    accepted_lowest: Array


class ForLaw(NamedTuple):
    """The density and the tails at any x from `least` to `greatest`, for about this total shape.

    An atom enters through log(1 + s/b), for s on a contour that crosses the real axis at s₀ and
    keeps away from the branch points. That is analytic in log(b + s₀) within a strip, and the tests
    have a pole at the strip's edge.

    The far right tail is owed to the weight near the lowest rate, however little that is. An atom
    that is d gaps faster adds only e^(−d) of its weight to it, and otherwise just shifts the law.
    """

    least: Array
    greatest: Array
    total_shape: Array

    @property
    def is_bounded(self) -> bool:
        return True

    def start(self, like: Array) -> _LawMemory:
        zero = jnp.zeros_like(like)
        huge = zero + huge_rate(like.dtype)
        return _LawMemory(huge, zero, zero, zero, huge)

    def update(self, memory: _LawMemory, survey: Survey) -> _LawMemory:
        lowest = jnp.minimum(memory.lowest, survey.lowest)
        # By Jensen's inequality, Σ w/(b + s₀) ≤ x puts s₀ beyond mass/x − (the mean of b).
        bound = _JENSEN_MARGIN * survey.mass / self.greatest - survey.moment / survey.mass + lowest
        # A lower rate moves the branch point towards the saddle point.
        earlier = memory.gap - (memory.lowest - lowest)
        gap = jnp.maximum(_greater(earlier, bound), 1 / self.greatest)
        gap = _greater(gap, self._least_saddle(memory) + lowest)
        weight = memory.weight * libm.exp((lowest - memory.lowest) / gap)
        return memory._replace(lowest=lowest, gap=gap, weight=weight)

    def _least_saddle(self, memory: _LawMemory) -> Array:
        """Once the accepted panels have a mean M above x, the saddle point is beyond L (M/x − 1),
        for their lowest rate L. That follows from w/(b + s) ≥ (w/b) L/(L + s), for s ≥ 0.

        All rates far below it then act alike, so their decades need no panels of their own.
        """
        margin = by_precision(memory.gap.dtype, *_MEAN_MARGIN)
        excess = memory.accepted_mean / self.greatest - (1 + margin)
        return jnp.where(excess > 0, memory.accepted_lowest * excess, -np.inf)

    def tests(self, memory: _LawMemory, survey: Survey, rates: Array, deficits: Array) -> Tests:
        huge, eps = huge_rate(rates.dtype), float(jnp.finfo(rates.dtype).eps)
        # An atom that is faster than any point of the contour counts only by its mean.
        fastest = jnp.minimum(8 * (self.total_shape + 4) / self.least, huge**0.9)[None]
        ratio = jnp.minimum(fastest / rates, huge)
        relevance = ratio / (1 + ratio)
        gap = _resolved_gap(memory)
        distance = jnp.maximum(rates - memory.lowest[None], 0) + gap[None]
        middle = (jnp.maximum(survey.middle - memory.lowest, 0) + gap)[None]
        level = log_of_positive(jnp.clip(distance / middle, 1 / huge, huge))
        pole = relevance / (level * level + (np.pi / 2) ** 2)
        counted = relevance * libm.exp(jnp.minimum(survey.lowest[None] - rates, 0) / gap[None])
        blur = 4 * eps * relevance * (1 + rates / distance)
        values = [2 * pole, pole * level, relevance * level, log1p(ratio) + deficits]
        return Tests(values, relevance, counted, blur)

    def judge(
        self, memory: _LawMemory, survey: Survey, size: Array, share: Array, least: Array
    ) -> Verdict:
        tiny = float(jnp.finfo(size.dtype).tiny)
        gap = _resolved_gap(memory)
        nearness = libm.exp((memory.lowest - survey.lowest) / gap)
        floor = (memory.weight + tiny) * libm.exp((survey.slowest - memory.lowest) / gap)
        floor = jnp.minimum(floor, 1)
        # An error that is small beside the whole panel may still swamp its slow end.
        coarseness = by_precision(size.dtype, 0.02, 0.003) * jnp.minimum(size, 1) / (share + floor)
        # Lower rates than its nodes show have been seen, and this panel holds some of them.
        hides = survey.vanishes & (survey.lowest > memory.lowest + gap)
        hides &= survey.mass > float(jnp.finfo(size.dtype).eps) * memory.weight + tiny
        coarseness = jnp.where(hides, jnp.maximum(coarseness, 2), coarseness)
        accepted = memory._replace(
            weight=memory.weight + share * nearness,
            accepted_mean=memory.accepted_mean + survey.mean,
            accepted_lowest=jnp.minimum(memory.accepted_lowest, survey.lowest),
        )
        return Verdict(
            floor,
            coarseness,
            accepted,
            memory._replace(weight=_greater(memory.weight, least * nearness)),
        )


def _resolved_gap(memory: _LawMemory) -> Array:
    """Rates that differ by less than their rounding cannot be told apart."""
    return memory.gap + 16 * float(jnp.finfo(memory.gap.dtype).eps) * memory.lowest


def _greater(known: Array, estimate: Array) -> Array:
    """An estimate from a failed panel may be NaN or infinite, and then says nothing."""
    return jnp.where((estimate > known) & (estimate < np.inf), estimate, known)
