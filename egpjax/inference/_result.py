"""A fitted model, and how sure it is."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._messages import Message, Option
from .._numerics.law import Law
from .._numerics.trees import as_floats
from ..process import ExtendedGammaProcess
from ._backsteps import Outlier
from ._degradation import DegradationModel
from ._estimates import Estimates
from ._fleet import RemainingLife, remaining_life
from ._inspections import Inspections
from ._residuals import Residuals, residuals
from ._summary import Table, summary
from ._uncertainty import Bootstrap, Estimate, bootstrap


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """What `fit` returns. Print it for a summary.

    Attributes:
        model: the process, with the covariates, spread and errors that were asked for.
        inspections: the readings that were fitted.
        log_likelihood: at the estimate.
        converged: whether that is a maximum.
        message: why not, if it is not.
        names: the estimated parameters.
        covariance: theirs, from the observed information. It is NaN without convergence.
        undetermined: the parameters that the readings leave open.
        outliers: the readings that were set aside as gross errors, each with its `unit`, `time`
            and `value`.
    """

    model: DegradationModel
    inspections: Inspections
    log_likelihood: float
    converged: bool
    message: str
    names: tuple[str, ...]
    covariance: np.ndarray
    undetermined: tuple[str, ...] = ()
    outliers: tuple[Outlier, ...] = ()

    @property
    def process(self) -> ExtendedGammaProcess:
        """The process of a typical unit, at the covariates' reference values."""
        return self.model.process

    @property
    def increments(self) -> int:
        """How many increments were fitted."""
        return int(self.inspections._increments().counted.sum())

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the increments as the observations. Lower is better."""
        return math.log(self.increments) * len(self.names) - 2 * self.log_likelihood

    def lifetime(self, threshold: ArrayLike, **unit: Any) -> Law:
        """The law of the time until a unit reaches `threshold`, which is in the readings' terms.

        Keyword Args:
            start: the unit's age now, 0 by default.
            level: its level then. By default, the level from which the readings start.
            covariates: a value for each that was fitted, or a `curves.Step` of its values in time.
            history: instead of those three, the unit's own readings, or its label in the fit. Its
                last stresses are taken to go on.
        """
        return self._life(threshold, **unit)(self.model)

    def reliability(
        self, t: ArrayLike, threshold: ArrayLike, confidence: float = 0.95, **unit: Any
    ) -> Estimate:
        """P(life > t) with an interval, for a unit described as in `lifetime`."""
        life = self._life(threshold, **unit)
        return self._delta(lambda model: life(model)._log_values(t), confidence, "probit")

    def mean_life(self, threshold: ArrayLike, confidence: float = 0.95, **unit: Any) -> Estimate:
        """The mean life with an interval, for a unit described as in `lifetime`."""
        life = self._life(threshold, **unit)
        return self._delta(lambda model: life(model).mean(), confidence, "log")

    def life_quantile(
        self, q: ArrayLike, threshold: ArrayLike, confidence: float = 0.95, **unit: Any
    ) -> Estimate:
        """The time by which the share q has failed, with an interval. See `lifetime`."""
        life = self._life(threshold, **unit)
        return self._delta(lambda model: life(model).ppf(q), confidence, "log")

    def remaining_life(
        self,
        threshold: ArrayLike,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        horizon: ArrayLike | None = None,
    ) -> RemainingLife:
        """A table of the time that each unit has left after its last reading, most urgent first.

        Each unit's rate and true level are inferred from its own readings, at the estimated
        parameters. One whose last reading is past the threshold has no time left.

        Args:
            threshold: one level, or one for each of `inspections.labels`.
            quantiles: of the remaining life.
            horizon: a time, or one for each unit. It adds the chance of failing within that time.
        """
        return remaining_life(self.model, self.inspections, threshold, quantiles, horizon)

    def bootstrap(
        self, key: Array, replicates: int = 200, *, progress: bool | None = None
    ) -> Bootstrap:
        """Refit the model, in batches, to readings simulated from it at the same times.

        A spread or a noise that was estimated as 0 stays there, and is left out of the result.
        """
        self._require_converged()
        return bootstrap(self._parameters(), self.inspections, key, replicates, progress)

    def residuals(self, key: Array | None = None) -> Residuals:
        """Each increment's place in its own law, which is uniform on (0, 1) if the model is right.

        With spread, noise or a resolution, it is the rank among 1,000 simulations from `key`, and
        the residuals of one unit are not independent.
        """
        return residuals(self.model, self.inspections, jax.random.key(0) if key is None else key)

    def summary(self, confidence: float = 0.95) -> Table:
        """The estimates and criteria, as a table that prints and displays in notebooks."""
        return summary(self, confidence)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, readings included, as JSON that `egpjax.load` reads."""
        from ._saving import save

        save(self, path)

    def _life(
        self,
        threshold: ArrayLike,
        *,
        start: ArrayLike | None = None,
        level: ArrayLike | None = None,
        covariates: Any = None,
        history: Any = None,
    ) -> Callable[[DegradationModel], Law]:
        readings = self.inspections
        if history is not None:
            if not (start is None and level is None and covariates is None):
                raise ValueError("history settles start, level and covariates: leave those out.")
            own = history if isinstance(history, Inspections) else readings.of_unit(history)
            if own.decreasing != readings.decreasing:
                raise ValueError(
                    f"history must have decreasing={readings.decreasing}, as the fit has."
                )
            return lambda model: model.remaining_life(threshold, own)
        if level is None:
            if start is not None and np.any(start):
                raise ValueError("With start, give the unit's level at that time too.")
            if readings.initial is None or np.ptp(readings.initial) > 0:
                problem = "The units do not start from one known level: give "
                raise ValueError(Message(problem, Option("level"), "."))
            level = float(readings.initial[0])
        sign = -1 if readings.decreasing else 1
        ends: Any = [
            sign * x if isinstance(x, int | float) else sign * as_floats(x)[0]
            for x in (threshold, level)
        ]
        age = 0.0 if start is None else start
        return lambda model: model.lifetime(ends[0], age, ends[1], covariates=covariates)
