"""A job's results as text and as JSON."""

import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from .._messages import joined
from ..analysis import Prediction
from ..analysis._report import cells, life_table, report
from ..inference import Fit
from ..inference._results.table import Table
from ._job import Job

_FIT_KEYS = "converged message increments log_likelihood aic bic parameters standard_errors"


def as_text(job: Job, options: Namespace) -> str:
    """The report, followed by a section for each further result that was asked for."""
    analysis, prediction = job.analysis, job.analysis.prediction
    bootstrap = []
    if job.bootstrap:
        header = ("parameter", "estimate", f"{100 * analysis.confidence:g} % interval")
        rows = [(name, *cells(estimate)) for name, estimate in job.bootstrap.items()]
        bootstrap.append(str(Table(("Parametric bootstrap",), (header, *rows))))
    parts = [report(analysis, job.source), *bootstrap]
    if job.remaining is not None and prediction is not None:
        age = analysis.fit.inspections.of_unit(job.history).time[-1]
        title = f"Time left to unit {job.history}, from its last reading at {age:.12g}"
        table = life_table(title, job.remaining, analysis.confidence, prediction.supported - age)
        parts.append(str(table))
    if job.fleet is not None:
        parts.append(f"The remaining lives of {len(job.fleet)} units are in {options.fleet}.")
    return joined("\n\n", parts)


def as_data(job: Job, options: Namespace) -> dict[str, Any]:
    """The object that `--json` prints: the report's own figures."""
    analysis, confidence = job.analysis, job.analysis.confidence
    prediction = analysis.prediction
    return {
        "file": options.file,
        "simulated": options.file is None,
        "confidence": confidence,
        "findings": list(analysis.findings),
        "outliers": list(analysis.fit.outliers),
        "candidates": {c.name: _fit_data(c.fit, confidence) for c in analysis.candidates},
        "chosen": analysis.chosen.name,
        "checks": [vars(check) for check in analysis.checks],
        "bootstrap": job.bootstrap,
        "prediction": prediction and _prediction_data(prediction, job),
    }


def _fit_data(fit: Fit, confidence: float) -> dict[str, Any]:
    figures = {name: getattr(fit, name) for name in _FIT_KEYS.split()}
    return figures | {"intervals": fit.intervals(confidence)}


def _prediction_data(prediction: Prediction, job: Job) -> dict[str, Any]:
    """The key "prediction" of that object."""
    columns = {
        "time": prediction._grid[prediction._shown],
        "age": prediction.times,
        **prediction.reliability._asdict(),
        "observed": prediction.observed,
    }
    ages = ("median", "tenth", "mean_given_failure", "never", "supported")
    return {
        "threshold": prediction.threshold,
        **prediction._unit,
        "age_at_failure": {name: getattr(prediction, name) for name in ages},
        "remaining": job.remaining and {"unit": job.history, **job.remaining._asdict()},
        "reliability": [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ],
    }


def plain_data(node: Any, spell: Callable[[str], str]) -> Any:
    """JSON has no infinity or NaN: they become "inf" and null. `spell` writes out messages."""
    if hasattr(node, "_asdict"):
        node = node._asdict()
    if isinstance(node, dict):
        return {key: plain_data(item, spell) for key, item in node.items()}
    if isinstance(node, list):
        return [plain_data(item, spell) for item in node]
    if isinstance(node, float):
        return (
            float(node) if math.isfinite(node) else None if math.isnan(node) else str(float(node))
        )
    return spell(node) if isinstance(node, str) else node
