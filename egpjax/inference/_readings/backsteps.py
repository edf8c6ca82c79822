"""Readings that go against the wear by far more than noise would: bad ones, and replacements.

They are found from the readings alone, so that every model is fitted to the same ones. An error in
a reading shows because wear cannot be undone: one that is too high is followed by a step back, and
one that is too low is reached by one.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .inspections import Inspections

_GROSS = 8.5
"""In deviations of one reading, which makes it six deviations of a step."""
_LARGE = 0.3
"""A drop is large from this share of a typical unit's wear, and a level is near the start below
this share of the one before (empirical)."""
_WRONG_WAY = 0.75
"""If more than this share of the steps go back, it is the direction that is wrong."""
_LONGEST_RUN = 2
"""The most bad readings in a row. More make a lasting change."""
_MOST_OUTLIERS = 0.1
"""As a share of the readings. Beyond it they are the rule, and so count as noise."""
_FEW_OUTLIERS = 2
OUTLIER_CHANCE = 1e-3


class Outlier(NamedTuple):
    """A reading that is taken to say nothing of its unit's level."""

    unit: Any
    time: float
    value: float


class Backsteps(NamedTuple):
    """Truth values for each reading. It is the first after a `replacement`, or after a `repair`,
    which is a lasting drop that takes back much of the wear but not all."""

    outlier: np.ndarray
    replacement: np.ndarray
    repair: np.ndarray


def find_backsteps(readings: "Inspections") -> Backsteps:
    """Classify each step back that is large beside the wear, or gross beside the noise.

    A drop that lasts and ends near the start is a replacement, and one that lasts but
    ends higher is a repair. One that does not last blames the fewest readings beside
    it.
    """
    rows = readings._increments()
    found = Backsteps(*np.zeros((3, len(readings)), bool))
    later = ~readings._first()
    back = later & (rows.change < 0)
    if not 0 < back.sum() <= _WRONG_WAY * later.sum():
        return found
    wear, scale = wear_of(readings), scatter(readings)
    begins = np.flatnonzero(~later)
    ends = np.append(begins[1:], len(readings))
    typical_wear = np.median(np.maximum.reduceat(wear, begins))
    step = np.median(np.abs(rows.change[later]))
    large = back & (rows.change < -_LARGE * typical_wear)
    # Where nothing else goes back there is no noise, however much the increments scatter.
    least_drop = 2 * step if np.array_equal(large, back) else 5 * scale
    gross = rows.change < -_GROSS * scale
    for row in np.flatnonzero(gross & back | large & (rows.change < -least_drop)):
        unit = slice(begins[readings.unit[row]], ends[readings.unit[row]])
        if found.outlier[row - 1 : row + 1].any():
            continue
        place = row - unit.start
        lasting = large[row] and _is_lasting(wear[unit], place)
        if lasting and wear[row] < max(_LARGE * wear[row - 1], min(2 * step, 0.5 * wear[row - 1])):
            found.replacement[row] = True
        elif lasting and gross[row] and row + 1 < unit.stop:
            found.repair[row] = True
        elif gross[row]:
            found.outlier[unit][_bad_run(readings.time[unit], wear[unit], place, scale)] = True
    if found.outlier.sum() > max(_MOST_OUTLIERS * len(readings), _FEW_OUTLIERS):
        found.outlier[:] = False
    return found


def wear_of(readings: "Inspections") -> np.ndarray:
    """Since the start, or since the first reading if the start is unknown or seems mistaken."""
    first = readings.value[readings._first()]
    origin = first if readings.initial is None else np.asarray(readings.initial)
    sign = -1 if readings.decreasing else 1
    origin = np.where(sign * (first - origin) < 0, first, origin)
    return sign * (readings.value - origin[readings.unit])


def scatter(readings: "Inspections") -> float:
    """An upper estimate of one reading's error that a few bad ones do not move: from how far
    readings lie off the line through their neighbours, and at least the smallest step."""
    later = ~readings._first()[1:]
    length, change = np.diff(readings.time), np.diff(readings.value)
    offsets = kinks(length, change, later[1:] & later[:-1])
    steps = np.abs(change[later & (change != 0)])
    if not (len(offsets) and len(steps)):
        return np.inf
    # For Gaussian errors at even times, the median kink is 0.826 deviations.
    return float(max(np.median(offsets) / 0.826, steps.min() / 2))


def kinks(length: np.ndarray, change: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """How far the `inner` readings lie off the line through their neighbours, on any trend."""
    cross = (change[1:] * length[:-1] - change[:-1] * length[1:])[inner]
    return np.abs(cross / (length[1:] + length[:-1])[inner])


def _is_lasting(wear: np.ndarray, place: int) -> bool:
    """Whether the readings were high before the drop to `place`, and stay low after it."""
    high, low = wear[place - 1], wear[place]
    before = wear[max(place - 1 - _LONGEST_RUN, 0) : place - 1]
    after = wear[place + 1 : place + 1 + _LONGEST_RUN]
    margin = (high - low) / 4
    climbed = len(before) and before[-1] > low + margin and before[0] > low
    return bool(climbed and np.all(after < high - margin / 2))


def _bad_run(time: np.ndarray, wear: np.ndarray, place: int, scale: float) -> slice:
    """The fewest readings beside the step back to `place` without which there is none. Among
    equally few, those that lie furthest off the line between their neighbours."""
    for count in range(1, _LONGEST_RUN + 1):
        choices = []
        for first in (place - count, place):
            last = first + count
            # A reading at time 0 is the start, and exact.
            if first < 0 or last > len(wear) or time[first] == 0 or count == len(wear):
                continue
            around = [i for i in (first - 1, last) if 0 <= i < len(wear)]
            if wear[around[-1]] - wear[around[0]] >= -_GROSS / 2 * scale:
                line = np.interp(time[first:last], time[around], wear[around])
                choices.append((np.abs(wear[first:last] - line).min(), -first))
        if choices:
            first = -max(choices)[1]
            return slice(first, first + count)
    return slice(0)


def outliers_at(readings: "Inspections", bad: np.ndarray) -> tuple[Outlier, ...]:
    return tuple(
        Outlier(
            readings.labels[readings.unit[i]], *map(float, (readings.time[i], readings.value[i]))
        )
        for i in np.flatnonzero(bad)
    )


def describe(outliers: tuple[Outlier, ...], most: int = 3) -> str:
    named = [f"unit {o.unit} at time {o.time:.10g} ({o.value:.6g})" for o in outliers[:most]]
    more = f", and {len(outliers) - most} more" if len(outliers) > most else ""
    return ", ".join(named) + more


def log_chance_of(readings: "Inspections", bad: np.ndarray) -> float:
    """The log-density of bad readings: they have a chance of one in a thousand, and then a Cauchy
    law that is centred on the good ones and as wide as their range."""
    good = readings.value[~bad]
    width = float(np.ptp(good)) or 1.0
    distance = (readings.value[bad] - np.median(good)) / width
    return float(np.sum(math.log(OUTLIER_CHANCE / (math.pi * width)) - np.log1p(distance**2)))
