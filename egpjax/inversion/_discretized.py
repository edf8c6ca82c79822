"""The law of a process with a piecewise-constant rate, and the bounds it gives on the true one."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.trees import is_concrete, pytree, static
from .._loops.blocks import block_for, map_rows
from .._loops.compiling import compiled
from .._loops.loops import Mode
from .._math.elementary import exp
from .._math.polynomials import by_precision
from .._shell.checks import require
from ._atoms import Atoms, huge_rate
from ._contour import Method
from ._fourier import fourier_integrals, truncation_bound
from ._kernel import invert
from ._partition import WALK_BYTES, Partition, cells_to_allow, partition
from ._sources import Source, Span, at_points

if TYPE_CHECKING:
    from ..process import GammaSum, Increment

_GROUP = 64
_WIDTH_ROUNDS = 4


@pytree
class DiscretizedRate(Method):
    """The DRFI method of Al Masry, Mercier and Verdier (2017).

    The rate is made piecewise constant, with 1/b within `eps` of the true one. The gamma sum that
    results is inverted by the Fourier integrals for its density and its cdf, cut off at `cutoff`.

    Args:
        eps: the largest change of 1/b within a cell. A gamma sum has nothing to discretize.
        cutoff: the upper limit K of the integrals. K (x + mean) may reach about 3e5.
        average: "shape" averages 1/b against da, which keeps the mean exact; "time" averages it
            against ds, as the paper does.
        max_cells: the bound on the number of cells. By default it is as needed, up to 2²⁰, or
            4,096 when the model is traced.

    >>> law = egp.ExtendedGammaProcess(1.0, lambda t: (t + 1) ** 2).marginal(2.0)
    >>> round(float(law.cdf(0.95, method=egp.inversion.DiscretizedRate(0.01, 200))), 3)
    0.782
    """

    eps: ArrayLike
    cutoff: ArrayLike
    average: Literal["shape", "time"] = static(default="shape")
    max_cells: int | None = static(default=None)

    def truncation_bound(self, law: "Increment | GammaSum") -> Array:
        """The bound (34) on what the cutoff changes in the cdf of `law`, at any x."""
        law, method = law._cast(self)
        law._check()
        return _truncation_bound(method._ready(law._source()), law._source())

    def _ready(self, source: Source) -> "DiscretizedRate":
        require("cutoff", self.cutoff, lambda cutoff: cutoff > 0, "positive")
        if not isinstance(source, Span):
            require("eps", self.eps, lambda eps: eps > 0, "positive")
            return self
        settings = (self.eps, self.average, self.max_cells)
        cells = cells_to_allow(source.model, source.start, source.stop, *settings)  # type: ignore[arg-type]
        return dataclasses.replace(self, max_cells=cells)

    def _pdf_and_cdf(self, source: Source, x: Array) -> tuple[Array, Array]:
        def evaluate(method: DiscretizedRate, atoms: Atoms, x: Array) -> tuple[Array, Array]:
            return fourier_integrals(atoms, x, jnp.asarray(method.cutoff))[:2]

        return self._at_points(DiscretizedRate._mean_atoms, evaluate, source, x)

    def _at_points(self, prepare: Any, evaluate: Any, source: Source, x: Array) -> Any:
        if math.prod(source.batch_shape) == 1:
            block = block_for(512, 2**13)
        else:
            block = block_for(max(1, 2**16 // (self.max_cells or 128)), self._bytes_a_law())
        return at_points(prepare, evaluate, self, source, x, block)

    def _bytes_a_law(self) -> int:
        """Mostly for the rules in time that give each cell its mean."""
        return WALK_BYTES + 2**14 * (self.max_cells or 0)

    def _mean_atoms(self, laws: Source, least: Array, greatest: Array, mode: Mode) -> Atoms:
        if not isinstance(laws, Span):
            return laws.atoms_for_law(least, greatest, mode)
        cells, masses = self._cells(laws)
        return _atoms(laws, masses, cells.rate, cells.count, mode)

    def _cells(self, laws: Span) -> tuple[Partition, Array]:
        """The partition of each law, and the shape's growth in each cell, with the laws first."""

        def of_law(ends: tuple[Array, Array]) -> tuple[Partition, Array]:
            settings: Any = (self.eps, self.average, self.max_cells)
            cells = partition(laws.model, *ends, *settings)
            return cells, laws.model.growth(cells.edges[:-1], cells.edges[1:])

        stop, stretch = laws.stretched()
        cells, masses = map_rows(of_law, (laws.start, stop), self._bytes_a_law())
        return cells, masses * stretch[:, None]


