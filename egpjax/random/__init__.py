"""Random variates. Argument order and `shape` are as in `jax.random`."""

from ._gamma import gamma, loggamma
from ._poisson import poisson
from ._stable import log_positive_stable, positive_stable
from ._tempered_stable import log_tempered_stable, tempered_stable

__all__ = [
    "gamma",
    "log_positive_stable",
    "log_tempered_stable",
    "loggamma",
    "poisson",
    "positive_stable",
    "tempered_stable",
]
