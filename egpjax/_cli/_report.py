"""An analysis as text, as JSON and as a figure."""

import math
from typing import Any

import numpy as np

from .. import plot
from ..inference import Estimate, Fit
from ..inference._summary import Table
from ._analysis import EXAMPLE, SIGNIFICANCE, Analysis, Life, Prediction

_STANDARD_ERRORS = 4.5


def as_text(analysis: Analysis) -> str:
    readings = analysis.fits["standard"].inspections
    source = analysis.source or f"Simulated readings (no file was given), from {EXAMPLE}"
    parts = [f"{source}: {len(readings)} readings of {len(readings.labels)} units"]
    parts += [
        f"{name.title()} gamma process. {own.summary(analysis.confidence)}"
        for name, own in analysis.fits.items()
    ]
    parts.append(_verdict(analysis))
    interval = f"{100 * analysis.confidence:g} % interval"
    if analysis.bootstrap:
        rows = [(name, *_cells(estimate)) for name, estimate in analysis.bootstrap.items()]
        parts.append(
            str(Table(("Parametric bootstrap",), (("parameter", "estimate", interval), *rows)))
        )
    if analysis.prediction is None:
        return "\n\n".join([*parts, "Give --threshold to predict failure."])
    return "\n\n".join(
        [*parts, *_prediction_text(analysis.prediction, analysis.preferred, interval)]
    )


def _verdict(analysis: Analysis) -> str:
    test = analysis.test
    if test is None:
        return f"Only the {analysis.preferred} process converged, so it is used."
    reason = "varies with time" if test.p_value < SIGNIFICANCE else "shows no significant change"
    return (
        f"The data prefer the {analysis.preferred} process: the rate {reason} "
        f"(likelihood ratio {test.statistic:.2f}, p = {test.p_value:.2g})."
    )


def _cells(estimate: Estimate) -> tuple[str, str]:
    return f"{estimate.value:.5g}", f"{estimate.lower:.5g} to {estimate.upper:.5g}"


def _prediction_text(prediction: Prediction, preferred: str, interval: str) -> list[str]:
    unit = prediction.unit
    where = "".join(f", {name} {z:.6g}" for name, z in unit["covariates"].items())
    origin = f"level {unit['level']:.6g} at time {unit['start']:.6g}"
    title = f"Life from {origin} to {prediction.threshold:.6g}{where}"
    lives = dict(prediction.lives)
    if prediction.remaining:
        lives[f"left to unit {prediction.remaining[0]}"] = prediction.remaining[1]
    rows = [(name, *_cells(life.mean), *_cells(life.tenth)) for name, life in lives.items()]
    check = _check(prediction)
    rows.append(
        (
            f"{prediction.paths} {preferred} paths",
            f"{check['mean_life']:.5g}",
            "",
            f"{check['life_10']:.5g}",
            "",
        )
    )
    notes = ("A unit may never fail, so the mean life is infinite.",) * any(
        life.mean.value == np.inf for life in lives.values()
    )
    life_table = Table((title,), (("", "mean life", interval, "10 % life", interval), *rows), notes)
    columns = (prediction.times, *prediction.reliability, prediction.simulated)
    points = [
        (f"{t:.6g}", f"{value:.4f}", f"{lower:.4f} to {upper:.4f}", f"{simulated:.4f}")
        for t, value, lower, upper, simulated in zip(
            *(x[prediction.shown] for x in columns), strict=True
        )
    ]
    verdict = "agree, to" if check["agrees"] else "DO NOT AGREE, by"
    reliability_table = Table(
        (f"Reliability under the {preferred} process",),
        (("time", "reliability", interval, "simulated"), *points),
        (f"The simulated paths {verdict} {check['largest_gap']:.1f} standard errors.",),
    )
    return [str(life_table), str(reliability_table)]


