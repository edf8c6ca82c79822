"""The exponential integral, the incomplete gamma functions and their inverses, in log space."""

from ._exp1 import exp1, exp1_inverse, log_exp1

__all__ = ["exp1", "exp1_inverse", "log_exp1"]