def _atoms(laws: Span, masses: Array, rates: Array, count: Array, mode: Mode) -> Atoms:
    rates = jnp.minimum(jnp.where(masses == 0, np.inf, rates), huge_rate(rates.dtype))
    atoms = Atoms.of(masses.T, rates.T, mode, _GROUP, count)
    return (
        atoms.prepend(*laws.model.jumps_within(laws.start, laws.stop))
        if laws.model.may_jump()
        else atoms
    )


@compiled()
def _truncation_bound(method: DiscretizedRate, source: Source) -> Array:
    def evaluate(method: DiscretizedRate, atoms: Atoms, _: Array) -> Array:
        return truncation_bound(atoms, jnp.asarray(method.cutoff))

    one = jnp.ones((), jnp.result_type(method.cutoff))
    return method._at_points(DiscretizedRate._mean_atoms, evaluate, source, one)


def cdf_bounds(
    span: Span, x: Array, method: DiscretizedRate, by_contour: bool
) -> tuple[Array, Array]:
    """Theorem 1's enclosure. `by_contour` takes the cutoff to be infinite."""
    return _cdf_bounds(span, x, method._ready(span), by_contour)


def cdf_bounds_of_width(
    bounds_at: Callable[[Array], tuple[Array, Array]], eps: Array, width: Array
) -> tuple[Array, Array]:
    """Shrink `eps` until the bounds are close enough. Their gap is nearly proportional to it."""
    for _ in range(_WIDTH_ROUNDS):
        lower, upper = bounds_at(eps)
        reached = lax.stop_gradient(jnp.max(upper - lower, initial=0))
        if is_concrete(reached) and not reached > width:
            break
        eps = jnp.where(reached > width, 0.7 * eps * width / reached, eps)
    lower, upper = jnp.where(upper - lower <= width, jnp.stack([lower, upper]), np.nan)
    return lower, upper


@compiled("by_contour")
def _cdf_bounds(
    span: Span, x: Array, method: DiscretizedRate, by_contour: bool
) -> tuple[Array, Array]:
    """Bounds on the cdf, from the two processes with step rates that enclose the true one.

    Each is widened by the error of its own inversion (Al Masry, Mercier and Verdier
    2017).
    """

    def prepare(method: DiscretizedRate, laws: Any, _: Array, __: Array, mode: Mode) -> Any:
        cells, masses = method._cells(laws)
        # Where b(0) = 0 the upper process is infinite. Markov's inequality covers that cell.
        unbounded = cells.upper_rate == 0
        left_out = jnp.where(unbounded, masses / cells.rate, 0).sum(1)
        allowance = jnp.sqrt(left_out * jnp.where(masses > 0, masses / cells.rate, 0).sum(1))
        upper = _atoms(laws, jnp.where(unbounded, 0, masses), cells.upper_rate, cells.count, mode)
        lower = _atoms(laws, masses, cells.lower_rate, cells.count, mode)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), upper, lower)
        return both, allowance, left_out / jnp.where(left_out > 0, allowance, 1)

    def cdf_and_error(cutoff: Array, inputs: tuple[Atoms, Array]) -> tuple[Array, Array]:
        atoms, x = inputs
        point = jnp.clip(x, 0, huge_rate(x.dtype))
        if by_contour:
            cdf, error = exp(invert(atoms, point).cdf), jnp.zeros_like(x)
        else:
            _, cdf, error = fourier_integrals(atoms, jnp.where(x == np.inf, 0, point), cutoff)
            error += truncation_bound(atoms, cutoff)
        error += by_precision(x.dtype, 2e-6, 1e-11) * (2 + jnp.sqrt(atoms.sum(lambda w, _: w)))
        outside = (x < 0) | (x == np.inf)
        return jnp.where(outside, (x > 0) + 0 * cdf, cdf), jnp.where(outside, 0, error)

    def evaluate(method: DiscretizedRate, prepared: Any, x: Array) -> tuple[Array, Array]:
        both, allowance, risk = prepared
        sides = both, jnp.stack([x - allowance, x])
        cdf, error = lax.map(partial(cdf_and_error, jnp.asarray(method.cutoff)), sides)
        return jnp.clip(cdf[0] - error[0] - risk, 0, 1), jnp.clip(cdf[1] + error[1], 0, 1)

    return method._at_points(prepare, evaluate, span, x)
