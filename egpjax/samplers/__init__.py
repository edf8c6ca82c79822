"""Methods for sampling paths of the extended gamma process, passed as `method=`."""

from ._discretized import DiscretizedRate
from ._exact import Exact
from ._ishwaran_james import IshwaranJames
from ._series import Bondesson, InverseLevy, Rejection, Thinning

__all__ = [
    "Bondesson",
    "DiscretizedRate",
    "Exact",
    "InverseLevy",
    "IshwaranJames",
    "Rejection",
    "Thinning",
]
