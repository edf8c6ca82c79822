"""What the command computes."""

import dataclasses
import warnings
from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .. import curves
from .._progress import status
from ..inference import (
    ConvergenceWarning,
    DegradationModel,
    Estimate,
    Fit,
    Inspections,
    LikelihoodRatio,
    fit,
    likelihood_ratio_test,
)
from ..inference._simulation import GRID_POINTS, true_levels
from ..io import read_inspections
from ..process import ExtendedGammaProcess
from ._threads import rehearsing

EXAMPLE = "a(t) = 12 t, b(t) = 10 exp(-0.15 t)"
_EXAMPLE_PROCESS = ExtendedGammaProcess(curves.Power(12.0, 1.0), curves.Exponential(10.0, -0.15))
_EXAMPLE_THRESHOLD = 30.0
SIGNIFICANCE = 0.05
_FILE_OPTIONS = "unit time value layout initial decreasing decimal dayfirst origin time_unit"
_QUANTILES = np.array([0.1, 0.01, 0.99, 0.9999])


class Life(NamedTuple):
    mean: Estimate
    tenth: Estimate


class Prediction(NamedTuple):
    """The life of a new `unit` under each model, and under the preferred one also its reliability
    on a grid of `times`, both computed and from `paths` simulated ones."""

    threshold: float
    unit: dict[str, Any]
    lives: dict[str, Life]
    remaining: tuple[Any, Life] | None
    times: np.ndarray
    shown: np.ndarray
    reliability: Estimate
    paths: int
    simulated: np.ndarray


class Analysis(NamedTuple):
    """`fits` has the standard and the extended process. `twins` has them with one kind of rate."""

    source: str | None
    confidence: float
    fits: dict[str, Fit]
    twins: dict[str, Fit]
    test: LikelihoodRatio | None
    preferred: str
    bootstrap: dict[str, Estimate] | None
    prediction: Prediction | None
    key: Array


def analyse(options: Namespace) -> Analysis:
    example_key, bootstrap_key, path_key = jax.random.split(jax.random.key(options.seed), 3)
    effects = dict(_covariate(text) for text in options.covariate)
    threshold = options.threshold
    if options.file is None:
        with status("simulating readings"):
            readings = _example(example_key)
        threshold = _EXAMPLE_THRESHOLD if threshold is None else threshold
    else:
        names = f"{_FILE_OPTIONS} delimiter encoding sheet".split()
        settings = {name: getattr(options, name) for name in names}
        with status("reading the file"):
            readings = read_inspections(options.file, covariates=list(effects), **settings)
    unit = _new_unit(readings, effects, threshold, options)
    label = _label(readings, options.history, threshold)
    with nullcontext() if threshold is None else rehearsing(partial(_any_reliability, options)):
        fits = _fit_both(readings, effects, options)
    converged = [name for name, own in fits.items() if own.converged]
    if not converged:
        raise ValueError(f"Neither fit converged. {fits['standard'].message}")
    test, preferred = None, converged[0]
    if len(converged) == 2:
        test = likelihood_ratio_test(*fits.values())
        preferred = "extended" if test.p_value < SIGNIFICANCE else "standard"
    twins = {name: _twin(fits[name], fits["extended"]) for name in converged}
    bootstrap = prediction = None
    if options.bootstrap:
        with status("bootstrapping"):
            refits = fits[preferred].bootstrap(bootstrap_key, options.bootstrap)
            bootstrap = refits.intervals(options.confidence)
    if threshold is not None:
        references = {name: e.reference for name, e in fits[preferred].model.effects.items()}
        unit["covariates"] = references | dict(options.at)
        with status("predicting failure"):
            prediction = _predict(
                twins, preferred, threshold, unit, label, options.confidence, path_key
            )
    return Analysis(
        options.file,
        options.confidence,
        fits,
        twins,
        test,
        preferred,
        bootstrap,
        prediction,
        path_key,
    )


def _example(key: Array) -> Inspections:
    units, times = np.repeat(np.arange(1, 13), 10), np.tile(np.arange(1.0, 11), 12)
    design = Inspections(units, times, times)
    return Inspections(units, times, DegradationModel(_EXAMPLE_PROCESS).simulate(key, design))


def _covariate(text: str) -> tuple[str, str]:
    name, _, law = text.rpartition(":")
    return (name, law) if name else (text, "linear")


def _label(readings: Inspections, text: str | None, threshold: Any) -> Any:
    if text is None:
        return None
    label = next((label for label in readings.labels if str(label) == text), text)
    last = readings.of_unit(label).value[-1]
    if last <= threshold if readings.decreasing else last >= threshold:
        raise ValueError(f"Unit {label} has no life left: its last reading is {last:.6g}.")
    return label


