"""Random variates. Argument order and `shape` are as in `jax.random`."""

from ._gamma import gamma, loggamma
from ._heavy_tailed import discrete_stable, fejer_de_la_vallee_poussin, linnik, sibuya
from ._inverse_gaussian import inverse_gaussian
from ._poisson import poisson
from ._stable import log_positive_stable, positive_stable
from ._tempered_stable import log_tempered_stable, tempered_stable
from ._truncated import truncated_gamma, truncated_tempered_stable

__all__ = [
    "discrete_stable",
    "fejer_de_la_vallee_poussin",
    "gamma",
    "inverse_gaussian",
    "linnik",
    "log_positive_stable",
    "log_tempered_stable",
    "loggamma",
    "poisson",
    "positive_stable",
    "sibuya",
    "tempered_stable",
    "truncated_gamma",
    "truncated_tempered_stable",
]
