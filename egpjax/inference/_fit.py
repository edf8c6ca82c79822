"""From readings and a choice of curves to a `Fit`."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from .._messages import Message
from .._model import PANELS
from .._numerics.checks import require_positive, require_size
from .._numerics.trees import float_dtype, is_concrete
from .._progress import progress_bar
from ..curves import Curve, Exponential, Linear, Power
from ..process import ExtendedGammaProcess
from ._backsteps import describe, find_backsteps, kinks, outliers_at
from ._boundary import at_boundary
from ._covariates import Effect
from ._degradation import DegradationModel
from ._inspections import Inspections
from ._likelihood import Rows
from ._objective import Objective
from ._obstacles import require_one_life, require_wear
from ._optimise import climb_holding, maximise
from ._parameters import Parameters
from ._result import Fit
from ._summary import ROUGH, is_rough
from ._surrogate import GaussianSurrogate

_MANY_NOISY_INCREMENTS = 500
"""From so many on, a pass over the lattice costs more than a whole search on a surrogate."""


class ConvergenceWarning(RuntimeWarning):
    """A fit did not reach a maximum of the likelihood. `Fit.message` says why."""


class OutlierWarning(UserWarning):
    """A fit has set readings aside as gross errors. `Fit.outliers` lists them."""


def fit(
    inspections: Inspections,
    shape: Any = Power,
    rate: Any = Exponential,
    *,
    covariates: Collection[str] | Mapping[str, str | Effect] = (),
    spread: bool | float = False,
    noise: bool | float = False,
    resolution: float | None = None,
    outliers: bool = True,
    fixed: Collection[str] | Mapping[str, float] = (),
    free: Collection[str] = (),
    panels: int = PANELS,
    max_steps: int = 400,
    progress: bool | None = None,
) -> Fit:
    """Fit a process to readings by maximum likelihood, in JAX's default precision.

    Args:
        shape: a curve class, which gets automatic starting values, or a curve to start from. A
            plain function is used as it is.
        rate: the same. `curves.Constant` gives the standard gamma process.
        covariates: the names of those that speed up wear, or a mapping from each name to an
            `Effect` or to the name of its law.
        spread: whether to estimate how much the rate differs between units, or where to start.
        noise: whether to estimate Gaussian measurement error, or its deviation to start from.
        resolution: the known step of the gauge.
        outliers: whether a fit with noise may set aside readings that are gross errors, and refuse
            drops that look like replacements. If not, all errors are Gaussian.
        fixed: names to keep at their starting values, or a mapping from names to values, such as
            `{"shape.exponent": 1}` or `{"noise": 0.01}`.
        free: names to estimate that are fixed by default, such as "rate.intercept".
        panels: as for `ExtendedGammaProcess`. The fitted process keeps it.
        max_steps: the most steps of L-BFGS.
        progress: whether to show a progress bar; by default on a terminal, if the fit is slow.

    A fit that does not converge warns, and has `converged` false and the reason in `message`. A
    spread or a noise whose likelihood is greatest at 0 is estimated as 0, and that fit is valid.

    >>> readings = egp.Inspections(1, [1, 2, 3, 4, 5], [0.9, 2.3, 3.0, 4.4, 5.0])
    >>> result = egp.fit(readings, egp.curves.Linear, egp.curves.Constant)
    >>> result.converged, round(float(result.process.marginal(10.0).mean()), 1)
    (True, 10.0)
    """
    require_readings(inspections)
    if not is_concrete(inspections, shape, rate):
        raise ValueError("fit cannot run under jit or vmap. Use log_likelihood in your own loop.")
    fixed, free, covariates = ([x] if isinstance(x, str) else x for x in (fixed, free, covariates))
    if resolution is not None:
        require_positive("resolution", resolution)
    spread, noise = spread or "spread" in fixed, noise or "noise" in fixed
    set_aside = ()
    if not noise:
        inspections._require_rising(resolution)
    elif outliers:
        inspections, set_aside = _screened(inspections)
    effects = _effects(inspections, covariates)
    horizon, total, level, blur = _first_guesses(inspections, resolution, bool(noise))
    model = DegradationModel(
        ExtendedGammaProcess(
            _starting_curve(shape, "shape", horizon, total, free),
            _starting_curve(rate, "rate", horizon, level, free),
            panels=panels,
        ),
        effects,
        _option("spread", spread, 0.3),
        _option("noise", noise, blur),
        resolution,
    )
    automatic = isinstance(shape, type) or isinstance(rate, type)
    result = _fit_model(model, inspections, fixed, free, automatic, max_steps, progress)
    if not result.converged:
        warnings.warn(Message("The fit has not converged. ", result.message), ConvergenceWarning, 2)
    elif is_rough(result):
        result = dataclasses.replace(result, message=ROUGH)
        warnings.warn(ROUGH, ConvergenceWarning, 2)
    return dataclasses.replace(result, outliers=set_aside)


def require_readings(inspections: Any) -> None:
    if not isinstance(inspections, Inspections):
        raise ValueError(
            f"inspections must be egpjax.Inspections, got {type(inspections).__name__}. "
            "Use read_inspections for a file, or Inspections.from_frame for a table."
        )


def _screened(inspections: Inspections) -> tuple[Inspections, Any]:
    found = find_backsteps(jax.tree.map(np.asarray, inspections))
    require_one_life(inspections, found.replacement)
    if not found.outlier.any():
        return inspections, ()
    set_aside = outliers_at(inspections, found.outlier)
    warnings.warn(f"Set aside as gross errors: {describe(set_aside)}.", OutlierWarning, 3)
    return inspections._without(found.outlier), set_aside


def _fit_model(
    model: DegradationModel,
    inspections: Inspections,
    fixed: Collection[str] | Mapping[str, float],
    free: Collection[str],
    automatic: bool,
    max_steps: int,
    progress: bool | None,
) -> Fit:
    defaults = Parameters.of(model)
    parameters = defaults.choose(fixed, free)
    model = parameters.model_at(parameters.point())
    parts, rows = model._prepare(inspections)
    objective = Objective(parameters, rows, float_dtype())
    start = parameters.point()
    if objective.count < (1 if objective.lenient else max(len(start), 1)):
        raise ValueError(
            f"{objective.count} increments cannot determine {len(start)} parameters. "
            "Give more readings, or fix some parameters."
        )
    if automatic and len(start) and not np.array_equal(parameters.values, defaults.values):
        start = _matched_start(objective, defaults)
    with progress_bar("fitting", None, progress) as objective.on_call:
        if automatic:
            start = _better_start(objective, start)
        optimum = maximise(objective, start, require_size("max_steps", max_steps))
    if not np.isfinite(optimum.log_likelihood):
        parts.model.explain(0, inspections.time)
        raise ValueError(
            "The readings are impossible under the starting curves, as where the shape is flat "
            "while a unit wears. Start from other curves, or give their classes."
        )
    result = Fit(parameters.model_at(optimum.point), inspections, *optimum.estimates(parameters))
    names = result.names

    def refit(simpler: DegradationModel) -> Fit:
        """From the same numbers, with the same ones free."""
        own = Parameters.of(simpler)
        estimated = [name for name in own.names if name in names]
        held = [n for n, on in zip(own.names, own.free, strict=True) if on and n not in names]
        return _fit_model(simpler, inspections, held, estimated, False, max_steps, progress)

    return at_boundary(result, objective, start, refit) or result


def _better_start(objective: Objective, start: np.ndarray) -> np.ndarray:
    """From automatic starting values, which describe a stationary process."""
    parameters = objective.parameters
    # While the shape is far off, a free rate would bend to make up for it.
    varying = (
        np.char.startswith(np.array(parameters.free_names, str), "rate.") & ~parameters.in_logs
    )
    is_costly = "noise" in parameters.names and objective.count >= _MANY_NOISY_INCREMENTS
    # The surrogate knows nothing of spread, and would take it for scatter.
    if is_costly and len(start) and "spread" not in parameters.names and not objective.lenient:
        surrogate, point = GaussianSurrogate(objective), start
        for held in (varying, np.zeros_like(varying)):
            point, _ = climb_holding(surrogate, point, held, 0.1)
        # In logarithms there is no way back from a noise that has all but vanished.
        is_noise = np.array(parameters.free_names) == "noise"
        point = np.where(is_noise, np.maximum(point, start - 2), point)
        if np.isfinite(objective(point[None])[0]):
            return point
    return climb_holding(objective, start, varying, 1.0)[0] if varying.any() else start


def _matched_start(objective: Objective, defaults: Parameters) -> np.ndarray:
    """Move the free parameters so that fixing the others changes the curves as little as it can."""
    parameters = objective.parameters
    objective.parameters = dataclasses.replace(parameters, values=defaults.values)
    wanted, _ = objective.sensitivity(parameters.point())
    objective.parameters, point = parameters, parameters.point()
    logs, slopes = objective.sensitivity(point)
    columns, misses = slopes.reshape(-1, len(point)), (wanted - logs).ravel()
    # Only factors move: their logarithms act linearly, so one step is the whole way.
    usable = np.isfinite(misses)
    return point + np.linalg.lstsq((columns * parameters.in_logs)[usable], misses[usable])[0]


def _option(name: str, value: Any, automatic: float) -> float | None:
    if value is None or isinstance(value, bool | np.bool_):
        return automatic if value else None
    require_positive(name, value)
    return float(value)


def _effects(inspections: Inspections, covariates: Any) -> dict[str, Effect]:
    chosen: Any = (
        covariates if isinstance(covariates, Mapping) else dict.fromkeys(covariates, "linear")
    )
    columns = Rows.of(inspections, chosen).covariates if chosen else {}
    effects = {}
    for name, choice in chosen.items():
        effect = choice if isinstance(choice, Effect) else Effect(choice)
        values, first = np.asarray(columns[name]), inspections._first()
        if effect.reference is None:
            shifts = np.bincount(inspections.unit, values - values[first][inspections.unit])
            means = values[first] + shifts / np.bincount(inspections.unit)
            effect = dataclasses.replace(effect, reference=float(means.mean()))
        effect._check(name, values)
        effects[name] = effect
    return effects


def _first_guesses(
    inspections: Inspections, resolution: float | None, noisy: bool
) -> tuple[float, float, float, float]:
    """The horizon, the shape and rate of a stationary process with the readings' mean and
    variance, and a measurement error."""
    rows = jax.tree.map(np.asarray, inspections._increments())
    length, change, unit = (
        x[rows.counted] for x in (rows.stop - rows.start, rows.change, rows.unit)
    )
    if not len(change):
        raise ValueError("There are no increments to fit: each unit has only its starting level.")
    require_wear(inspections)
    speed = change.sum() / length.sum()
    residuals = change - speed * length
    variance = max((residuals**2).sum() / length.sum(), 1e-4 * speed * change.mean())
    blur = 0.3 * np.sqrt(variance * length.mean())
    if noisy and (same := unit[1:] == unit[:-1]).any():
        blur = max(0.7 * np.median(kinks(length, change, same)), 0.1 * blur)
    blur = max(blur, -change.min() / 5, 0.2 * (resolution or 0))
    horizon = float(rows.stop.max())
    return horizon, float(speed**2 / variance * horizon), float(speed / variance), float(blur)


def _starting_curve(
    curve: Any, role: Any, horizon: float, size: float, free: Collection[str]
) -> Any:
    if not isinstance(curve, type):
        return curve
    if not issubclass(curve, Curve):
        raise ValueError(f"{role} must be a subclass of curves.Curve or an instance, got {curve}.")
    # A freed shift or intercept must not start at 0, which is the edge of its range.
    if curve is Linear and role == "rate" and {"rate", "rate.intercept"} & set(free):
        return Linear(0.0, size)
    start = curve.initial(role, horizon, size)
    if isinstance(start, Power) and {role, f"{role}.shift"} & set(free):
        if role == "shape":
            # At an exponent of 1 the shift would have no effect, and the search no direction.
            start = Power(size / horizon**0.9, 0.9)
        return dataclasses.replace(start, shift=horizon / 4)
    return start
