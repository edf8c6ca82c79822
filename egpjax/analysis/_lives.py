"""Readings of parts that were replaced, as one unit for each life."""

import numpy as np

from ..inference import Inspections
from ..inference._readings.backsteps import wear_of
from ._replicates import is_past


def split_into_lives(
    readings: Inspections, drops: np.ndarray
) -> tuple[Inspections, tuple[str, ...]]:
    """The new readings, and the labels of the lives that are over. A unit's present life keeps its
    label. `drops` marks the first reading after each replacement.

    If those readings show next to no wear, they are of the new part, whose age is then 0. If not,
    the part is taken to have been replaced just after the reading before.
    """
    first, index = readings._first(), np.arange(len(readings))
    steps = readings._increments().change[~first & ~drops & ~readings._repeats()]
    read_when_new = np.median(wear_of(readings)[drops]) < np.median(steps) / 4
    born = readings.time if read_when_new else np.roll(readings.time, 1)
    begin = np.maximum.accumulate(np.where(first | drops, index, 0))
    age = readings.time - np.where(drops, born, 0)[begin]

    count = np.cumsum(drops)
    life = count - count[first][readings.unit]
    is_over = life < life[readings._last()][readings.unit]
    names = [str(readings.labels[unit]) for unit in readings.unit]
    labels = np.array(
        [
            f"{name} (life {number + 1})" if over else name
            for name, number, over in zip(names, life, is_over, strict=True)
        ]
    )
    changes = {"unit": labels, "time": age}
    if readings.initial is not None:
        levels = readings.initial[readings.unit].tolist()
        changes["initial"] = dict(zip(labels.tolist(), levels, strict=True))
    return readings._replace(**changes), tuple(np.unique(labels[is_over]).tolist())


def replaced_for_wear(
    readings: Inspections, retired: tuple[str, ...], threshold: float | None
) -> bool:
    """Whether the `retired` lives that had not failed seem to have been ended by their wear.

    Their last levels then scatter less than their last ages. The likelihood is unaffected, as it is
    by any stopping rule, but the units that are left at a given age are the slow ones.
    """
    last = readings._last() & np.isin(readings.labels, retired)[readings.unit]
    if threshold is not None:
        last &= ~is_past(readings.value, threshold, readings)
    levels, ages = wear_of(readings)[last], readings.time[last]
    return bool(len(ages) > 1 and levels.std() * ages.mean() < ages.std() * levels.mean())
