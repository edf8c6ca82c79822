"""A maximum at which the spread or the noise is 0.

The search runs in logarithms, where 0 is infinitely far. So a search that heads there is finished
by the model without that parameter, which is the limit.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._messages import Message, Option
from ._likelihood.degradation import VANISHED, DegradationModel
from ._optimiser.lbfgs import profile_maximum
from ._optimiser.parameters import Parameters
from ._optimiser.readings_objective import ReadingsObjective
from ._readings.obstacles import impossible_steps
from ._results.fit import Fit
from ._results.uncertainty import normal_quantile

_NO_GAIN = 5e-3
"""In log-likelihood. It is above the error of the quadratures, and far below any significance."""
_NEAR_ZERO = 5
"""An estimate whose standard error is this many times its size may be on its way to 0."""
_PROFILE_POINTS = 8


def at_boundary(
    found: Fit,
    objective: ReadingsObjective,
    start: np.ndarray,
    refit: Callable[[DegradationModel], Fit],
) -> Fit | None:
    """The fit at the boundary if that is where `found` was heading, from the point `start`."""
    if not {"spread", "noise"} & set(found.names):
        return None
    starts = dict(zip(found.names, start, strict=True))
    values, errors = found.parameters, found.standard_errors
    for name in ("spread", "noise"):
        if name not in values or errors[name] < _NEAR_ZERO * values[name]:
            continue
        if np.log(values[name]) > starts[name] and not found.converged:
            continue
        resolution: float | None = found.model.resolution  # type: ignore[assignment]
        if name == "noise" and impossible_steps(found.inspections, resolution).any():
            if np.log(values[name]) < starts[name] - 3 and resolution is None:
                problem = (
                    "The noise runs to 0, since readings repeat exactly. Give the step of the "
                )
                message = Message(problem, "gauge as ", Option("resolution"), ".")
                return dataclasses.replace(found, message=message)
            continue
        simpler = refit(dataclasses.replace(found.model, **{name: None}))  # type: ignore[arg-type]
        rounding = objective.relative_error * (abs(found.log_likelihood) + objective.terms)
        slack = max(_NO_GAIN, rounding)
        if simpler.converged and simpler.log_likelihood > found.log_likelihood - slack:
            error = _profile_error(simpler, name, objective, starts[name])
            return _with_zero(simpler, found.names, name, error)
    return None


def _profile_error(
    simpler: Fit, name: str, objective: ReadingsObjective, log_value: float
) -> float:
    """The value at which the profile log-likelihood has fallen by z² / 2, over z, for 95 %."""
    z, parameters = normal_quantile(0.95), objective.parameters
    reduced = Parameters.of(simpler.model).only(simpler.names)
    known = dict(zip(reduced.free_names, reduced.point(), strict=True))
    # Another parameter that has vanished is held as near to 0 as matters.
    known |= {n: np.log(simpler.standard_errors[n] / 30) for n in simpler.model._vanished()}
    point = np.array([known.get(n, log_value) for n in parameters.free_names])
    moved = np.array(parameters.free_names) == name
    held = moved | np.isin(parameters.free_names, simpler.model._vanished())
    below, above = -np.inf, np.inf
    for _ in range(_PROFILE_POINTS):
        state = objective(np.where(moved, log_value, point)[None])
        state = profile_maximum(objective, state, held, 0.05)
        point, value = state.point[0], -state.value[0]
        ratio = max(simpler.log_likelihood - value, 1e-3) / (z * z / 2)
        below, above = (log_value, above) if ratio < 1 else (below, log_value)
        # Near 0 the fall goes as the square of the parameter, or as its fourth power.
        guess = log_value - np.clip(np.log(ratio) / 2.5, -1.5, 1.5)
        log_value = guess if below < guess < above or ratio == 1 else (below + above) / 2
        if abs(np.log(ratio)) < 0.1:
            break
    return float(np.exp(log_value)) / z


def _with_zero(simpler: Fit, names: tuple[str, ...], name: str, error: float) -> Fit:
    others = np.array(names) != name
    covariance = np.diag(np.where(others, 0, error**2))
    covariance[np.ix_(others, others)] = simpler.covariance
    model = dataclasses.replace(simpler.model, **{name: VANISHED})  # type: ignore[arg-type]
    message = f"Converged, with the {' and the '.join(model._vanished())} at 0."
    return dataclasses.replace(
        simpler, model=model, names=names, covariance=covariance, message=message
    )
