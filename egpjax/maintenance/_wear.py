"""What the policies need of a process, a model or a fit, and the checks of their costs."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._messages import Message, Option
from .._model import Model
from .._numerics.batches import is_batch
from .._numerics.checks import is_finite, require, require_nonnegative, require_positive
from .._numerics.law import Law
from .._numerics.trees import as_floats, is_concrete
from ..inference import DegradationModel, Fit
from ..process import ExtendedGammaProcess

NEGLIGIBLE = 1e-12
"""A smaller chance of lasting for ever counts as 0. Any such chance at all would make the long-run
cost that of a unit which never fails, but only after more cycles than will ever be run."""


class Costs(NamedTuple):
    """Of an inspection, of the two kinds of replacement, and of a unit of time spent failed."""

    inspection: Any
    preventive: Any
    corrective: Any
    downtime: Any


class Wear(NamedTuple):
    """A new unit starts at the level `initial`, and wears by `sign` times the change of its level.
    It fails when that passes the `margin`. `model` is `process`, cast to the working precision."""

    process: ExtendedGammaProcess
    model: Model
    spread: Any
    initial: Any
    sign: int
    margin: Any

    @classmethod
    def of(cls, policy: Any, fitted: DegradationModel | None = None) -> "Wear":
        """Of an inspection policy, with `fitted` in place of its fit's own model."""
        source, initial, sign = policy.process, policy.initial, 1
        if isinstance(source, Fit):
            readings, source = source.inspections, fitted or source.model
            sign = -1 if readings.decreasing else 1
            if initial is None and (readings.initial is None or np.ptp(readings.initial) > 0):
                problem = "The units do not start from one known level: give "
                raise ValueError(Message(problem, Option("initial"), "."))
            initial = float(readings.initial[0]) if initial is None else initial
        if isinstance(source, ExtendedGammaProcess):
            source = DegradationModel(source)
        if not isinstance(source, DegradationModel):
            raise ValueError(
                "process must be an ExtendedGammaProcess, a DegradationModel or a Fit, got "
                f"{type(source).__name__}."
            )
        _require_exact_gauge(source, policy.exact_gauge)
        process = source.at(policy.covariates)
        numbers = (source._option("spread"), 0.0 if initial is None else initial, policy.threshold)
        model, spread, initial, threshold, *_ = process._cast(*numbers, *costs_of(policy))
        if is_batch(model) or np.ndim(threshold) or np.ndim(initial):
            raise ValueError("A policy is for one process and one threshold. Use jax.vmap.")
        require("threshold", threshold, is_finite, "finite")
        margin = sign * (threshold - initial)
        if is_concrete(margin) and not margin > 0:
            side = "above" if sign > 0 else "below"
            raise ValueError(
                f"threshold must be {side} a new unit's level {initial}, got {threshold}."
            )
        if spread is not None:
            require_positive("spread", spread)
        return cls(process, model, spread, initial, sign, margin)

    @property
    def dtype(self) -> np.dtype:
        return self.model.breaks.dtype

    def worn(self, level: Any) -> Any:
        """The wear at this level."""
        return self.sign * (as_floats(level, dtype=self.dtype)[0] - self.initial)

    def level(self, worn: float) -> float:
        return float(self.initial + self.sign * worn)

    def life(self, margin: Any) -> Law:
        """The time until a new unit has worn this much."""
        return DegradationModel(self.process, spread=self.spread).lifetime(margin)

    def ages_at(self, survivors: Any, margin: Any = None) -> Array:
        """By which only this share of the units has not yet failed, or worn by `margin`."""
        fixed = self._replace(process=_held(self.process), spread=_held(self.spread))
        margin = _held(self.margin if margin is None else margin)
        return lax.stop_gradient(fixed.life(margin).isf(np.asarray(survivors, self.dtype)))


def _held(tree: Any) -> Any:
    return tree if is_concrete(tree) else lax.stop_gradient(tree)


def _require_exact_gauge(model: DegradationModel, exact_gauge: bool) -> None:
    errors = [name for name in ("noise", "resolution") if model._option(name) is not None]
    if errors and not exact_gauge:
        problem = (
            f"An inspection policy takes each inspection to show the true wear, and cannot allow "
            f"for the model's {' and '.join(errors)}. If that is small beside the margins, give "
        )
        raise ValueError(Message(problem, Option("exact_gauge", True), "."))


def costs_of(policy: Any) -> Costs:
    check_costs(policy, *Costs._fields)
    return Costs(*(getattr(policy, name) for name in Costs._fields))


def check_costs(policy: Any, *names: str) -> None:
    for name in names:
        value = getattr(policy, name)
        try:
            (value,) = as_floats(value)
            is_number = jnp.issubdtype(value.dtype, jnp.floating)
        except (TypeError, ValueError, AttributeError):
            is_number = False
        if not is_number:
            raise ValueError(f"{name} must be a number, got {value!r}.")
        (require_positive if name == "preventive" else require_nonnegative)(name, value)


def require_single(policy: Any, *names: str) -> None:
    """For a search, which runs in Python."""
    if not is_concrete([getattr(policy, field.name) for field in dataclasses.fields(policy)]):
        raise ValueError("optimum cannot run under jit, vmap or grad. cost_rate can.")
    for name in names:
        if np.ndim(getattr(policy, name)):
            raise ValueError(f"{name} must be one number here, got {getattr(policy, name)}.")


def require_fit(source: Any) -> Fit:
    if not isinstance(source, Fit):
        raise ValueError("An interval needs a Fit, whose parameters have a covariance.")
    return source
