"""Random variates. Argument order and `shape` are as in `jax.random`."""

from ._gamma import gamma, loggamma
from ._poisson import poisson

__all__ = ["gamma", "loggamma", "poisson"]
