"""Repeated measurements: several readings of one unit at one time.

They are readings of one true level, and the likelihood takes each as it is. What looks at the
course of the wear takes their means.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .inspections import Inspections


def _occasions(readings: "Inspections") -> tuple[np.ndarray, np.ndarray]:
    """The first row of each time at which a unit was read, and how many rows it has."""
    begins = np.flatnonzero(~readings._repeats())
    return begins, np.diff(begins, append=len(readings))


def averaged(readings: "Inspections") -> "Inspections":
    """With one reading for each unit and time: the mean of those that were taken."""
    if not readings._repeats().any():
        return readings
    begins, counts = _occasions(readings)
    values = np.full(len(readings), np.nan)
    values[begins] = np.add.reduceat(readings.value, begins) / counts
    means = readings._replace(value=values)
    means._fill(missing=readings.missing)
    return means


def averaged_changes(readings: "Inspections", changes: np.ndarray) -> np.ndarray:
    """The changes of `averaged` readings, from changes in the rows of `readings` on a last axis.

    A change between two repeats moves their mean by the share of them that come after it. The
    rest of it counts towards the unit's next time.
    """
    begins, counts = _occasions(readings)
    before = (np.arange(len(readings)) - np.repeat(begins, counts)) / np.repeat(counts, counts)
    changes = np.where(readings._increments().counted, changes, 0)
    now, later = (np.add.reduceat(changes * share, begins, -1) for share in (1 - before, before))
    return now + np.where(readings._first()[begins], 0, np.roll(later, 1, -1))


def pooled_deviation(readings: "Inspections") -> float:
    """That of repeats around their means, or 0 if there are none."""
    begins, counts = _occasions(readings)
    offsets = readings.value - np.repeat(readings.value[begins], counts)
    offsets -= np.repeat(np.add.reduceat(offsets, begins) / counts, counts)
    return float(np.sqrt(np.sum(offsets**2) / max(len(readings) - len(begins), 1)))
