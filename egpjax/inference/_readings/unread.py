"""Rows that have no reading, but mark a change of stress."""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays.trees import is_concrete


class Unread(NamedTuple):
    """Rows with no reading, which are kept for their stresses. Each lies a time `lead` before the
    reading in `row`."""

    row: Any
    lead: Any
    covariates: dict[str, Any]


def find_unread(
    unit: np.ndarray, time: Any, covariates: dict[str, Any], present: np.ndarray
) -> Unread | None:
    """Of the rows that are not `present`. None if their stresses add nothing to the others'."""
    if present.all() or not covariates or not is_concrete(time, covariates):
        return None
    usable = present | (time > 0) & np.isfinite([time, *covariates.values()]).all(0)
    order = np.flatnonzero(usable)[np.lexsort((present[usable], time[usable], unit[usable]))]
    readings, gaps = order[present[order]], order[~present[order]]
    row = np.cumsum(present[order])[~present[order]]
    following = readings[np.minimum(row, len(readings) - 1)]
    kept = (row < len(readings)) & (unit[following] == unit[gaps]) & (time[following] > time[gaps])
    gaps, following = gaps[kept], following[kept]
    if all((column[gaps] == column[following]).all() for column in covariates.values()):
        return None
    stresses = {name: column[gaps] for name, column in covariates.items()}
    return Unread(row[kept].astype(np.int32), time[following] - time[gaps], stresses)
