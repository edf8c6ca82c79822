"""The log-likelihood as a function of a point, and the geometry in which it is nearly round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import libm
from .._numerics.compiling import compiled, is_small
from .._numerics.polynomials import by_precision
from .._numerics.tuning import tuning
from ._likelihood import Exposure, Rows, log_likelihood
from ._parameters import Layout, Parameters


class Geometry(NamedTuple):
    """`frame` has columns about a standard error long, and orthogonal in the Fisher information.
    `reach` is a quadratic form: the mean square by which a step changes log shape and log rate.
    Columns that are `flat` change the model too little to tell."""

    frame: np.ndarray
    reach: np.ndarray
    flat: np.ndarray


class Objective:
    """Minus the log-likelihood and its gradient, for a batch of points.

    It starts without the contour method, which is slow to compile and seldom needed near a fit.
    """

    def __init__(self, parameters: Parameters, rows: Rows, dtype: np.dtype) -> None:
        self.lenient = parameters.has_own_curve
        self.parameters, self.dtype = parameters, dtype
        self.count = int(rows.increments.counted.sum())
        self.units = rows.units
        self.rows = jax.device_put(_bucketed(rows).cast(dtype))
        self.changes: Array | None = None
        """Other readings for the same rows, one set for each point of a batch."""
        self._last: tuple[Any, Any] = None, None
        self.exact = False
        self.approximated = False
        self.on_call: Callable[[int], object] = lambda _: None
        smooth = not {"noise", "resolution"} & set(parameters.names)
        self.tolerance = by_precision(dtype, 1e-4, 1e-11 if smooth else 1e-6)
        if self.lenient and parameters.free.sum() > 8:
            # Past this a network only creeps towards the noise, for no gain worth having.
            self.tolerance = 0.03
        self._noise = max(16 * float(np.finfo(dtype).eps), 0 if smooth else 2e-5)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.parameters.values_at(points)
        compute = _one if self.changes is None else _many
        with np.errstate(all="ignore"):
            cast = values.astype(self.dtype)
        # Each phase of a search starts where the one before ended.
        call = (cast.tobytes(), self.exact)
        if call != self._last[0] or self.changes is not None:
            found = compute(cast, self.rows, self.changes, self.parameters.layout, self.exact)
            self._last = call, np.asarray(found)
            self.on_call(1)
        results = self._last[1]
        self.approximated |= bool(results[:, 1].any())
        return as_cost(self.parameters, values, results[:, 0], results[:, 2:])

    def noise(self, value: np.ndarray) -> np.ndarray:
        """How far apart two values may be through rounding and quadrature alone."""
        return self._noise * (np.abs(value) + 4 * self.count)

    def sensitivity(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log shape and log rate of each increment, and their derivatives on a last axis."""
        parameters = self.parameters
        values = parameters.values_at(point)
        # One direction for every number, so that the program does not depend on which are free.
        lengths = np.zeros(len(values))
        lengths[parameters.free] = parameters.stretch(values)
        directions = np.diag(lengths)
        with np.errstate(over="ignore"):
            arrays = (values.astype(self.dtype), directions.astype(self.dtype))
        logs, slopes = map(np.asarray, _sensitivity(*arrays, self.rows, parameters.layout))
        kept = np.asarray(self.rows.increments.counted)
        return logs[:, kept].astype(float), np.nan_to_num(
            slopes[:, kept][..., parameters.free].astype(float), posinf=0, neginf=0
        )

    def geometry(self, point: np.ndarray, held: Any = False) -> Geometry:
        """From the information that gamma increments of the same shape and rate would hold.
        The frame does not move the coordinates that are `held`."""
        (log_shape, log_rate), (by_shape, by_rate) = self.sensitivity(point)
        named = dict(zip(self.parameters.names, self.parameters.values_at(point), strict=True))
        names = np.array(self.parameters.free_names)
        shape = np.exp(np.nan_to_num(log_shape).clip(-30, 30))[:, None]
        own = np.where(names == "spread", self.units, 0)
        scatter = np.sqrt(0.5 + 0.5 / (1 + shape)) * by_shape
        if "noise" in named:
            # Even a noise that is lost in the wear's scatter must not take long steps.
            own = np.where(names == "noise", self.count / 32, own)
            log_ratio = 2 * (np.log(named["noise"]) + log_rate) - log_shape
            scatter = _with_noise(scatter, np.nan_to_num(log_ratio), names == "noise")
        mean = np.sqrt(shape) * (by_shape - by_rate)
        if "spread" in named:
            mean = self._discounted(mean, np.sqrt(shape), named["spread"])
        # A network's weights have directions that change nothing until they are gone far along.
        damping = self.lenient / np.maximum(np.where(self.parameters.in_logs, 1, np.abs(point)), 1)
        diagonal = np.diag(np.sqrt(own) + 2 * damping)
        root = np.vstack([mean, scatter, diagonal])
        root = np.where(held, 0, root)
        sizes = np.linalg.norm(root, axis=0)
        sizes = np.where(sizes > 0, sizes, np.where(held, np.inf, 1))
        _, singular, axes = np.linalg.svd(root / sizes, full_matrices=False)
        floor = by_precision(self.dtype, 1e-4, 1e-7)
        reach = (by_shape.T @ by_shape + by_rate.T @ by_rate) / self.count + np.diag(
            (own > 0) + damping**2
        )
        return Geometry(
            axes.T / np.maximum(singular, floor) / sizes[:, None], reach, singular < floor
        )

    def _discounted(self, mean: np.ndarray, root_shape: np.ndarray, spread: float) -> np.ndarray:
        """What a unit's increments have in common says little when units differ."""
        unit = np.asarray(self.rows.increments.unit)[np.asarray(self.rows.increments.counted)]
        sums = np.zeros((self.units, 1 + mean.shape[1]))
        np.add.at(sums, unit, root_shape * np.hstack([root_shape, mean]))
        total, common = sums[unit, :1], sums[unit, 1:]
        return mean - (1 - 1 / np.sqrt(1 + total * spread**2)) * root_shape * common / total


