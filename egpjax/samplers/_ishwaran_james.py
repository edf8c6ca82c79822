"""The finite-sum approximation of Ishwaran and James (2004)."""

from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._arrays.trees import pytree, static
from .._math.tables import count_below
from .._shell.checks import require_size
from ..curves._model import Model
from ..random._gamma import draw_scaled_gamma
from ..random._stream import Stream
from ._cells import faults, sum_cells
from ._continuation import continuation, log_rate_of_jump, origin_failure
from ._sampler import NOT_POSITIVE, Sampler

if TYPE_CHECKING:
    from ..process import ExtendedGammaProcess


@pytree
class IshwaranJames(Sampler):
    """X_t ≈ Σ G(a(T) / terms) / b(V) over V ≤ t, for `terms` times V distributed as da on (0, T].

    T is the last time sampled. The mean is exact, and the variance too large by `variance_excess`.

    >>> process = egp.ExtendedGammaProcess(2.0, lambda t: (t + 1) ** -2)
    >>> excess = egp.samplers.IshwaranJames(30).variance_excess(process, 2.0)
    >>> round(float(excess / process.marginal(2.0).var()), 3)
    0.03
    """

    terms: int = static()

    def variance_excess(
        self, process: "ExtendedGammaProcess", t: ArrayLike, horizon: ArrayLike | None = None
    ) -> Array:
        """(a(T) Var X_t − (E X_t)²) / terms, where T is `horizon`, by default t."""
        law = process.marginal(t)
        total = process.marginal(t if horizon is None else horizon).total_shape()
        return (total * law.var() - law.mean() ** 2) / require_size("terms", self.terms)

    def _ready(self, model: Model, edges: Array) -> Self:
        require_size("terms", self.terms)
        return self

    def _failure(self, model: Model, edges: Array) -> str:
        return origin_failure(model, edges) or NOT_POSITIVE

    def _draw(self, model: Model, stream: Stream, edges: Array) -> Array:
        values, origin = model.shape_at(edges), continuation(model, edges)
        fault = faults(model, edges).sum()
        total = jnp.maximum(values[-1] - values[0], 0) + fault

        def draw(stream: Stream, _: None) -> Any:
            when, size = stream.split(2)
            growth = total * when.uniform(edges.dtype)
            value = values[0] + growth
            time = model.event_time(value, edges[0], edges[-1])
            log_rate = log_rate_of_jump(model, origin, time, growth)
            jump = jnp.where(total == 0, 0, draw_scaled_gamma(size, total / self.terms, -log_rate))
            return jump if len(edges) == 2 else (jump, count_below(values[1:-1], value))

        def describe(index: Array) -> tuple[None, Array | None]:
            return None, jnp.zeros_like(index) if len(edges) == 2 else None

        return sum_cells(draw, describe, self.terms, stream, edges, most=self.terms) + fault
