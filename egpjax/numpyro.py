"""egpjax's laws as NumPyro distributions. This module needs the `numpyro` extra."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from ._numerics.law import Law
from ._progress import missing_extra

try:
    from numpyro import distributions
    from numpyro.distributions.util import validate_sample
except ImportError:
    raise missing_extra("egpjax.numpyro", "numpyro") from None

__all__ = ["Distribution"]


class Distribution(distributions.Distribution):
    """Any egpjax law, such as an increment, a gamma sum or a lifetime, for `numpyro.sample`.

    Its batch shape is the law's. For noisy readings or units that differ, give
    `DegradationModel.log_likelihood` to `numpyro.factor` instead.

    >>> from egpjax.numpyro import Distribution
    >>> Distribution(egp.ExtendedGammaProcess(2.0, 3.0).marginal(jnp.ones(4))).batch_shape
    (4,)
    """

    support = distributions.constraints.positive
    pytree_data_fields = ("law",)

    def __init__(self, law: Law, *, validate_args: bool | None = None) -> None:
        if not isinstance(law, Law):
            raise ValueError(f"law must be a law, such as process.marginal(t), got {law!r}.")
        self.law = law
        super().__init__(jax.eval_shape(lambda: law.logpdf(1.0)).shape, validate_args=validate_args)

    def sample(self, key: Any, sample_shape: Sequence[int] = ()) -> Array:
        return self.law.sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return self.law.logpdf(value)

    def cdf(self, value: ArrayLike) -> Array:
        return self.law.cdf(value)

    def icdf(self, q: ArrayLike) -> Array:
        return self.law.ppf(q)

    @property
    def mean(self) -> Array:
        return self.law.mean()

    @property
    def variance(self) -> Array:
        return self.law.var()
