"""The default method: inversion of the Laplace transform along a contour."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .._numerics.checks import require_size
from .._numerics.law import LogValues
from .._numerics.trees import pytree, static
from ._kernel import invert
from ._sources import Source, Span, at_points
from ._time_rule import SPARE_PANELS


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
        panels: how many times the interval may be split to follow the rate. A rate that
            oscillates about five times or more within one increment needs more than the default.

    >>> law = egp.GammaSum([1.0, 1.0], [1.0, 2.0])
    >>> round(float(law.cdf(1.0, method=egp.inversion.Contour())), 4)
    0.3996
    """

    panels: int = static(default=SPARE_PANELS)

    def _ready(self, source: Source) -> "Contour":
        require_size("panels", self.panels)
        return self

    def _pdf_and_cdf(self, source: Source, x: Array) -> tuple[Array, Array]:
        if isinstance(source, Span):
            source = dataclasses.replace(source, spare=self.panels)
        values = log_values(source, x)
        return jnp.exp(values.pdf), jnp.exp(values.cdf)


def log_values(source: Source, x: Array) -> LogValues:
    return at_points(
        lambda laws, *ends: laws.atoms_for_law(*ends), invert, source, x, interpolate=True
    )
