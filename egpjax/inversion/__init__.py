"""Methods for the density and cdf of an increment or a gamma sum, passed as `method=`."""

from ._contour import Contour
from ._discretized import DiscretizedRate
from ._post_widder import PostWidder

__all__ = ["Contour", "DiscretizedRate", "PostWidder"]
