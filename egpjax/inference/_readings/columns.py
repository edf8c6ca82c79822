"""The columns that `Inspections` are given, checked and converted."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._arrays.trees import is_concrete
from ..._shell.differences import shortfall


def length_bound(unit: np.ndarray) -> int:
    """A bound on the readings of a unit, for loops that need it when the units are traced.
    It is coarse, so that similar data sets are pytrees of one structure."""
    bound, longest = 16, np.bincount(unit).max()
    while bound < longest:
        bound *= 4
    return bound


def rounded_off(column: Any) -> Any:
    if not is_concrete(column):
        return np.zeros(column.shape)
    return shortfall(0, column, np.dtype(np.float32)) + np.zeros(column.shape)


def number_column(name: str, column: Any, size: int | None = None) -> Any:
    try:
        if is_concrete(column) and np.asarray(column).dtype.kind in "mMc":
            raise TypeError
        array = np.asarray(column, float) if is_concrete(column) else jnp.asarray(column, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must hold real numbers. Inspections.from_frame converts text and dates."
        ) from None
    if array.ndim != 1 or size not in (None, len(array)):
        entries = "an entry" if size is None else f"{size} entries, one"
        raise ValueError(
            f"{name} must be a vector with {entries} for each reading, got shape {array.shape}."
        )
    return array


def unit_column(unit: Any, size: int) -> np.ndarray:
    names = np.asarray(unit)
    if names.shape not in ((), (size,)):
        raise ValueError(f"unit must have {size} entries, one for each reading, got {names.shape}.")
    if names.dtype == object:
        if any(name is None or str(name) in ("nan", "<NA>") for name in names.ravel()):
            raise ValueError("unit must name the unit of every reading, but one is missing.")
        plain = np.array(names.tolist())
        names = names.astype(str) if plain.dtype == object else plain
    if names.dtype.kind == "f" and np.isnan(names).any():
        raise ValueError("unit must name the unit of every reading, but one is NaN.")
    return np.broadcast_to(names if names.dtype.kind in "biufU" else names.astype(str), (size,))