def _check(prediction: Prediction) -> dict[str, Any]:
    """The simulated paths' own figures. They are NaN if too many paths outlast the grid."""
    times, simulated, exact = prediction.times, prediction.simulated, prediction.reliability.value
    errors = np.sqrt((exact * (1 - exact) + 4 / prediction.paths) / prediction.paths)
    gap = float(np.max(np.abs(simulated - exact) / errors))
    return {
        "paths": prediction.paths,
        "mean_life": np.trapezoid(simulated, times) if simulated[-1] < 0.002 else np.nan,
        "life_10": np.interp(0.1, 1 - simulated, times, right=np.nan),
        "largest_gap": gap,
        "agrees": gap < _STANDARD_ERRORS,
    }


def as_data(analysis: Analysis) -> Any:
    data = {
        "file": analysis.source,
        "simulated": analysis.source is None,
        "confidence": analysis.confidence,
        "fits": {name: _fit_data(own, analysis.confidence) for name, own in analysis.fits.items()},
        "likelihood_ratio": analysis.test,
        "preferred": analysis.preferred,
        "bootstrap": analysis.bootstrap,
        "prediction": analysis.prediction and _prediction_data(analysis.prediction),
    }
    return _plain(data)


def _fit_data(own: Fit, confidence: float) -> dict[str, Any]:
    names = (
        "converged",
        "message",
        "increments",
        "log_likelihood",
        "aic",
        "bic",
        "parameters",
        "standard_errors",
    )
    return {name: getattr(own, name) for name in names} | {"intervals": own.intervals(confidence)}


def _prediction_data(prediction: Prediction) -> dict[str, Any]:
    def of_life(life: Life) -> dict[str, Estimate]:
        return {"mean_life": life.mean, "life_10": life.tenth}

    columns = {
        "time": prediction.times,
        **prediction.reliability._asdict(),
        "simulated": prediction.simulated,
    }
    remaining = prediction.remaining
    return {
        "threshold": prediction.threshold,
        **prediction.unit,
        "lives": {name: of_life(life) for name, life in prediction.lives.items()},
        "remaining": remaining and {"unit": remaining[0], **of_life(remaining[1])},
        "reliability": [{name: x[row] for name, x in columns.items()} for row in prediction.shown],
        "simulation": _check(prediction),
    }


def _plain(node: Any) -> Any:
    """JSON has no infinity or NaN: they become "inf" and null."""
    if hasattr(node, "_asdict"):
        node = node._asdict()
    if isinstance(node, dict):
        return {key: _plain(item) for key, item in node.items()}
    if isinstance(node, list):
        return [_plain(item) for item in node]
    if isinstance(node, float):
        return (
            float(node) if math.isfinite(node) else None if math.isnan(node) else str(float(node))
        )
    return node


def draw(analysis: Analysis) -> Any:
    from matplotlib.figure import Figure

    prediction, best = analysis.prediction, analysis.twins[analysis.preferred]
    figure = Figure(figsize=(6 if prediction is None else 11, 4.2), layout="constrained")
    axes = figure.subplots(1, 1 if prediction is None else 2, squeeze=False)[0]
    covariates = prediction.unit["covariates"] if prediction else None
    plot.bands(best, analysis.key, covariates=covariates, ax=axes[0])
    kind = "Readings" if analysis.source else "Simulated readings"
    axes[0].set_title(f"{kind} and the {analysis.preferred} gamma process")
    if prediction is not None:
        axes[0].axhline(prediction.threshold, color="C3", linestyle="--", linewidth=1)
        threshold, times, shown = prediction.threshold, prediction.times, prediction.shown
        plot.reliability(
            best, threshold, times, confidence=analysis.confidence, ax=axes[1], **prediction.unit
        )
        axes[1].plot(
            times[shown],
            prediction.simulated[shown],
            "o",
            color="C1",
            markersize=4,
            label="simulated paths",
        )
        last = times[np.argmax(prediction.reliability.upper < 1e-3)] or times[-1]
        axes[1].set(title=f"Reliability for the threshold {threshold:.6g}", xlim=(0, last))
        axes[1].legend()
    return figure