def _new_unit(
    readings: Inspections, effects: Any, threshold: float | None, options: Namespace
) -> dict[str, Any]:
    if unknown := [name for name, _ in options.at if name not in effects]:
        raise ValueError(f"--at {unknown[0]} needs --covariate {unknown[0]}.")
    start, level = readings._typical_start() if options.level is None else (0.0, options.level)
    if threshold is not None and not (
        level > threshold if readings.decreasing else level < threshold
    ):
        side = "below" if readings.decreasing else "above"
        raise ValueError(
            f"--threshold must be {side} the starting level {level:.6g}, got {threshold:.6g}."
        )
    return {"start": start, "level": level}


def _curve_classes(options: Namespace) -> tuple[Any, Any]:
    return getattr(curves, options.shape.title()), getattr(curves, options.rate.title())


def _any_reliability(options: Namespace) -> Array:
    """Its program, the slowest to compile, depends only on the classes of the curves."""
    shape, rate = _curve_classes(options)
    process = ExtendedGammaProcess(shape.initial("shape", 1.0, 1.0), rate.initial("rate", 1.0, 1.0))
    return process.lifetime(1.0).sf(1.0)


def _fit_both(readings: Inspections, effects: dict[str, str], options: Namespace) -> dict[str, Fit]:
    shape, rate = _curve_classes(options)
    fixed = dict(options.fix)
    if rate_names := [name for name in fixed if name.startswith("rate")]:
        raise ValueError(
            f"--fix {rate_names[0]} would leave the two models nothing to be compared on."
        )
    shared = {name: getattr(options, name) for name in ("noise", "resolution", "spread")}
    shared |= {"covariates": effects, "fixed": fixed}
    of_both = [name for name in options.free if not name.startswith("rate")]
    with warnings.catch_warnings():
        # The report says so, beside the fit.
        warnings.simplefilter("ignore", ConvergenceWarning)
        with status("fitting the standard process"):
            standard = fit(readings, shape, curves.Constant, free=of_both, **shared)
        with status("fitting the extended process"):
            extended = fit(readings, shape, rate, free=options.free, **shared)
    return {"standard": standard, "extended": extended}


def _twin(own: Fit, extended: Fit) -> Fit:
    """The same fit with the extended one's class of rate, so that predictions compile once."""
    if own is extended:
        return own
    rate = type(extended.process.rate)(own.process.rate.value, 0.0)
    model = dataclasses.replace(own.model, process=ExtendedGammaProcess(own.process.shape, rate))
    names = tuple("rate.coefficient" if name == "rate.value" else name for name in own.names)
    return dataclasses.replace(own, model=model, names=names)


def _life(
    own: Fit, threshold: float, confidence: float, unit: dict[str, Any]
) -> tuple[Life, np.ndarray]:
    quantiles = own.life_quantile(_QUANTILES, threshold, confidence, **unit)
    tenth = Estimate(*(values[0] for values in quantiles))
    return Life(own.mean_life(threshold, confidence, **unit), tenth), quantiles.value[1:]


def _predict(
    fits: dict[str, Fit],
    preferred: str,
    threshold: float,
    unit: dict[str, Any],
    label: Any,
    confidence: float,
    key: Array,
) -> Prediction:
    found = {name: _life(own, threshold, confidence, unit) for name, own in fits.items()}
    best, (early, late, end) = fits[preferred], found[preferred][1]
    seen = [x for x in (early, late, 2 * np.max(best.inspections.time)) if np.isfinite(x)]
    end = end if np.isfinite(end) else 2 * max(seen)
    times = np.arange(GRID_POINTS) * _round_up(end / (GRID_POINTS - 1))
    inside = np.flatnonzero((times >= early) & (times <= late) if np.isfinite(early) else times > 0)
    stride = next((n for n in (1, 2, 4, 5, 10) if len(inside) <= 9 * n), 20)
    shown = inside[inside % stride == 0] if len(inside) else np.flatnonzero(times > late)[:1]
    decreasing = best.inspections.decreasing
    with status("simulating paths"):
        levels = true_levels(
            best.model, key, unit["start"] + times, unit["level"], unit["covariates"], decreasing
        )
    alive = levels > threshold if decreasing else levels < threshold
    return Prediction(
        threshold,
        unit,
        {name: life for name, (life, _) in found.items()},
        None
        if label is None
        else (label, _life(best, threshold, confidence, {"history": label})[0]),
        times,
        shown,
        best.reliability(times, threshold, confidence, **unit),
        len(levels),
        alive.mean(0),
    )


def _round_up(step: float) -> float:
    decade = 10 ** np.floor(np.log10(step))
    return next(decade * n for n in (1, 1.25, 2, 2.5, 4, 5, 10) if decade * n >= step)