def _with_noise(scatter: np.ndarray, log_ratio: np.ndarray, is_noise: np.ndarray) -> np.ndarray:
    """The rows of the information's root that come from the increments' scatter, given the
    logarithm of the noise's variance over theirs.

    At frequency ω the increments have the spectrum v + σ² (2 − 2 cos ω), and the information is
    half the mean square of its logarithm's derivative (Whittle 1953). Three frequencies do.
    """
    gains = 2 - 2 * np.cos(np.pi * np.array([1, 3, 5]) / 6)
    wear = 1 / (1 + gains[:, None, None] * np.exp(log_ratio.clip(-30, 30))[:, None])
    rows = wear * scatter - np.sqrt(2) * (1 - wear) * is_noise
    return rows.reshape(-1, len(is_noise)) / np.sqrt(len(gains))


def as_cost(
    parameters: Parameters, values: np.ndarray, log_likelihood: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What is minimised, and its gradient in the point. It is inf where either is not finite."""
    with np.errstate(all="ignore"):
        gradient = gradient[:, parameters.free] * parameters.stretch(values)
    usable = np.isfinite(log_likelihood) & np.isfinite(gradient).all(1)
    cost = np.where(usable, -log_likelihood.astype(float), np.inf)
    return cost, np.where(usable[:, None], -gradient, 0)


def _bucketed(rows: Rows) -> Rows:
    def room(count: int, least: int) -> int:
        size = least
        while size < count:
            size *= 4 if size < 2048 else 2
        return size

    return rows.padded(room(len(rows.free), 512), room(rows.units, 128), longest=64)


def _value_and_gradient(values: Array, rows: Rows, layout: Layout, exact: bool) -> Array:
    """The value, whether it is approximate, and the gradient, in one vector for one transfer."""

    def value(values: Array) -> tuple[Array, Array]:
        return log_likelihood(layout.build(values)._cast()[0], rows, exact)

    (total, approximate), gradient = jax.value_and_grad(value, has_aux=True)(values)
    return jnp.concatenate([jnp.stack([total, approximate.astype(total.dtype)]), gradient])


@compiled("layout", "exact")
def _one(values: Array, rows: Rows, changes: None, layout: Layout, exact: bool) -> Any:
    return _value_and_gradient(values[0], rows, layout, exact)[None]


@compiled("layout", "exact")
def _many(values: Array, rows: Rows, changes: Array, layout: Layout, exact: bool) -> Any:
    def of_replicate(values: Array, change: Array) -> Any:
        return _value_and_gradient(values, rows.with_change(change), layout, exact)

    if not layout.build(values[0])._cast()[0].has_errors():
        return jax.vmap(of_replicate)(values, changes)
    together = min(max(tuning().filter_lanes // changes.shape[1], 1), len(values))
    return jax.lax.map(lambda row: of_replicate(*row), (values, changes), batch_size=together)


@compiled("layout", quick=lambda values, directions, rows, layout: is_small(rows))
def _sensitivity(values: Array, directions: Array, rows: Rows, layout: Layout) -> Any:
    def logs(values: Array) -> Array:
        exposure = Exposure.of(layout.build(values)._cast()[0], rows)
        return libm.log(jnp.stack([exposure.shape, exposure.rate]))

    return jax.vmap(lambda d: jax.jvp(logs, (values,), (d,)), out_axes=(None, 2))(directions)
