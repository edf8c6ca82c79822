"""Jobs too large for one array or one device."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._arrays.trees import float_dtype, is_concrete
from ._arrays.types import PyTree
from ._progress import progress_bar
from ._shell.checks import refuse_nan, require_size
from .inference import DegradationModel, Inspections
from .inference._likelihood.degradation import with_gross_errors
from .inference._likelihood.formula import CastModel, checked_log_likelihood
from .inference._likelihood.rows import Rows
from .process import ExtendedGammaProcess
from .random._stream import ShardKey

__all__ = ["Summary", "log_likelihood", "sample", "summarize"]

Draw = Callable[[Array, tuple[int]], PyTree]
_NO_RESULT = "A draw is NaN. Call draw on a small batch by itself to see why."


class Summary(NamedTuple):
    """Statistics of each array that was drawn, over its first axis, in NumPy's 64-bit types.

    Each but `count` has the structure of what `draw` returns: an array, or a pytree of them.

    Attributes:
        count: how many draws there were.
        total: their sum. For truth values it is the exact number that were true.
        mean: their mean.
        var: their variance, with count − 1 as its denominator.
        standard_error: the standard error of the mean.
    """

    count: int  # type: ignore[assignment]
    total: PyTree
    mean: PyTree
    var: PyTree
    standard_error: PyTree


def summarize(
    draw: Draw,
    key: Array,
    count: int,
    *,
    block: int = 2**20,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Summary:
    """Means and counts over any number of draws, in the memory of one block.

    Args:
        draw: `draw(key, (n,))` returns an array, or a pytree of them, with n draws first.
        key: a PRNG key. Each block folds its index into it, so the draws depend on `block`.
        count: how many draws to make.
        block: how many to make at a time. Lower it if each draw is a long path.
        mesh: devices to share each block between, as for `sample`.
        progress: whether to show a progress bar; by default on a terminal, if the job is slow.

    Raises:
        ValueError: if a draw is NaN, or if `draw` does not return n draws on the first axis.

    >>> def exceeds(key, shape):
    ...     return egp.random.gamma(key, 1.0, shape) > 3
    >>> round(float(egp.scale.summarize(exceeds, jax.random.key(0), 10**6).mean), 2)
    0.05
    """
    count = require_size("count", int(count) if count % 1 == 0 else count)
    devices = 1 if mesh is None else mesh.size
    size = devices * math.ceil(min(require_size("block", block), count) / devices)

    @jax.jit
    def on_block(key: Array, index: Array, used: Array) -> PyTree:
        block_key = jax.random.fold_in(key, index)
        draws = draw(block_key, (size,)) if mesh is None else sample(draw, block_key, size, mesh)
        return jax.tree.map(partial(_moments, size, used), draws)

    accumulated: list[_Sums] = []
    with progress_bar("drawing", count, progress) as advance:
        for index, done in enumerate(range(0, count, size)):
            used = min(size, count - done)
            found = jax.device_get(on_block(key, np.uint32(index), np.int32(used)))
            refuse_nan(found, _NO_RESULT)
            cast, layout = jax.tree.flatten(found, lambda node: isinstance(node, _Moments))
            sums = [_Sums(used, part.total(used), part.squares.astype(float)) for part in cast]
            accumulated = list(map(_merge, accumulated, sums)) if done else sums
            advance(used)
    total = jax.tree.unflatten(layout, [sums.total for sums in accumulated])
    square = jax.tree.unflatten(layout, [sums.squares for sums in accumulated])
    var = jax.tree.map(lambda x: x / (count - 1) if count > 1 else x + np.inf, square)
    mean, error = (
        jax.tree.map(lambda x: x / count, total),
        jax.tree.map(lambda x: np.sqrt(x / count), var),
    )
    return Summary(count, total, mean, var, error)


class _Sums(NamedTuple):
    """The `total` of `size` draws, and the sum of their squared deviations from their mean."""

    size: int
    total: Array
    squares: Array


def _merge(old: _Sums, new: _Sums) -> _Sums:
    """The sums of two sets of draws together, by the update of Chan, Golub and LeVeque (1979)."""
    size = old.size + new.size
    shift = new.total / new.size - old.total / old.size
    squares = new.squares + old.squares + old.size * new.size / size * shift**2
    return _Sums(size, new.total + old.total, squares)


class _Moments(NamedTuple):
    """A block's sum is `centre` × draws + `excess`, which keeps digits in float32."""

    centre: Array
    excess: Array
    squares: Array

    def total(self, used: int) -> Array:
        wide = np.int64 if self.excess.dtype.kind == "i" else float
        return self.centre.astype(wide) * used + self.excess.astype(wide)


