"""The exponential integral, the incomplete gamma functions and their inverses, in log space."""

from ._exp1 import exp1, exp1_inverse, log_exp1
from ._regularized import log_gammainc, log_gammaincc
from ._regularized_inverse import log_gammainc_inverse, log_gammaincc_inverse
from ._upper_gamma import log_upper_gamma, log_upper_gamma_inverse

__all__ = [
    "exp1",
    "exp1_inverse",
    "log_exp1",
    "log_gammainc",
    "log_gammainc_inverse",
    "log_gammaincc",
    "log_gammaincc_inverse",
    "log_upper_gamma",
    "log_upper_gamma_inverse",
]
