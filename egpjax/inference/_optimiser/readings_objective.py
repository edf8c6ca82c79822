"""The likelihood of readings as the optimiser needs it, with its Fisher information."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._loops.compiling import compiled, is_small
from ..._loops.tuning import tuning
from ..._math.elementary import log
from ..._math.polynomials import by_precision
from .._likelihood.formula import Exposure, log_likelihood
from .._likelihood.rows import Rows
from .objective import Geometry, State
from .parameters import Layout, Parameters

_LATTICE_ERROR = 2e-5
"""In the log-likelihood of one reading with gauge errors."""
_NETWORK_SIZE, _NETWORK_TOLERANCE = 8, 0.03
"""A user's curve with more parameters than this is taken for a network. Within this tolerance of
its maximum it only creeps towards the noise, for no gain worth having."""
_LOG_LIMIT = 30
"""Logarithms are clipped to this size, so that a wild point still has a finite geometry."""


@dataclasses.dataclass(frozen=True, eq=False)
class ReadingsObjective:
    """Minus the log-likelihood of readings, and its gradient, for a batch of points.

    Attributes:
        rows: padded, and on the device.
        count: how many increments count.
        units: how many there are, without padding.
        overparameterised: whether a curve is the user's, which the data may not settle.
        exact: whether the contour method takes the increments that are too long for the series.
        changes: other readings for the same rows, one set for each point of a batch.
        on_call: is told of each evaluation, for a progress bar.
    """

    parameters: Parameters
    rows: Rows
    dtype: np.dtype
    count: int
    units: int
    overparameterised: bool
    exact: bool = False
    changes: Array | None = None
    on_call: Callable[[int], object] = lambda _: None

    @classmethod
    def of(cls, parameters: Parameters, rows: Rows, dtype: np.dtype) -> "ReadingsObjective":
        count = int(rows.increments.counted.sum())
        on_device = jax.device_put(_bucketed(rows).cast(dtype))
        return cls(parameters, on_device, dtype, count, rows.units, parameters.has_user_curve)

    def exactly(self) -> "ReadingsObjective":
        return dataclasses.replace(self, exact=True)

    @property
    def tolerance(self) -> float:
        if self.overparameterised and self.parameters.free.sum() > _NETWORK_SIZE:
            return _NETWORK_TOLERANCE
        return by_precision(self.dtype, 1e-4, 1e-6 if self._has_errors else 1e-11)

    @property
    def relative_error(self) -> float:
        return max(16 * float(np.finfo(self.dtype).eps), _LATTICE_ERROR * self._has_errors)

    @property
    def terms(self) -> float:
        """As in `Geometry`: each increment's log-density is a sum of a few terms near 1."""
        return 4 * self.count

    @property
    def _has_errors(self) -> bool:
        return "noise" in self.parameters.names or "resolution" in self.parameters.names

    def __call__(self, points: np.ndarray) -> State:
        with np.errstate(all="ignore"):
            values = self.parameters.values_at(points).astype(self.dtype)
        compute = _one if self.changes is None else _many
        found = np.asarray(
            compute(values, self.rows, self.changes, self.parameters.layout, self.exact)
        )
        self.on_call(1)
        approximate = (found[:, 1] != 0) & (not self.exact)
        return State.of(self.parameters, points, found[:, 0], found[:, 2:], approximate)

    def sensitivity(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log shape and log rate of each increment, and their derivatives on a last axis."""
        parameters = self.parameters
        values = parameters.values_at(point)
        # One direction for every number, so that the program does not depend on which are free.
        lengths = np.zeros(len(values))
        lengths[parameters.free] = parameters.jacobian(values)
        directions = np.diag(lengths)
        with np.errstate(over="ignore"):
            arrays = (values.astype(self.dtype), directions.astype(self.dtype))
        logs, slopes = map(np.asarray, _sensitivity(*arrays, self.rows, parameters.layout))
        kept = np.asarray(self.rows.increments.counted)
        return logs[:, kept].astype(float), np.nan_to_num(
            slopes[:, kept][..., parameters.free].astype(float), posinf=0, neginf=0
        )

    def geometry(self, point: np.ndarray, held: np.ndarray | bool = False) -> Geometry:
        """From the Fisher information of gamma increments with the same shape a and rate b.

        That of one increment is a (d log a − d log b)² + a (a ψ′(a) − 1) (d log a)². The first term
        comes from its mean and the second from its scatter, where a (a ψ′(a) − 1) is near
        1/2 + 1/(2 + 2a). The basis comes from the singular values of the stacked square roots,
        which keeps the digits that forming the information would lose.
        """
        (log_shape, log_rate), (by_shape, by_rate) = self.sensitivity(point)
        named = dict(zip(self.parameters.names, self.parameters.values_at(point), strict=True))
        names = np.array(self.parameters.free_names)
        shape = np.exp(np.nan_to_num(log_shape).clip(-_LOG_LIMIT, _LOG_LIMIT))[:, None]
        mean = np.sqrt(shape) * (by_shape - by_rate)
        scatter = np.sqrt(0.5 + 0.5 / (1 + shape)) * by_shape
        # The information in the spread and the noise, which change neither a nor b.
        direct = np.where(names == "spread", self.units, 0)
        if "noise" in named:
            # Even a noise that is lost in the wear's scatter must not take long steps.
            direct = np.where(names == "noise", self.count / 32, direct)
            log_ratio = 2 * (np.log(named["noise"]) + log_rate) - log_shape
            scatter = _with_noise(scatter, np.nan_to_num(log_ratio), names == "noise")
        if "spread" in named:
            mean = self._with_spread(mean, np.sqrt(shape), named["spread"])
        # A network's weights have directions that change nothing until they are gone far along.
        sizes = np.maximum(np.where(self.parameters.in_logs, 1, np.abs(point)), 1)
        damping = self.overparameterised / sizes
        root = np.vstack([mean, scatter, np.diag(np.sqrt(direct) + 2 * damping)])
        basis, flat = _inverse_root(np.where(held, 0, root), held, self.dtype)
        metric = (by_shape.T @ by_shape + by_rate.T @ by_rate) / self.count
        return Geometry(basis, metric + np.diag((direct > 0) + damping**2), flat, self.terms)

    def _with_spread(self, mean: np.ndarray, root_shape: np.ndarray, spread: float) -> np.ndarray:
        """The rows of the information's root that come from the means, when units differ.

        What a unit's increments have in common then says less, by 1 + spread² × its total shape.
        """
        unit = np.asarray(self.rows.increments.unit)[np.asarray(self.rows.increments.counted)]
        sums = np.zeros((self.units, 1 + mean.shape[1]))
        np.add.at(sums, unit, root_shape * np.hstack([root_shape, mean]))
        total, common = sums[unit, :1], sums[unit, 1:]
        return mean - (1 - 1 / np.sqrt(1 + total * spread**2)) * root_shape * common / total


def _inverse_root(
    root: np.ndarray, held: np.ndarray | bool, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """B with BᵀRᵀRB = I for the `root` R, and the columns of B along which R is singular."""
    sizes = np.linalg.norm(root, axis=0)
    sizes = np.where(sizes > 0, sizes, np.where(held, np.inf, 1))
    _, singular, axes = np.linalg.svd(root / sizes, full_matrices=False)
    floor = by_precision(dtype, 1e-4, 1e-7)
    return axes.T / np.maximum(singular, floor) / sizes[:, None], singular < floor


def _with_noise(scatter: np.ndarray, log_ratio: np.ndarray, is_noise: np.ndarray) -> np.ndarray:
    """The rows of the information's root that come from the increments' scatter, given the
    logarithm of the noise's variance over theirs.

    At frequency ω the increments have the spectrum v + σ² (2 − 2 cos ω), and the information is
    half the mean square of its logarithm's derivative (Whittle 1953). Three frequencies do.
    """
    gains = 2 - 2 * np.cos(np.pi * np.array([1, 3, 5]) / 6)
    ratio = np.exp(log_ratio.clip(-_LOG_LIMIT, _LOG_LIMIT))
    wear = 1 / (1 + gains[:, None, None] * ratio[:, None])
    rows = wear * scatter - np.sqrt(2) * (1 - wear) * is_noise
    return rows.reshape(-1, len(is_noise)) / np.sqrt(len(gains))


def _bucketed(rows: Rows) -> Rows:
    """Padded to one of a few sizes, so that similar data sets share a compilation."""

    def room(count: int, least: int) -> int:
        size = least
        while size < count:
            size *= 4 if size < 2048 else 2
        return size

    size = room(len(rows.free), 512)
    grids = [(depth, 3 * size // (2 * depth)) for depth in (1024, 128, 16) if 32 * depth <= size]
    return rows.padded(size, room(rows.units, 128), longest=64).grouped(grids)


def _value_and_gradient(values: Array, rows: Rows, layout: Layout, exact: bool) -> Array:
    """The value, whether it is approximate, and the gradient, in one vector for one transfer."""

    def value(values: Array) -> tuple[Array, Array]:
        return log_likelihood(layout.build(values)._cast()[0], rows, exact)

    (total, approximate), gradient = jax.value_and_grad(value, has_aux=True)(values)
    return jnp.concatenate([jnp.stack([total, approximate.astype(total.dtype)]), gradient])


@compiled("layout", "exact")
def _one(values: Array, rows: Rows, changes: None, layout: Layout, exact: bool) -> Array:
    return _value_and_gradient(values[0], rows, layout, exact)[None]


@compiled("layout", "exact")
def _many(values: Array, rows: Rows, changes: Array, layout: Layout, exact: bool) -> Array:
    def of_replicate(values: Array, change: Array) -> Array:
        return _value_and_gradient(values, rows.with_change(change), layout, exact)

    if not layout.build(values[0])._cast()[0].has_errors():
        return jax.vmap(of_replicate)(values, changes)
    together = min(max(tuning().filter_lanes // changes.shape[1], 1), len(values))
    return jax.lax.map(lambda row: of_replicate(*row), (values, changes), batch_size=together)


@compiled("layout", quick=lambda values, directions, rows, layout: is_small(rows))
def _sensitivity(
    values: Array, directions: Array, rows: Rows, layout: Layout
) -> tuple[Array, Array]:
    def logs(values: Array) -> Array:
        exposure = Exposure.of(layout.build(values)._cast()[0], rows)
        return log(jnp.stack([exposure.shape, exposure.rate]))

    return jax.vmap(lambda d: jax.jvp(logs, (values,), (d,)), out_axes=(None, 2))(directions)
