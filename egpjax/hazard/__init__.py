"""The extended gamma process as a prior on an increasing hazard rate."""

from ._posterior import Posterior
from ._prior import DykstraLaud

__all__ = ["DykstraLaud", "Posterior"]
