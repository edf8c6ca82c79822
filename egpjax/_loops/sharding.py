"""What a function must do to compose with `jax.shard_map` and with explicit sharding."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, PartitionSpec

from .._arrays.types import PyTree

Axes = frozenset[PyTree]


def is_on_each_device() -> bool:
    """Whether this is traced inside `jax.shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(types: Sequence[PyTree]) -> Axes:
    """The axes of the mesh along which a value of any of these types differs by device."""

    def of_one(type_: PyTree) -> Axes:
        # Older versions of JAX call it `vma`.
        return type_.mat.varying if hasattr(type_, "mat") else type_.vma

    return frozenset().union(*map(of_one, types))


def axes_of(tree: PyTree) -> Axes:
    return varying_axes([jax.typeof(leaf) for leaf in jax.tree.leaves(tree)])


def vary(tree: PyTree, axes: Axes) -> PyTree:
    """The same values, marked as differing along these axes too."""

    def mark(leaf: PyTree) -> PyTree:
        if not (missing := tuple(sorted(axes - axes_of(leaf), key=str))):
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return vars(lax)["pvary"](leaf, missing)

    return jax.tree.map(mark, tree)


def shardable(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For the body of a jitted function that a user's call enters.

    Inside `shard_map`, all its arguments are marked as varying if one is. Otherwise the gradient of
    a shared one would be summed over the devices within a branch that only some of them take.
    Explicit axes are left to the compiler, and a result is sharded as an argument of its shape is.
    """

    @functools.wraps(function)
    def run(*arguments: PyTree, **keywords: Any) -> PyTree:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        mesh = _explicit_mesh(list(traced.values()))
        if mesh is None and not is_on_each_device():
            return function(*arguments, **keywords)

        def of_traced(traced: dict[int, PyTree]) -> PyTree:
            merged = [traced.get(i, leaf) for i, leaf in enumerate(leaves)]
            arguments, keywords = jax.tree.unflatten(structure, merged)
            return function(*arguments, **keywords)

        traced = vary(traced, axes_of(traced))
        return of_traced(traced) if mesh is None else _automatically(of_traced, traced, mesh)

    return run


def _explicit_mesh(arrays: list[PyTree]) -> AbstractMesh | None:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh is not None and mesh.explicit_axes else None


def _automatically(
    function: Callable[[PyTree], PyTree], arrays: PyTree, mesh: AbstractMesh
) -> PyTree:
    function, types = jax.jit(function), [jax.typeof(x) for x in jax.tree.leaves(arrays)]

    def call(specs: PyTree) -> PyTree:
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)

    def spec_for(result: PyTree) -> PartitionSpec:
        for type_ in types:
            leading = result.ndim - type_.ndim
            if any(type_.sharding.spec) and leading >= 0 and result.shape[leading:] == type_.shape:
                return PartitionSpec(*[None] * leading, *type_.sharding.spec)
        return PartitionSpec()

    with jax.sharding.use_abstract_mesh(mesh):
        return call(jax.tree.map(spec_for, jax.eval_shape(call(PartitionSpec()), arrays)))(arrays)
