"""Methods for sampling paths of the extended gamma process, passed as `method=`."""

from ..inversion._partition import Partition
from ._discretized import DiscretizedRate, ErrorBounds
from ._exact import Exact
from ._ishwaran_james import IshwaranJames
from ._sampler import Moments
from ._series import Bondesson, InverseLevy, Rejection, SeriesJumps, Thinning

__all__ = [
    "Bondesson",
    "DiscretizedRate",
    "ErrorBounds",
    "Exact",
    "InverseLevy",
    "IshwaranJames",
    "Moments",
    "Partition",
    "Rejection",
    "SeriesJumps",
    "Thinning",
]
