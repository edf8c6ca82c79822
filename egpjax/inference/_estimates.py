"""What every maximum-likelihood result can say of its parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from .._messages import Message
from ._degradation import VANISHED
from ._parameters import Parameters
from ._summary import Table
from ._uncertainty import Estimate, delta_method, normal_quantile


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
        own = self._parameters()
        values = dict(zip(own.free_names, own.values[own.free].tolist(), strict=True))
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
        z, own = normal_quantile(confidence), self._parameters()
        values, errors = own.values[own.free], self.standard_errors
        margins = z * np.array([errors[name] for name in own.free_names]) / own.stretch(own.values)
        lower, upper = (own.values_at(own.point() + side * margins)[own.free] for side in (-1, 1))
        # Where the readings allow a deviation to be 0, the log scale would stretch without end.
        vanishing = np.isin(own.free_names, ("spread", "noise")) & (margins > z)
        lower, upper = np.where(vanishing, [0 * values, values * (1 + margins)], [lower, upper])
        rows = zip(values.tolist(), lower.tolist(), upper.tolist(), strict=True)
        found = {name: Estimate(*row) for name, row in zip(own.free_names, rows, strict=True)}
        return {name: found.get(name, Estimate(0.0, 0.0, z * errors[name])) for name in self.names}

    def interval(
        self,
        quantity: Callable[[Any], ArrayLike],
        confidence: float = 0.95,
        *,
        positive: bool = False,
    ) -> Estimate:
        """An interval for any function of the model, by the delta method.

        With `positive`, it is made for the logarithm, which keeps its ends positive.
        """
        return self._delta(quantity, confidence, "log" if positive else "linear")

    def summary(self, confidence: float = 0.95) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _parameters(self) -> Parameters:
        return Parameters.of(self.model).only(self.names)

    def _require_converged(self) -> None:
        if not self.converged:
            problem = "A fit that has not converged has no intervals. "
            raise ValueError(Message(problem, self.message))

    def _delta(self, quantity: Any, confidence: float, scale: str) -> Estimate:
        self._require_converged()
        own = self._parameters()
        inside = np.isin(self.names, own.free_names)
        covariance = self.covariance[np.ix_(inside, inside)]
        return delta_method(own, covariance, quantity, confidence, scale)
