"""When to inspect a unit and when to replace it, for the least cost in the long run."""

from ._adaptive import AdaptiveInspection, AdaptivePolicy, Decision
from ._age import AgeOptimum, AgeReplacement
from ._horizon import MaxAgeWarning
from ._periodic import PeriodicInspection, PeriodicOptimum
from ._simulation import Simulation

__all__ = [
    "AdaptiveInspection",
    "AdaptivePolicy",
    "AgeOptimum",
    "AgeReplacement",
    "Decision",
    "MaxAgeWarning",
    "PeriodicInspection",
    "PeriodicOptimum",
    "Simulation",
]
