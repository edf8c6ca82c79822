"""The models that are tried, and the choice between them."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._messages import Message
from .._progress import status
from ..curves import Constant, Exponential
from ..inference import (
    ConvergenceWarning,
    Fit,
    Inspections,
    LikelihoodRatio,
    fit,
    likelihood_ratio_test,
)
from ._threads import meanwhile

SIGNIFICANCE = 0.05
_FEWEST_UNITS, _FEWEST_INCREMENTS = 3, 10
"""With fewer, a spread cannot be told from the other parameters."""


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """One of the models that `analyse` tried.

    Attributes:
        varying_rate: whether it is the extended process, and not the standard one.
        spread: whether its units differ.
        fit: its fit, which may not have converged.
    """

    varying_rate: bool
    spread: bool
    fit: Fit
    _twin: Fit = dataclasses.field(repr=False)
    """The same fit with the varying rate's class of curve, so that all share compiled programs."""

    @property
    def name(self) -> str:
        """Such as "standard" or "extended with spread"."""
        return ("extended" if self.varying_rate else "standard") + " with spread" * self.spread

    @property
    def _title(self) -> str:
        process = "extended process" if self.varying_rate else "standard process"
        return process + " with spread" * self.spread


class _Family(NamedTuple):
    """What all the candidates share: the readings, the classes of curve, and options of `fit`."""

    readings: Inspections
    shape: Any
    rate: Any
    options: dict[str, Any]

    def fit(self, varying_rate: bool, spread: bool | float, start: Fit | None = None) -> Fit:
        """One candidate. It starts from the standard process's fit, if that is given."""
        options: dict[str, Any] = self.options | {"spread": spread}
        if not varying_rate:
            # With no growth, so that it runs the program that the default varying rate needs.
            options["fixed"] = {**options["fixed"], "rate.growth": 0.0}
            options["free"] = [name for name in options["free"] if not name.startswith("rate")]
        # A freed shift needs the automatic start, which is away from the edge of its range.
        frees_rate = any(name.startswith("rate") for name in options["free"])
        if start is None or not start.converged or frees_rate:
            rate = self.rate if varying_rate else Exponential
            return fit(self.readings, self.shape, rate, **options)
        model = _with_rate(start, self.rate).model
        for name in ("noise", "spread"):
            options[name] = options[name] and (getattr(model, name) or options[name])
        options["covariates"] = model.effects
        return fit(self.readings, model.process.shape, model.process.rate, **options)

    def pair(self, spread: bool, standard: Fit, extended: Fit) -> list[Candidate]:
        constant, twin = _with_rate(standard, Constant), _with_rate(standard, self.rate)
        return [
            Candidate(False, spread, constant, twin),
            Candidate(True, spread, extended, extended),
        ]

    def with_spread(self) -> list[Candidate]:
        """Both candidates with spread, in silence, since this runs in a second thread."""
        silent = self._replace(options=self.options | {"progress": False})
        standard = silent.fit(False, True)
        return self.pair(True, standard, silent.fit(True, True, standard))


def fit_candidates(
    readings: Inspections,
    shape: Any,
    rate: Any,
    spread: bool | float | None,
    options: dict[str, Any],
) -> tuple[Candidate, ...]:
    """A constant and a varying rate; if `spread` is None, both without it and with it."""
    increments = readings._increments().counted.sum()
    is_enough = len(readings.labels) >= _FEWEST_UNITS and increments >= _FEWEST_INCREMENTS
    try_spread = spread is None and is_enough
    spread = spread or False
    if rate_names := [name for name in options["fixed"] if name.startswith("rate")]:
        raise ValueError(f"Fixing {rate_names[0]} would leave the rates nothing to be compared on.")
    family = _Family(readings, shape, rate, options)
    with warnings.catch_warnings():
        # The report says so, beside the fit.
        warnings.simplefilter("ignore", ConvergenceWarning)
        with meanwhile(family.with_spread if try_spread else None) as others:
            with status("fitting the standard process"):
                standard = family.fit(False, spread)
            with status("fitting the extended process"):
                found = family.pair(bool(spread), standard, family.fit(True, spread, standard))
            if try_spread:
                with status("fitting both with spread"):
                    found += others.result()
    return tuple(found)


def _with_rate(standard: Fit, kind: Any) -> Fit:
    """A fit whose exponential rate has no growth, with that rate as a curve of another `kind`."""
    level = standard.process.rate.coefficient
    rate, label = (kind(level), "value") if kind is Constant else (kind(level, 0.0), "coefficient")
    process = dataclasses.replace(standard.process, rate=rate)

    def renamed(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(f"rate.{label}" if name == "rate.coefficient" else name for name in names)

    return dataclasses.replace(
        standard,
        model=dataclasses.replace(standard.model, process=process),
        names=renamed(standard.names),
        undetermined=renamed(standard.undetermined),
    )


def test(simpler: Candidate, larger: Candidate) -> LikelihoodRatio | None:
    """None unless both converged, and `larger` is `simpler` with one thing more."""
    added = (larger.varying_rate - simpler.varying_rate, larger.spread - simpler.spread)
    if sorted(added) != [0, 1] or not (simpler.fit.converged and larger.fit.converged):
        return None
    # A search that ends below the simpler model's maximum has found no reason to prefer it.
    best = max(larger.fit.log_likelihood, simpler.fit.log_likelihood)
    if added[1] and not larger.fit.model.spread:
        best = simpler.fit.log_likelihood
    full = dataclasses.replace(larger.fit, log_likelihood=best)
    return likelihood_ratio_test(simpler.fit, full, boundary=bool(added[1]))


def choose(candidates: Sequence[Candidate]) -> Candidate:
    """The simplest that no likelihood-ratio test rejects. Between two as simple, AIC decides."""

    def is_rejected(candidate: Candidate) -> bool:
        tests = (test(candidate, other) for other in candidates)
        return any(found and found.p_value < SIGNIFICANCE for found in tests)

    standing = [
        candidate
        for candidate in candidates
        if candidate.fit.converged and not is_rejected(candidate)
    ]
    if not standing:
        raise ValueError(Message("No fit converged. ", candidates[0].fit.message))
    return min(
        standing,
        key=lambda candidate: (candidate.varying_rate + candidate.spread, candidate.fit.aic),
    )


def reasons(chosen: Candidate, candidates: Sequence[Candidate]) -> Mapping[str, LikelihoodRatio]:
    """The test of "varying_rate" and that of "spread", each with the other as it was chosen."""
    found = {}
    for other in candidates:
        if result := test(chosen, other) or test(other, chosen):
            found["spread" if other.spread != chosen.spread else "varying_rate"] = result
    return found
