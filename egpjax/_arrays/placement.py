"""Where a concrete array lives, and how to ask about it without bringing it to the host."""

from collections.abc import Callable

import jax
import numpy as np

from .types import PyTree

_FEW_ELEMENTS = 1024
"""So small an array is copied to the host sooner than a test of it is compiled."""


def is_placed(value: PyTree) -> bool:
    """Whether a copy in NumPy would cost a transfer, or forget which device was chosen."""
    return _is_on_a_device(value) and (value.committed or not _shares_host_memory(value))


def is_remote(value: PyTree) -> bool:
    """Whether it should stay where it is, even to be checked."""
    if not _is_on_a_device(value) or _shares_host_memory(value):
        return False
    return value.size > _FEW_ELEMENTS or not value.is_fully_addressable


def any_holds(value: PyTree, test: Callable[[PyTree], PyTree] = lambda flags: flags) -> bool:
    """Whether any element of a concrete value passes. Of a remote one, only this flag is copied."""
    if not is_remote(value):
        return bool(np.any(test(np.asarray(value))))
    with jax.ensure_compile_time_eval():
        return bool(test(value).any())


def _is_on_a_device(value: PyTree) -> bool:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def _shares_host_memory(array: PyTree) -> bool:
    device, *others = array.sharding.device_set
    return not others and device.platform == "cpu"
