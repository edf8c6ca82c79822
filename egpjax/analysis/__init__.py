"""From readings to an answer that they support: `analyse`, and the parts of its result."""

from ._analyse import analyse
from ._candidates import Candidate
from ._checks import Check
from ._prediction import Prediction
from ._result import Analysis

__all__ = ["Analysis", "Candidate", "Check", "Prediction", "analyse"]
