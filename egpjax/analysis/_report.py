"""An analysis in words."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._messages import Message, Option, joined
from ..inference import Estimate
from ..inference._results.table import Table, figure
from ._candidates import SIGNIFICANCE, reasons
from ._checks import Check
from ._prediction import Life, Prediction

if TYPE_CHECKING:
    from ._result import Analysis

_VERDICTS = {
    "varying_rate": ("The rate shows no significant change", "The rate varies with time"),
    "spread": ("The units show no significant differences", "The units differ"),
}
_NEGLIGIBLE = 1e-6
"""Below this chance of never failing, the mean given failure is called the mean."""


def report(analysis: "Analysis", source: str = "") -> Message:
    """Failed checks come first. `source` names the readings."""
    readings, prediction = analysis.fit.inspections, analysis.prediction
    alarms: list[str] = [
        Message(f"CHECK FAILED ({check.name}, p = {check.p_value:.2g}). ", check.message)
        for check in analysis.checks
        if not check.passed
    ]
    count = len(readings.labels)
    size = f"{len(readings)} readings of {count} unit{'s' * (count != 1)}"
    sections: list[Any] = [
        alarms and [*alarms, "The model does not fully describe these readings: use it with care."],
        [f"{source}: {size}" if source else size, *analysis.findings],
        _choice(analysis),
        [f"Chosen: the {analysis.chosen._title}. {analysis.fit.summary(analysis.confidence)}"],
        analysis.checks and ["Checks against the readings", *map(_check_line, analysis.checks)],
    ]
    if prediction is None:
        sections.append([Message("Give ", Option("threshold"), " to predict failure.")])
    else:
        sections += [[part] for part in _prediction(prediction, analysis.confidence)]
    return joined("\n\n", [joined("\n", lines) for lines in sections if lines])


def _check_line(check: Check) -> Message:
    verdict = "passed" if check.passed else "FAILED"
    return Message(f"  {check.name:9}  {verdict}, p = {check.p_value:.2g}. ", check.message)


def _choice(analysis: "Analysis") -> list[str]:
    rows = [("gamma process", "parameters", "log-likelihood", "AIC", "")]
    lines: list[str] = []
    for candidate in analysis.candidates:
        fit = candidate.fit
        note = (
            "chosen" if candidate is analysis.chosen else "" if fit.converged else "not converged"
        )
        figures = (str(len(fit.names)), f"{fit.log_likelihood:.2f}", f"{fit.aic:.2f}")
        rows.append((candidate.name, *figures, note))
        if not fit.converged:
            lines.append(Message(f"The {candidate._title} is left out. ", fit.message))
    for question, test in reasons(analysis.chosen, analysis.candidates).items():
        verdict = _VERDICTS[question][test.p_value < SIGNIFICANCE]
        p_value = f"p = {test.p_value:.2g}" if test.p_value > 1e-300 else "p < 1e-300"
        lines.append(f"{verdict} (likelihood ratio {test.statistic:.2f}, {p_value}).")
    return [str(Table((), tuple(rows))), *lines]


def cells(estimate: Estimate, origin: float = 0) -> tuple[str, str]:
    """With five digits of the distance from the `origin`."""
    value, lower, upper = (figure(x, 5, x - origin) for x in map(float, estimate))
    return value, f"{lower} to {upper}"


def life_table(
    title: str, life: Life, confidence: float, supported: float, start: float = 0
) -> Table:
    """Of ages from `start` on. Those above `supported` are marked."""
    mean = "mean life" if life.never < _NEGLIGIBLE else "mean, if it fails"
    rows = [("", "estimate", f"{100 * confidence:g} % interval", "")]
    named = {"10 % life": life.tenth, "median life": life.median, mean: life.mean_given_failure}
    for name, estimate in named.items():
        if estimate.value == np.inf:
            rows.append((name, "never", "", ""))
        else:
            rows.append((name, *cells(estimate, start), "*" * bool(estimate.value > supported)))
    notes = []
    if life.never:
        chance = f"{life.never:.3g}" if life.never < 0.999 else "over 0.999"
        notes.append(
            f"The model's wear levels off: the probability of never failing is {chance}, and the "
            "mean is of the units that fail."
        )
    return Table((title,), tuple(rows), tuple(notes))


def _prediction(prediction: Prediction, confidence: float) -> list[str]:
    """The report's tables of the life and of the reliability."""
    stresses = "".join(f", {name} {z:.6g}" for name, z in prediction.covariates.items())
    start, level = prediction.start, prediction.level
    title = (
        f"Age at which a unit reaches {prediction.threshold:.12g}, from level "
        f"{figure(level, 6, prediction.threshold - level)} at time "
        f"{figure(start, 6, prediction.times[-1] - start)}{stresses}"
    )
    life = Life(
        prediction.median, prediction.tenth, prediction.mean_given_failure, prediction.never
    )
    lives: str = str(life_table(title, life, confidence, prediction.supported, start))
    if stresses:
        lives = Message(lives, "\nFor other stresses, give ", Option("at"), ".")
    rows = [("time", "reliability", f"{100 * confidence:g} % interval", "observed", "")]
    for time, value, lower, upper, observed in zip(
        prediction.times, *np.array(prediction.reliability), prediction.observed, strict=True
    ):
        seen = "" if np.isnan(observed) else f"{observed:.4f}"
        figures = (
            figure(time, 6, time - start),
            f"{value:.4f}",
            f"{lower:.4f} to {upper:.4f}",
            seen,
        )
        rows.append((*figures, "*" * bool(time > prediction.supported)))
    parts = [lives, str(Table(("Reliability",), tuple(rows)))]
    if any(
        prediction.supported < age < np.inf
        for age in (*prediction.times, *(x.value for x in life[:3]))
    ):
        parts.append(
            "* Far beyond the last reading. It rests on the form of the curves, which the interval "
            "does not allow for."
        )
    return parts
