import jax.numpy as jnp
import numpy as np
import pytest

import egpjax as egp
from egpjax.curves import Power
from tests import models
from tests.reference import reference


@pytest.mark.extra
def test_a_finite_limit():
    limit = models.PAPER.limit()
    never = reference("lifetimes")["may_never_fail"][0]["probability_of_never_failing"]
    assert limit.is_finite()
    np.testing.assert_allclose(limit.cdf(1.0), never, 1e-8)
    np.testing.assert_allclose(limit.mean(), 1, 1e-9)


def test_an_infinite_limit():
    limit = models.GROWING.limit()
    assert not limit.is_finite()
    assert limit.cdf(1e6) == 0
    assert limit.mean() == np.inf
    assert not egp.ExtendedGammaProcess(Power(1.0, 1.0), Power(1.0, 1.0, 1.0)).limit().is_finite()


def test_variance_to_mean():
    t = np.array([0.0, 1.0, 100.0])
    u = 1 / (1 + t)
    np.testing.assert_allclose(models.PAPER.variance_to_mean(t), (1 + u + u * u) / 3, 1e-10)


def test_a_finite_limit_with_an_infinite_mean():
    # The third case of the paper's Example 1: its rate underflows long before its law settles.
    limit = egp.ExtendedGammaProcess(Power(-0.5, -2.0, 1.0), lambda t: 1 / jnp.expm1(1 + t)).limit()
    assert limit.is_finite()
    assert limit.mean() == np.inf