def _moments(size: int, used: Array, draws: Array) -> _Moments:
    """The sums of the first `used` of a block's `size` draws, in two passes: mean, then offsets."""
    if jnp.shape(draws)[:1] != (size,):
        raise ValueError(f"draw must return {size} draws first, got shape {jnp.shape(draws)}.")
    kept = lax.broadcasted_iota(np.int32, draws.shape, 0) < used
    values = jnp.where(kept, draws.astype(float_dtype(draws)), 0)
    centre = values.sum(0) / used.astype(values.dtype)
    offsets = jnp.where(kept & jnp.isfinite(centre)[None], values - centre[None], 0)
    squares = jnp.where(jnp.isinf(centre), np.inf, (offsets * offsets).sum(0))
    if draws.dtype == bool:
        number = jnp.sum(draws & kept, 0, dtype=np.int32)
        return _Moments(0 * number, number, squares)
    return _Moments(centre, offsets.sum(0), squares)


def sample(draw: Draw, key: Array, count: int, mesh: Mesh) -> PyTree:
    """`draw(key, (count,))`, with the first axis shared between all the devices of `mesh`.

    Each device makes its own draws and nothing is gathered. The values are those of one device.

    Args:
        draw: a function that passes its key, as it is, and its shape to one egpjax sampler, such as
            `lambda key, shape: process.sample(key, times, shape)`. It may then work on each draw.
        key: a PRNG key.
        count: a multiple of the number of devices.
        mesh: the devices.

    Raises:
        ValueError: if `count` is not such a multiple or not below 2³¹, or if a draw is NaN.

    >>> mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("paths",))
    >>> egp.scale.sample(lambda k, n: egp.random.gamma(k, 2.0, n), jax.random.key(0), 8, mesh).shape
    (8,)
    """
    if require_size("count", count) % mesh.size or count >= 2**31:
        raise ValueError(
            f"count must be below 2**31 and a multiple of the {mesh.size} devices, got {count}."
        )
    draws = _sample(draw, key, count, mesh)
    refuse_nan(draws, _NO_RESULT)
    return draws


@partial(jax.jit, static_argnums=(0, 2, 3))
def _sample(draw: Draw, key: Array, count: int, mesh: Mesh) -> PyTree:
    def on_device(key: Array) -> PyTree:
        # `draw` is written for an ordinary key, and only hands this one on to a sampler.
        shard_key: Any = ShardKey(key, lax.axis_index(mesh.axis_names), mesh.size)
        return draw(shard_key, (count // mesh.size,))

    return _on_each(on_device, mesh, PartitionSpec())(key)


def log_likelihood(
    model: ExtendedGammaProcess | DegradationModel, inspections: Inspections, mesh: Mesh
) -> Array:
    """`model.log_likelihood(inspections)`, with the units shared between the devices of `mesh`.

    Only the sum, and its gradient, cross devices. The inspections must be concrete; with several
    processes, each passes the same ones. Close over them in `jax.jit` to arrange them only once.

    Raises:
        ValueError: if the inspections are traced, or are impossible under the model.

    >>> mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("units",))
    >>> process, readings = egp.ExtendedGammaProcess(1.0, 1.0), egp.Inspections(0, [1.0], [2.0])
    >>> round(float(egp.scale.log_likelihood(process, readings, mesh)), 4)
    -2.0
    """
    whole = model if isinstance(model, DegradationModel) else DegradationModel(model)
    if not is_concrete(inspections):
        raise ValueError("inspections must not be traced: they decide what each device gets.")
    whole._require_possible(inspections)

    def of(readings: Inspections) -> Array:
        cast, rows = whole._prepare(readings)
        shares = rows.shared_between(mesh.size)
        if is_concrete(cast):
            sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
            shares = jax.tree.map(
                lambda x: jax.make_array_from_callback(x.shape, sharding, x.__getitem__), shares
            )
        value = _log_likelihood(cast, shares, mesh)
        refuse_nan(value, cast.process.unresolved())
        return value

    if not (bad := whole._outliers(inspections)).any():
        return of(inspections)
    return with_gross_errors(of(inspections), of(inspections.select(~bad)), inspections, bad)


@partial(jax.jit, static_argnums=2)
def _log_likelihood(cast: CastModel, shares: Rows, mesh: Mesh) -> Array:
    def on_device(cast: CastModel, share: Rows) -> Array:
        rows = jax.tree.map(lambda leaf: leaf[0], share)
        return checked_log_likelihood(cast, rows, True)[0][None]

    specs = (PartitionSpec(), PartitionSpec(mesh.axis_names))
    return _on_each(on_device, mesh, specs)(cast, shares).sum()


def _on_each(
    function: Callable[..., PyTree], mesh: Mesh, in_specs: PartitionSpec | tuple[PartitionSpec, ...]
) -> Callable[..., PyTree]:
    """`function` mapped over the devices, with its results joined along the first axis.

    JAX's check of which values differ by device is off, since the loops in a user's `draw` may not
    pass it.
    """
    automatic = Mesh(mesh.devices, mesh.axis_names)
    out_specs = PartitionSpec(mesh.axis_names)
    mapped = jax.shard_map(
        function, mesh=automatic, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )
    if explicit := jax.sharding.get_abstract_mesh().explicit_axes:
        return jax.sharding.auto_axes(mapped, axes=explicit, out_sharding=PartitionSpec(explicit))
    return mapped
