"""The default method: inversion of the Laplace transform along a contour."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays.trees import is_eager, pytree, static
from .._arrays.types import LogValues
from .._loops.blocks import batch_size
from .._loops.compiling import compiled
from .._loops.loops import Mode
from .._loops.stages import padded_length, taken
from .._loops.tuning import tuning
from .._math.elementary import exp, log
from .._math.interpolant import interpolated, pays
from .._math.partials import with_partials
from .._shell.checks import require_size
from ..curves._model import PANELS
from ._atoms import Units, huge_rate, usable_rates
from ._gamma_law import gamma_inverse
from ._kernel import invert
from ._saddle import far_above
from ._sources import Source, Span, each_law
from ._sums import Inverse

_LONGEST_STAGE = 2**16
"""The cheap stages around the kernel take longer blocks than it does, to spare Python's time."""


class Method:
    """A way to compute the density and the cdf of an increment or a gamma sum."""

    def _ready(self, source: Source) -> "Method":
        """Check the settings, and fill in those that a concrete source decides."""
        return self

    def _pdf_and_cdf(self, source: Source, x: Array) -> tuple[Array, Array]:
        """Compiled, for 0 ≤ x < ∞."""
        raise NotImplementedError


@pytree
class Contour(Method):
    """The Bromwich integral along a contour through its saddle point.

    It is accurate to working precision, relatively so in both tails, and is the default.

    Args:
        panels: as for `ExtendedGammaProcess`, in place of the process's own for this call.

    >>> law = egp.GammaSum([1.0, 1.0], [1.0, 2.0])
    >>> round(float(law.cdf(1.0, method=egp.inversion.Contour())), 4)
    0.3996
    """

    panels: int = static(default=PANELS)

    def _ready(self, source: Source) -> "Contour":
        require_size("panels", self.panels)
        return self

    def _pdf_and_cdf(self, source: Source, x: Array) -> tuple[Array, Array]:
        if isinstance(source, Span):
            source = dataclasses.replace(source, model=source.model.with_panels(self.panels))
        values = log_values(source, x)
        return exp(values.pdf), exp(values.cdf)


def block_lengths(size: int) -> tuple[int, int]:
    """How many of `size` points to take at a time, outside `jit` and inside it."""
    most = tuning().contour_block
    return padded_length(size, tuning().least_block, max(most, _LONGEST_STAGE)), most


def log_values(source: Source, x: Array) -> LogValues:
    """Staged. Where each law has many points, they come from an interpolant."""
    if not pays(source.batch_shape, x):
        return at_each(source, x)
    shared, columns = source.split(source.batch_shape)

    def at(law: Array, x: Array) -> LogValues:
        return at_each(shared.joined(taken(columns, law)), x)

    return interpolated(at, source.batch_shape, x)


def inverse(span: Span, x: Array, time: Array) -> Inverse:
    """Staged. With the sensitivity to an atom that has the rate at this `time`."""
    return each_law(_invert_block, span, x, time)


def at_each(source: Source, x: Array) -> LogValues:
    """Staged. A contour integral for each point."""
    # Outside jit, a time that stands for no atom lets increments use the program that lifetimes do.
    shares_program = isinstance(source, Span) and is_eager(source, x)
    time = [np.asarray(-1, x.dtype)] if shares_program else []
    return LogValues(*each_law(_invert_block, source, x, *time)[:3])


@compiled(quick=lambda _, columns: batch_size(columns) <= tuning().least_block, level=1)
def _invert_block(shared: Source, columns: Any) -> Inverse:
    """The one costly compilation, which increments and lifetimes share."""
    if isinstance(shared, Span) and shared.model.is_gamma():
        return gamma_inverse(shared.joined(columns[0]), columns[1][0])
    return _invert_laws(shared, columns)


@with_partials
def _invert_laws(shared: Source, columns: Any, mode: Mode) -> Inverse:
    laws, (x, *time) = shared.joined(columns[0]), columns[1]
    point = lax.stop_gradient(x)
    atoms = laws.atoms_for_law(point, point, mode)
    if not time:
        return invert(atoms, x)
    assert isinstance(laws, Span)
    return invert(atoms, x, *_further_atom(laws, time[0], Units.near(point)))


def _further_atom(span: Span, time: Array, units: Units) -> tuple[Array, Array]:
    """Its rate, within the range in which the kernel can follow it, and the logarithm of that over
    its true rate."""
    wanted, fastest = time >= 0, far_above(span.rough_shape(), 0.7) / 8
    time = jnp.where(wanted, time, 1)
    rate, log_shift = (row[0] for row in span.rates_at(time[None], units))
    excess = log(fastest) - span.model.log_rate_at(time) - log(units.factor)
    rate, log_shift = (
        jnp.where(rate > fastest, fastest, rate),
        jnp.where(rate > fastest, excess, log_shift),
    )
    return jnp.where(wanted, usable_rates(rate), huge_rate(time.dtype)), jnp.where(
        wanted, log_shift, 0
    )
