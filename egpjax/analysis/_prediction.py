"""When a new unit fails, with intervals, beside what the readings themselves show."""

import dataclasses
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._arrays.types import LogValues
from .._messages import Message, Option
from ..inference import DegradationModel, Estimate, Fit, Inspections
from ..inference._likelihood.simulation import GRID_POINTS
from ..inference._readings.repeats import averaged
from ._replicates import is_past

_MEAN_NODES = 8
_FAR = 1.5
"""An age is far beyond the readings if it is this many times that of the last."""
_RANGE = np.array([0.01, 0.99, 0.9999])


class Life(NamedTuple):
    """Estimates of the time until failure."""

    median: Estimate
    tenth: Estimate
    mean_given_failure: Estimate
    never: float


@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """The age at which a unit fails, on the clock of the readings. Estimates have intervals.

    Attributes:
        threshold: the level at which it fails.
        start: the age from which it is followed, which is 0 unless the starting level is unknown.
        level: its level then.
        covariates: its stresses.
        median: the age by which half of such units have failed. It may be infinite.
        tenth: the same for 10 % of them.
        mean_given_failure: the mean age at failure, of the units that ever fail.
        never: the probability of never failing. Where it is 0, the mean above is the mean life.
        times: round ages that span the life.
        reliability: the probability of lasting beyond each.
        observed: the share of the units read that did, by Kaplan and Meier (1958). It is NaN where
            none was followed so long, if none is like this unit, or if worn parts were replaced.
        supported: the age beyond which the figures rest on the form of the curves alone.
    """

    threshold: float
    start: float
    level: float
    covariates: dict[str, float]
    median: Estimate
    tenth: Estimate
    mean_given_failure: Estimate
    never: float
    times: np.ndarray
    reliability: Estimate
    observed: np.ndarray
    supported: float
    _grid: np.ndarray = dataclasses.field(repr=False)
    """Even times from `start`, over nearly all of the life. `times` are those that are `_shown`."""
    _shown: np.ndarray = dataclasses.field(repr=False)
    _peers: Inspections | None = dataclasses.field(repr=False)

    @property
    def _unit(self) -> dict[str, Any]:
        return {"start": self.start, "level": self.level, "covariates": self.covariates}


def new_unit(readings: Inspections, threshold: float, level: float | None) -> dict[str, Any]:
    start, level = readings._typical_start() if level is None else (0.0, level)
    if is_past(np.asarray(level), threshold, readings):
        side = "below" if readings.decreasing else "above"
        problem = f" must be {side} the starting level {level:.12g}."
        raise ValueError(Message(Option("threshold", threshold), problem))
    return {"start": start, "level": level}


def predict(
    fit: Fit, threshold: float, unit: dict[str, Any], confidence: float, selected: bool = False
) -> Prediction:
    """The `unit`'s ages at failure, and its reliability at round times beside that observed.

    No share is observed if the survivors were `selected` by replacing the worn units.
    """
    readings, start = fit.inspections, unit["start"]
    life, (early, late, end) = estimate_life(fit, threshold, unit, confidence)
    grid, shown = _round_times(early, late, end, readings.time.max())
    peers = None if selected else _peers(averaged(readings), unit)
    median, tenth, mean = (Estimate(*(start + x for x in estimate)) for estimate in life[:3])
    return Prediction(
        threshold,
        start,
        unit["level"],
        unit["covariates"],
        median,
        tenth,
        mean,
        life.never,
        start + grid[shown],
        fit.reliability(grid[shown], threshold, confidence, **unit),
        observed_share(peers, threshold, start + grid[shown]),
        _FAR * float(readings.time.max()),
        grid,
        shown,
        peers,
    )


