"""What every maximum-likelihood result can say of its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ..._messages import Message
from .._likelihood.degradation import VANISHED
from .._optimiser.parameters import Parameters
from .table import Table
from .uncertainty import Estimate, delta_method, normal_quantile

_MAX_ROWS = 16


class Estimates:
    """For a result that has these fields."""

    model: Any
    log_likelihood: float
    converged: bool
    message: str
    names: tuple[str, ...]
    covariance: np.ndarray
    undetermined: tuple[str, ...]

    @property
    def parameters(self) -> dict[str, float]:
        """The estimates, by name."""
        parameters = self._parameters()
        values = dict(
            zip(parameters.free_names, parameters.values[parameters.free].tolist(), strict=True)
        )
        return {name: values.get(name, VANISHED) for name in self.names}

    @property
    def standard_errors(self) -> dict[str, float]:
        """By name. That of an undetermined parameter is infinite. That of a spread or a noise of 0
        is the end of its 95 % profile-likelihood interval, divided by 1.96."""
        errors = np.where(
            np.isin(self.names, self.undetermined), np.inf, np.sqrt(np.diag(self.covariance))
        )
        return dict(zip(self.names, errors.tolist(), strict=True))

    @property
    def aic(self) -> float:
        """Akaike's criterion. Lower is better."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    def intervals(self, confidence: float = 0.95) -> dict[str, Estimate]:
        """Wald intervals for the parameters, on the log scale for the positive ones."""
        z, parameters = normal_quantile(confidence), self._parameters()
        values, errors = parameters.values[parameters.free], self.standard_errors
        margins = (
            z
            * np.array([errors[name] for name in parameters.free_names])
            / parameters.jacobian(parameters.values)
        )
        lower, upper = (
            parameters.values_at(parameters.point() + side * margins)[parameters.free]
            for side in (-1, 1)
        )
        # Where the readings allow a deviation to be 0, the log scale would stretch without end.
        vanishing = np.isin(parameters.free_names, ("spread", "noise")) & (margins > z)
        lower, upper = np.where(vanishing, [0 * values, values * (1 + margins)], [lower, upper])
        rows = zip(values.tolist(), lower.tolist(), upper.tolist(), strict=True)
        found = {
            name: Estimate(*row) for name, row in zip(parameters.free_names, rows, strict=True)
        }
        return {name: found.get(name, Estimate(0.0, 0.0, z * errors[name])) for name in self.names}

    def interval(
        self,
        quantity: Callable[[Any], ArrayLike],
        confidence: float = 0.95,
        *,
        positive: bool = False,
    ) -> Estimate:
        """An interval for any function of the model, by the delta method.

        Args:
            quantity: from a model to a number or an array.
            confidence: the level of the interval.
            positive: whether to make it for the logarithm, which keeps its ends positive.
        """
        return self._delta(quantity, confidence, "log" if positive else "linear")

    def summary(self, confidence: float = 0.95) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _parameter_rows(self, confidence: float) -> tuple[tuple[str, ...], ...]:
        """A summary's header, its estimated parameters, and those fixed at other than 0."""
        parameters = self._parameters()
        rows = [("parameter", "estimate", "std. error", f"{100 * confidence:g} % interval")]
        errors = self.standard_errors
        for name, (value, lower, upper) in self.intervals(confidence).items():
            known = self.converged and name not in self.undetermined
            spread = (f"{errors[name]:.4g}", f"{lower:.5g} to {upper:.5g}") if known else ("-", "-")
            rows.append((name, f"{value:.6g}", *spread))
        for name, value, free, setting in zip(
            parameters.names, parameters.values, parameters.free, parameters.settings, strict=True
        ):
            if not (free or setting) and value != 0:
                rows.append((name, f"{value:.6g}", "fixed", ""))
        if len(rows) > _MAX_ROWS + 1:
            rows[_MAX_ROWS:] = [(f"and {len(rows) - _MAX_ROWS} more", "", "", "")]
        return tuple(rows)

    def _parameters(self) -> Parameters:
        return Parameters.of(self.model).only(self.names)

    def _require_converged(self) -> None:
        if not self.converged:
            problem = "A fit that has not converged has no intervals. "
            raise ValueError(Message(problem, self.message))

    def _delta(self, quantity: Callable[[Any], Any], confidence: float, scale: str) -> Estimate:
        self._require_converged()
        parameters = self._parameters()
        inside = np.isin(self.names, parameters.free_names)
        covariance = self.covariance[np.ix_(inside, inside)]
        return delta_method(parameters, covariance, quantity, confidence, scale)
