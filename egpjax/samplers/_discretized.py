"""Paths of the process whose rate is made piecewise constant."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, is_concrete, pytree, static
from .._loops.compiling import compiled
from .._math.elementary import log
from .._shell.checks import require_nonnegative, require_positive
from ..curves._model import Model
from ..inversion._partition import Partition, cells_to_allow, partition
from ..random._gamma import draw_scaled_gamma
from ..random._stream import Stream
from ._cells import faults, interval_of, jump_cells, sum_cells
from ._sampler import Sampler

if TYPE_CHECKING:
    from ..process import ExtendedGammaProcess, Increment

_SIDES = {"mean": "rate", "lower": "lower_rate", "upper": "upper_rate"}


class ErrorBounds(NamedTuple):
    """Bounds on E|D| and Var D, where D is the true process less the discretized one."""

    mean_absolute: Array
    var: Array


@pytree
class DiscretizedRate(Sampler):
    """The DRF method of Al Masry, Mercier and Verdier (2017): one gamma draw a cell, on cells in
    which 1/b changes by at most `eps`.

    A draw is differentiated through its quantile under the exact law, so its derivative errs as
    much as it does. That of a short cell's own gamma draw would come from a few rare paths.

    Args:
        eps: the largest change of 1/b within a cell.
        side: "mean" uses the mean of 1/b in each cell. "lower" and "upper" use its extremes, and
            from one key their paths enclose the mean's. Where b(0) = 0 the upper path is infinite.
        average: "shape" averages 1/b against da, which keeps the mean exact at the cells' ends;
            "time" averages it against ds, as the paper does.
        max_cells: the bound on the number of cells. By default it is as needed, up to 2²⁰, or
            4,096 when the model is traced.

    >>> process = egp.ExtendedGammaProcess(1.0, lambda t: (t + 1) ** 2)
    >>> int(egp.samplers.DiscretizedRate(0.035).partition(process, 1.0).count)
    22
    """

    eps: ArrayLike
    side: Literal["mean", "lower", "upper"] = static(default="mean")
    average: Literal["shape", "time"] = static(default="shape")
    max_cells: int | None = static(default=None)

    def partition(self, process: "ExtendedGammaProcess", horizon: ArrayLike) -> Partition:
        """The cells on (0, horizon] and their rates. Unless traced, the empty cells are cut off."""
        model, method, edges = process._cast(self, [0, horizon])
        require_nonnegative("horizon", edges)
        cells = _partition(method._ready(model, edges), model, edges)
        if not is_concrete(cells):
            return cells
        count = int(cells.count)
        if np.isnan(cells.rate[:count]).any():
            model.explain(*edges)
            raise ValueError(self._failure(model, edges))
        rate, lower, upper = (x[:count] for x in cells[1:4])
        return Partition(cells.edges[: count + 1], rate, lower, upper, cells.count)

    def error_bounds(self, law: "Increment") -> ErrorBounds:
        """Proposition 4 for a marginal or an increment: eps A and eps² A, for a total shape A.

        They need 1/b within eps of its stand-in, which holds if b is monotone between breaks. A
        cell in which b turns can span 2 eps, so double eps there. They fail where b(0) = 0.
        """
        total = law.total_shape()
        (eps,) = as_floats(self.eps, dtype=total.dtype)
        require_positive("eps", eps)
        return ErrorBounds(eps * total, eps**2 * total)

    def _ready(self, model: Model, edges: Array) -> Self:
        if self.side not in _SIDES:
            raise ValueError(f"side must be one of {tuple(_SIDES)}, got {self.side!r}.")
        settings: Any = (self.eps, self.average, self.max_cells)
        return dataclasses.replace(
            self, max_cells=cells_to_allow(model, edges[0], edges[-1], *settings)
        )

    def _failure(self, model: Model, edges: Array) -> str:
        kinks = "" if model.is_analytic() else " If the rate jumps, list those times in `breaks`."
        return (
            f"The mean of 1/rate against {'da' if self.average == 'shape' else 'dt'} over a cell "
            f"is infinite or cannot be resolved. Use samplers.Exact(), which needs no mean.{kinks}"
        )

    def _draw(self, model: Model, stream: Stream, edges: Array) -> Array:
        """Cut the cells at the path's times, and add a gamma draw for each piece."""
        cells = _partition(self, model, edges)
        cuts = jnp.sort(jnp.concatenate([edges, cells.edges[1:-1]]))
        lower, upper = cuts[:-1], cuts[1:]
        rates = getattr(cells, _SIDES[self.side])[interval_of(cells.edges, upper)]
        columns = [model.growth(lower, upper), log(rates), interval_of(edges, upper)]
        count = len(edges) - 2 + cells.count
        if model.may_jump():
            jumps = jump_cells(model, edges)
            columns = [jnp.concatenate(pair) for pair in zip(jumps, columns, strict=True)]
            count += len(jumps[0])
        masses, log_rates, owners = columns
        log_scales = jnp.where(masses == 0, 0, -log_rates)

        def draw(stream: Stream, cell: tuple[Array, Array]) -> Array:
            return jnp.where(cell[1] == np.inf, np.inf, draw_scaled_gamma(stream, *cell))

        def describe(index: Array) -> tuple[Any, Array]:
            return (masses[index], log_scales[index]), owners[index]

        totals = sum_cells(draw, describe, count, stream, edges, most=len(masses))
        return totals + (faults(model, edges) + 0 * cells.edges[0])[:, None]


@compiled()
def _partition(method: DiscretizedRate, model: Model, edges: Array) -> Partition:
    settings: Any = (method.eps, method.average, method.max_cells)
    return partition(model, edges[0], edges[-1], *settings)