def estimate_life(
    fit: Fit, threshold: float, unit: dict[str, Any], confidence: float
) -> tuple[Life, np.ndarray]:
    """With the times by which the shares `_RANGE` of the failures have come.

    The mean given failure is the mean of its quantiles, by a Gauss-Hermite rule in their normal
    scores. For the intervals, one Newton step moves each quantile to that of a nearby model.
    """
    life_under = fit._life(threshold, **unit)
    nodes, weights = np.polynomial.hermite_e.hermegauss(_MEAN_NODES)
    shares = np.array([NormalDist().cdf(node) for node in nodes])

    def levels(ever: float) -> np.ndarray:
        return np.concatenate([[0.5, 0.1], ever * shares])

    law = life_under(fit.model)
    end = law._log_values(np.inf)
    ever, never = float(np.exp(end.cdf)), float(np.exp(end.sf))
    quantiles = np.asarray(law.ppf(np.append(levels(ever), ever * _RANGE)))
    times, span = np.split(quantiles, [-len(_RANGE)])
    movable = (times > 0) & (times < np.inf)
    points = np.append(np.where(movable, times, 0), np.inf if never else 0)

    def misses(values: LogValues) -> np.ndarray:
        failed = np.exp(values.cdf)
        return _normal_scores(levels(failed[-1] if never else 1)) - _normal_scores(failed[:-1])

    centre = law._log_values(points)
    offset, scores = misses(centre), _normal_scores(np.exp(centre.cdf[:-1]))
    with np.errstate(all="ignore"):
        # The slope of log t in the normal score, in which a life is close to a straight line.
        slope = np.exp(-(scores**2) / 2 - np.asarray(centre.pdf[:-1])) / np.sqrt(2 * np.pi) / times
    slope = np.where(movable & np.isfinite(slope), slope, 0)

    def figures(model: DegradationModel) -> np.ndarray:
        moved = times * np.exp(slope * (misses(life_under(model)._log_values(points)) - offset))
        return np.array([*moved[:2], moved[2:] @ weights / weights.sum()])

    rows = np.array(fit.interval(figures, confidence, positive=True)).T
    median, tenth, mean = (Estimate(*map(float, row)) for row in rows)
    return Life(median, tenth, mean, never), span


def _normal_scores(probabilities: np.ndarray) -> np.ndarray:
    inside = np.clip(probabilities, 1e-300, 1 - 1e-16)
    return np.array([NormalDist().inv_cdf(p) for p in inside])


def _round_times(
    early: float, late: float, end: float, last_reading: float
) -> tuple[np.ndarray, np.ndarray]:
    """An even grid up to `end`, and up to nine round places in it from `early` to `late`."""
    end = end if 0 < end < np.inf else 4 * last_reading
    step = end / (GRID_POINTS - 1)
    decade = 10 ** np.floor(np.log10(step))
    step = next(decade * n for n in (1, 1.25, 2, 2.5, 4, 5, 10) if decade * n >= step)
    times = np.arange(GRID_POINTS) * step
    inside = np.flatnonzero((times >= early) & (times <= late))
    if not len(inside):
        return times, np.array([min(np.searchsorted(times, late), GRID_POINTS - 1)])
    stride = next((n for n in (1, 2, 4, 5, 10) if len(inside) <= 9 * n), 20)
    return times, inside[inside % stride == 0]


def _peers(readings: Inspections, unit: dict[str, Any]) -> Inspections | None:
    """The readings of the units that the prediction is of."""
    alike = np.full(len(readings), (unit["start"], unit["level"]) == readings._typical_start())
    for name, stress in unit["covariates"].items():
        alike &= np.isclose(readings.covariates[name], stress, 1e-9, 0)
    alike = (np.bincount(readings.unit, ~alike) == 0)[readings.unit]
    return readings.select(alike) if alike.any() else None


def observed_share(readings: Inspections | None, threshold: float, ages: np.ndarray) -> np.ndarray:
    """Of survivors. A unit fails where the line between two of its readings meets the threshold."""
    if readings is None:
        return np.full(len(ages), np.nan)
    time, value, first = readings.time, readings.value, readings._first()
    past = is_past(value, threshold, readings)
    with np.errstate(all="ignore"):
        overshoot = np.where(first, 0, (value - threshold) / (value - np.roll(value, 1)))
    crossing = time - np.clip(np.nan_to_num(overshoot), 0, 1) * (time - np.roll(time, 1))
    failure = np.minimum.reduceat(np.where(past, crossing, np.inf), np.flatnonzero(first))
    exits = np.minimum(failure, time[readings._last()])
    moments, deaths = np.unique(failure[failure < np.inf], return_counts=True)
    at_risk = len(exits) - np.searchsorted(np.sort(exits), moments)
    survivors = np.append(1, np.cumprod(1 - deaths / at_risk))
    shares = survivors[np.searchsorted(moments, ages, side="right")]
    followed = np.where(shares == 0, time.max(), exits.max())
    return np.where(ages <= followed * (1 + 1e-9), shares, np.nan)
