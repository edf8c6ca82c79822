"""Error criteria for the quadrature in time: which functions of the rate it must integrate, and how
well.

`_panel_error` applies two rules to a criterion's test functions. A panel passes if

    error ≤ tolerance × (the panel's own size + floor),

a mixed relative and absolute test. The floor is what the panels so far show of the whole answer, so
a panel that is negligible beside them passes unresolved. `ForIntegrals` is for given integrands,
such as those of the moments, and `LawCriterion` for the kernel's Bromwich integrals.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.trees import pytree, static
from .._math.elementary import exp, log1p, log_of_positive
from .._math.polynomials import by_precision
from ._atoms import huge_rate

State = TypeVar("State")

_JENSEN_MARGIN = 0.7
"""A safety factor (empirical) on a bound from a panel that is not yet known to be accurate."""
_MEAN_MARGIN = (1e-4, 1e-10)
"""In each precision: well above the relative error of the accepted panels' mean."""
_MIN_SLOW_SHARE = (0.02, 0.003)
"""In each precision: a panel is too long if its slow end and the floor together are less than this
share of its size (empirical)."""


class PanelSummary(NamedTuple):
    """What Gauss's rule shows of one panel.

    Attributes:
        mass: ∫ da.
        moment: ∫ b da.
        mean: ∫ da / b.
        lowest: the least rate at a node with weight.
        lowest_with_missed: the same, if the mass that the rule misses is given to the first node.
        middle: the rate at the middle node.
        rate_vanishes: whether the panel starts at an origin where the rate tends to 0.
    """

    mass: Array
    moment: Array
    mean: Array
    lowest: Array
    lowest_with_missed: Array
    middle: Array
    rate_vanishes: Array


class TestFunctions(NamedTuple):
    """Functions of the rate, at each node.

    Attributes:
        values: those on which the two rules are compared.
        size: the effect of a unit weight at the node on the answer.
        counted: the part of that effect which counts towards the floor.
        rounding: how much the rounding of the rate changes the values.
    """

    values: list[Array]
    size: Array
    counted: Array
    rounding: Array


class Assessment(NamedTuple, Generic[State]):
    """A criterion's part in the decision on a panel.

    Attributes:
        floor: added to the panel's size before the tolerance is applied.
        coarseness: above 1 if the panel is too long, whatever its estimated error.
        accepted: the criterion's next state if the panel is accepted.
        rejected: its next state otherwise.
    """

    floor: Array
    coarseness: Array
    accepted: State
    rejected: State


class ErrorCriterion(Protocol[State]):
    """Its methods are called in this order, and its state is carried from trial to trial."""

    @property
    def is_bounded(self) -> bool:
        """Whether a tiny weight has a tiny effect, whatever its rate."""

    def initial_state(self, like: Array) -> State:
        """The memory before the first panel."""

    def update(self, state: State, summary: PanelSummary) -> State:
        """The state, with what a trial panel shows even if it proves inaccurate."""

    def test_functions(
        self, state: State, summary: PanelSummary, rates: Array, log_shifts: Array
    ) -> TestFunctions:
        """At the panel's rates and their log shifts, as `in_units` gives them."""

    def assess(
        self, state: State, summary: PanelSummary, size: Array, share: Array, least: Array
    ) -> Assessment[State]:
        """`size` and `share` are the integrals of `TestFunctions.size` and `.counted` over the
        panel, and `least` is a lower estimate of the second."""


@pytree
class ForIntegrals:
    """Integrals of the `integrands(rates, arguments)`. The memory is their size so far.

    If they are `logarithmic`, the first grows as −log b at low rates, and the others level off.
    """

    arguments: list[Array]
    integrands: Callable[[Array, list[Array]], list[Array]] = static()
    logarithmic: bool = static()

    @property
    def is_bounded(self) -> bool:
        return False

    def initial_state(self, like: Array) -> Array:
        return jnp.zeros_like(like)

    def update(self, state: Array, summary: PanelSummary) -> Array:
        return state

    def test_functions(
        self, state: Array, summary: PanelSummary, rates: Array, log_shifts: Array
    ) -> TestFunctions:
        values = self.integrands(rates, self.arguments)
        shifted = self.integrands(
            rates * (1 + 4 * float(jnp.finfo(rates.dtype).eps)), self.arguments
        )
        zero = jnp.zeros_like(rates)
        rounding = sum((jnp.abs(a - b) for a, b in zip(values, shifted, strict=True)), zero)
        if self.logarithmic:
            values[0] += log_shifts
        size = sum(map(jnp.abs, values), zero)
        return TestFunctions(values, size, size, rounding)

    def assess(
        self, state: Array, summary: PanelSummary, size: Array, share: Array, least: Array
    ) -> Assessment[Array]:
        return Assessment(state, jnp.zeros_like(size), state + share, _max_if_finite(state, least))


class _LawState(NamedTuple):
    """What the trials so far show of the saddle point at the greatest x.

    Attributes:
        lowest: the least rate seen, which has the rightmost branch point.
        gap: a lower bound on the distance from that branch point to the saddle point.
        weight: the weight within about that gap of the lowest rate.
        accepted_mean: ∫ da / b over the accepted panels.
        accepted_lowest: the least rate in those.
    """

    lowest: Array
    gap: Array
    weight: Array
    accepted_mean: Array
    accepted_lowest: Array


