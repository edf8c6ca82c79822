"""The standard process beside the extended one, and simulated paths beside the computed
reliability: what --plain prints, and what the JSON has had since the first release."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._progress import status
from ..analysis import Analysis, Candidate, Prediction
from ..analysis._candidates import choose, test
from ..analysis._report import cells
from ..inference import Estimate, Fit, LikelihoodRatio
from ..inference._likelihood.simulation import true_levels
from ..inference._results.table import Table

_STANDARD_ERRORS = 4.5


class Life(NamedTuple):
    mean_life: Estimate
    life_10: Estimate


class Paths(NamedTuple):
    """Simulated paths' own figures. The lives are NaN if too many paths outlast the grid."""

    paths: int
    mean_life: float
    life_10: float
    largest_gap: float
    agrees: bool


class Forecast(NamedTuple):
    """The `lives` are of a new unit under each process. The rest is under the chosen model, with
    `simulated` the share of paths that last beyond each of the prediction's times."""

    lives: dict[str, Life]
    remaining: Life | None
    simulated: np.ndarray
    simulation: Paths


class Comparison(NamedTuple):
    """Of the two processes with the options that were given, and no others."""

    fits: dict[str, Fit]
    test: LikelihoodRatio | None
    preferred: str
    forecast: Forecast | None


def compare(analysis: Analysis, history: Any, key: Array) -> Comparison:
    pair = dict(zip(("standard", "extended"), analysis.candidates, strict=False))
    converged = {name: c for name, c in pair.items() if c.fit.converged}
    best = choose(list(converged.values())) if converged else analysis.chosen
    forecast = None
    if analysis.prediction is not None:
        forecast = _forecast(analysis, analysis.prediction, converged, history, key)
    return Comparison(
        {name: candidate.fit for name, candidate in pair.items()},
        test(*pair.values()),
        "extended" if best.varying_rate else "standard",
        forecast,
    )


def _forecast(
    analysis: Analysis, prediction: Prediction, pair: dict[str, Candidate], history: Any, key: Array
) -> Forecast:
    """Each model's lives, and a check of the chosen one's reliability on simulated paths.

    The gap is the greatest difference between the two curves, in binomial standard
    errors.
    """

    def life(fit: Fit, **unit: Any) -> Life:
        given = (prediction.threshold, analysis.confidence)
        return Life(fit.mean_life(*given, **unit), fit.life_quantile(0.1, *given, **unit))

    best, times = analysis.chosen._twin, prediction._grid
    with status("predicting failure"):
        lives = {
            name: life(candidate._twin, **prediction._unit) for name, candidate in pair.items()
        }
        remaining = None if history is None else life(best, history=history)
        exact = np.asarray(best.lifetime(prediction.threshold, **prediction._unit).sf(times))
    decreasing = best.inspections.decreasing
    with status("simulating paths"):
        model = analysis.fit.model
        levels = true_levels(
            model,
            key,
            prediction.start + times,
            prediction.level,
            prediction.covariates,
            decreasing,
        )
    alive = np.mean(
        levels > prediction.threshold if decreasing else levels < prediction.threshold, axis=0
    )
    count = len(levels)
    gap = float(np.max(np.abs(alive - exact) / np.sqrt((exact * (1 - exact) + 4 / count) / count)))
    paths = Paths(
        count,
        float(np.trapezoid(alive, times)) if alive[-1] < 0.002 else np.nan,
        float(np.interp(0.1, 1 - alive, times, right=np.nan)),
        gap,
        gap < _STANDARD_ERRORS,
    )
    return Forecast(lives, remaining, alive[prediction._shown], paths)


def as_text(analysis: Analysis, comparison: Comparison, source: str, history: Any) -> list[str]:
    """In paragraphs: the heading, the two fits, the verdict, and then the prediction."""
    readings = analysis.fit.inspections
    parts = [f"{source}: {len(readings)} readings of {len(readings.labels)} units"]
    parts += [
        f"{name.title()} gamma process. {fit.summary(analysis.confidence)}"
        for name, fit in comparison.fits.items()
    ]
    parts.append(_verdict(comparison))
    if analysis.prediction is None or comparison.forecast is None:
        return [*parts, "Give --threshold to predict failure."]
    interval = f"{100 * analysis.confidence:g} % interval"
    given = (analysis.prediction, comparison.forecast, comparison.preferred, interval)
    return [*parts, str(_life_table(*given, history)), str(_reliability_table(*given))]


def _verdict(comparison: Comparison) -> str:
    ratio, preferred = comparison.test, comparison.preferred
    if ratio is None:
        return f"Only the {preferred} process converged, so it is used."
    reason = "varies with time" if preferred == "extended" else "shows no significant change"
    return (
        f"The data prefer the {preferred} process: the rate {reason} "
        f"(likelihood ratio {ratio.statistic:.2f}, p = {ratio.p_value:.2g})."
    )


def _life_table(
    prediction: Prediction, forecast: Forecast, preferred: str, interval: str, history: Any
) -> Table:
    where = "".join(f", {name} {z:.6g}" for name, z in prediction.covariates.items())
    origin = f"level {prediction.level:.6g} at time {prediction.start:.6g}"
    lives, paths = dict(forecast.lives), forecast.simulation
    if forecast.remaining:
        lives[f"left to unit {history}"] = forecast.remaining
    rows = [(name, *cells(life.mean_life), *cells(life.life_10)) for name, life in lives.items()]
    simulated = (f"{paths.mean_life:.5g}", "", f"{paths.life_10:.5g}", "")
    rows.append((f"{paths.paths} {preferred} paths", *simulated))
    endless = any(life.mean_life.value == np.inf for life in lives.values())
    return Table(
        (f"Life from {origin} to {prediction.threshold:.6g}{where}",),
        (("", "mean life", interval, "10 % life", interval), *rows),
        ("A unit may never fail, so the mean life is infinite.",) * endless,
    )


def _reliability_table(
    prediction: Prediction, forecast: Forecast, preferred: str, interval: str
) -> Table:
    columns = (
        prediction._grid[prediction._shown],
        *np.array(prediction.reliability),
        forecast.simulated,
    )
    points = [
        (f"{t:.6g}", f"{value:.4f}", f"{lower:.4f} to {upper:.4f}", f"{simulated:.4f}")
        for t, value, lower, upper, simulated in zip(*columns, strict=True)
    ]
    paths = forecast.simulation
    verdict = "agree, to" if paths.agrees else "DO NOT AGREE, by"
    return Table(
        (f"Reliability under the {preferred} process",),
        (("time", "reliability", interval, "simulated"), *points),
        (f"The simulated paths {verdict} {paths.largest_gap:.1f} standard errors.",),
    )
