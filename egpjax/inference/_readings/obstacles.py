"""Why readings cannot be fitted as they stand, and the one change that gets past it.

The causes are tried in a fixed order: direction, starting level, replacements, errors. Each remedy
leads on to a later cause or to a fit, and never back.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..._messages import Message, Option
from .backsteps import find_backsteps
from .repeats import averaged

if TYPE_CHECKING:
    from .inspections import Inspections


def falls(readings: "Inspections") -> bool:
    """Whether the measure falls on the whole, whichever way the readings were declared to go."""
    readings = averaged(readings)
    steps = np.diff(readings.value)[~readings._first()[1:]]
    if not steps.any():
        change = readings._increments().change.sum()
        return bool(change < 0) != readings.decreasing
    # Replacements can cancel the net change, but not the many small steps between them.
    lead = np.sign(steps).sum()
    return bool(lead < 0 if abs(lead) > 0.5 * np.count_nonzero(steps) else steps.sum() < 0)


def starts_behind(readings: "Inspections") -> np.ndarray:
    """Whether each reading is a unit's first, and on the wrong side of its starting level."""
    rows = readings._increments()
    return readings._first() & rows.counted & (rows.change < 0)


def require_wear(readings: "Inspections") -> None:
    """Raise unless the readings move the declared way on the whole."""
    rows = readings._increments()
    if rows.change[rows.counted].sum() > 0:
        return
    problem = f"The readings do not {'fall' if readings.decreasing else 'rise'} on the whole. "
    cause = _wrong_way(readings) or _wrong_start(readings)
    raise ValueError(Message(problem, cause or "They show no wear that a process could fit."))


def require_one_life(readings: "Inspections", replacement: np.ndarray) -> None:
    if replacement.any():
        more = f", one of {replacement.sum()} such drops" if replacement.sum() > 1 else ""
        raise ValueError(
            f"{readings._place(int(np.argmax(replacement)))} drops back to its starting level"
            f"{more}, as after a replacement. Give each life a unit of its own, timed from its "
            "start. egpjax.analyse and the command do that unless told not to."
        )


def require_rising(readings: "Inspections", resolution: float | None) -> None:
    """Raise for a change that readings without noise cannot show."""
    bad = impossible_steps(readings, resolution)
    if not bad.any():
        return
    if (repeated := bad & readings._repeats()).any():
        require_no_copies(readings)
        problem = "has more than one reading. If they are repeated measurements, fit with "
        place = readings._place(int(np.argmax(repeated)))
        raise ValueError(Message(f"{place} {problem}", Option("noise", True), "."))
    change = readings._increments().change
    backward = bad & (change < 0)
    row = int(np.argmax(backward if backward.any() else bad))
    noise = Option("noise", True)
    kind = "a zero increment"
    cause = Message("Give the step of the gauge as ", Option("resolution"), ", or use ", noise, ".")
    if backward.any():
        kind = f"a negative increment ({change[row]:.6g})"
        if not (mistake := _wrong_way(readings) or _wrong_start(readings)):
            require_one_life(readings, find_backsteps(readings).replacement)
        cause = mistake or Message(
            "Wear cannot be undone: if it is measurement error, fit with ", noise, "."
        )
    more = f", one of {bad.sum()} that are not positive" if bad.sum() > 1 else ""
    raise ValueError(Message(f"{readings._place(row)} has {kind}{more}. ", cause))


def impossible_steps(readings: "Inspections", resolution: float | None) -> np.ndarray:
    rows = readings._increments()
    # With a gauge, two readings can differ by just under a step in the wrong direction.
    least = 0 if resolution is None else np.where(readings._first(), -0.5, -0.999) * resolution
    repeats_differ = (rows.change != 0) | (resolution is None)
    return rows.counted & np.where(readings._repeats(), repeats_differ, rows.change <= least)


def require_no_copies(readings: "Inspections") -> None:
    """Raise if readings are repeated and never differ, which would drive the noise to 0."""
    rows = readings._increments()
    repeats = rows.counted & readings._repeats()
    if repeats.any() and not rows.change[repeats].any():
        raise ValueError(
            f"{readings._place(int(np.argmax(repeats)))} has the same reading more than once, and "
            "no repeated readings differ. They seem to be copies: keep one of each."
        )


def _wrong_way(readings: "Inspections") -> Message | None:
    # With one reading a unit, the way they go depends on where they are taken to start.
    if falls(readings) == readings.decreasing or averaged(readings)._first().all():
        return None
    flip = Option("decreasing", not readings.decreasing)
    return Message("Most readings move the other way: read them with ", flip, ".")


def _wrong_start(readings: "Inspections") -> Message | None:
    behind = starts_behind(readings)
    if not behind.any():
        return None
    unit = readings.unit[np.argmax(behind)]
    return Message(
        f"Unit {readings.labels[unit]} is taken to start from {readings.initial[unit]:.12g}: give "
        "the true level as ",
        Option("initial"),
        ", or use ",
        Option("initial", "unknown"),
        ". If the level is right, fit with ",
        Option("noise", True),
        ".",
    )