class LawCriterion(NamedTuple):
    """For the density and the tails at any x from `least` to `greatest`, given a rough total shape.

    An atom enters through log(1 + s/b), for s on a contour that crosses the real axis at s₀ and
    keeps away from the branch points. That is analytic in log(b + s₀) within a strip. The test
    functions have a pole at the strip's edge, so a rule that integrates them serves every such s.

    The far right tail is owed to the weight near the lowest rate, however little that is. An atom
    that is d gaps faster adds only e^(−d) of its weight to it, and otherwise just shifts the law.
    """

    least: Array
    greatest: Array
    total_shape: Array

    @property
    def is_bounded(self) -> bool:
        return True

    def initial_state(self, like: Array) -> _LawState:
        zero = jnp.zeros_like(like)
        huge = zero + huge_rate(like.dtype)
        return _LawState(huge, zero, zero, zero, huge)

    def update(self, state: _LawState, summary: PanelSummary) -> _LawState:
        """Lower the least rate, tighten the bound on the gap, and discount the weight to match."""
        lowest = jnp.minimum(state.lowest, summary.lowest)
        # By Jensen's inequality, Σ w/(b + s₀) ≤ x puts s₀ beyond mass/x − (the mean of b).
        bound = (
            _JENSEN_MARGIN * summary.mass / self.greatest - summary.moment / summary.mass + lowest
        )
        # A lower rate moves the branch point towards the saddle point.
        earlier = state.gap - (state.lowest - lowest)
        gap = jnp.maximum(_max_if_finite(earlier, bound), 1 / self.greatest)
        gap = _max_if_finite(gap, self._least_saddle(state) + lowest)
        weight = state.weight * exp((lowest - state.lowest) / gap)
        return state._replace(lowest=lowest, gap=gap, weight=weight)

    def _least_saddle(self, state: _LawState) -> Array:
        """Once the accepted panels have a mean M above x, the saddle point is beyond L (M/x − 1),
        for their lowest rate L. That follows from w/(b + s) ≥ (w/b) L/(L + s), for s ≥ 0.

        All rates far below it then act alike, so their decades need no panels of their own.
        """
        margin = by_precision(state.gap.dtype, *_MEAN_MARGIN)
        excess = state.accepted_mean / self.greatest - (1 + margin)
        return jnp.where(excess > 0, state.accepted_lowest * excess, -np.inf)

    def test_functions(
        self, state: _LawState, summary: PanelSummary, rates: Array, log_shifts: Array
    ) -> TestFunctions:
        """With y = log(b + s₀), measured from the panel's middle, they are the two real parts of
        1/(y − iπ/2), y itself, and log(1 + s/b) for the farthest s of a contour.

        The first three are scaled by s/(b + s) for that s. Its size, 8 (shape + 4) / x, is
        empirical.
        """
        huge, eps = huge_rate(rates.dtype), float(jnp.finfo(rates.dtype).eps)
        # An atom that is faster than any point of the contour counts only by its mean.
        fastest = jnp.minimum(8 * (self.total_shape + 4) / self.least, huge**0.9)[None]
        ratio = jnp.minimum(fastest / rates, huge)
        relevance = ratio / (1 + ratio)
        gap = _resolved_gap(state)
        distance = jnp.maximum(rates - state.lowest[None], 0) + gap[None]
        middle = (jnp.maximum(summary.middle - state.lowest, 0) + gap)[None]
        level = log_of_positive(jnp.clip(distance / middle, 1 / huge, huge))
        pole = relevance / (level * level + (np.pi / 2) ** 2)
        counted = relevance * exp(jnp.minimum(summary.lowest[None] - rates, 0) / gap[None])
        rounding = 4 * eps * relevance * (1 + rates / distance)
        values = [2 * pole, pole * level, relevance * level, log1p(ratio) + log_shifts]
        return TestFunctions(values, relevance, counted, rounding)

    def assess(
        self, state: _LawState, summary: PanelSummary, size: Array, share: Array, least: Array
    ) -> Assessment[_LawState]:
        """The floor is the weight near the lowest rate, times e^d for a panel that is d gaps
        faster, and at most 1."""
        tiny = float(jnp.finfo(size.dtype).tiny)
        gap = _resolved_gap(state)
        discount = exp((state.lowest - summary.lowest) / gap)
        floor = (state.weight + tiny) * exp((summary.lowest_with_missed - state.lowest) / gap)
        floor = jnp.minimum(floor, 1)
        # An error that is small beside the whole panel may still swamp its slow end.
        coarseness = (
            by_precision(size.dtype, *_MIN_SLOW_SHARE) * jnp.minimum(size, 1) / (share + floor)
        )
        # Earlier trials saw rates below any at these nodes, and this panel holds some of them.
        unresolved = summary.rate_vanishes & (summary.lowest > state.lowest + gap)
        unresolved &= summary.mass > float(jnp.finfo(size.dtype).eps) * state.weight + tiny
        coarseness = jnp.where(unresolved, jnp.maximum(coarseness, 2), coarseness)
        accepted = state._replace(
            weight=state.weight + share * discount,
            accepted_mean=state.accepted_mean + summary.mean,
            accepted_lowest=jnp.minimum(state.accepted_lowest, summary.lowest),
        )
        return Assessment(
            floor,
            coarseness,
            accepted,
            state._replace(weight=_max_if_finite(state.weight, least * discount)),
        )


def _resolved_gap(state: _LawState) -> Array:
    """The gap, widened by 16 roundings of the lowest rate: closer rates cannot be told apart."""
    return state.gap + 16 * float(jnp.finfo(state.gap.dtype).eps) * state.lowest


def _max_if_finite(known: Array, estimate: Array) -> Array:
    """An estimate from a failed panel may be NaN or infinite, and then says nothing."""
    return jnp.where((estimate > known) & (estimate < np.inf), estimate, known)
