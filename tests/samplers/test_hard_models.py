"""Origins where the rate tends to 0 or infinity, and rates beyond the range of floats."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import egpjax as egp
from egpjax.curves import Exponential, Power
from egpjax.samplers import Bondesson, DiscretizedRate, Exact, IshwaranJames
from tests.support import KEY, assert_agree, assert_mean, single_precision

PATHS = 4000
PRECISIONS = [np.float32, pytest.param(np.float64, marks=pytest.mark.extra)]
E = egp.ExtendedGammaProcess
# For a = c t^p and b = k t^q up to t = 1: c, p, k, q, and log s for the transform.
POWERS = [
    (2.0, 0.5, 1.0, -2.0, [0, 2, 5]),
    (3.0, 0.05, 1.0, -0.02, [-2, 0]),
    (0.05, 0.05, 1e3, -3.0, [10, 60]),
    (3.0, 0.05, 1.0, 0.1, [-12, -6, -2]),
    (0.5, 0.1, 1.0, 3.0, [-75, -60, -45]),
    (2000.0, 0.05, 1.0, 0.01, [-8]),
]


def transform(total, log_rates, log_s, cutoff):
    """E exp(−sX), from log b at the midpoints of equal shares of the shape. Bondesson's series
    leaves out a copy of X scaled by exp(−cutoff)."""
    whole, left_out = (np.logaddexp(0, log_s - log_rates - depth).mean() for depth in (0, cutoff))
    return np.exp(-total * (whole - left_out))


SHARES = (np.arange(400_000) + 0.5) / 400_000


def assert_has_transform(draws, total, log_rates, points, cutoff=np.inf):
    for log_s in points:
        with np.errstate(over="ignore"):
            values = np.exp(-np.asarray(draws, float) * np.exp(log_s))
        assert_mean(values, transform(total, log_rates, log_s, cutoff))


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_power_laws_from_the_origin(dtype):
    for c, p, k, q, points in POWERS:
        draws = E(Power(c, p), Power(k, q)).sample(KEY, 1.0, (PATHS,))
        assert_has_transform(draws, c, np.log(k) + q / p * np.log(SHARES), points)


@pytest.mark.extra
@pytest.mark.parametrize("method", [Exact(), Bondesson(70.0), IshwaranJames(150)])
def test_power_laws_written_as_functions(method):
    @jax.jit
    def sample(c, p, k, q):
        return E(lambda t: c * t**p, lambda t: k * t**q).sample(KEY, 1.0, (PATHS,), method=method)

    for c, p, k, q, points in POWERS if isinstance(method, Exact) else POWERS[3:4]:
        with single_precision():
            draws = sample(c, p, k, q)
        assert_has_transform(draws, c, np.log(k) + q / p * np.log(SHARES), points)


@pytest.mark.parametrize(
    "method", [Exact(), pytest.param(Bondesson(40.0), marks=pytest.mark.extra)]
)
def test_rates_that_leave_the_floats(method):
    for total, growth, points in [(0.02, -300, [-70, 0]), (0.05, 300, [0, 70]), (5.0, 200, [3])]:
        with single_precision():
            process = E(total, Exponential(1.0, float(growth)))
            draws = process.sample(KEY, 1.0, (PATHS,), method=method)
        assert np.isinf(draws).any() == (growth < 0)
        assert_has_transform(
            draws, total, growth * SHARES, points, getattr(method, "cutoff", np.inf)
        )


@pytest.mark.extra
def test_a_function_that_underflows_gives_inf():
    with single_precision():
        paths = E(10.0, lambda t: 5 * jnp.exp(-t)).sample(KEY, [1.0, 1e6], (PATHS,))
    assert_mean(paths[:, 0], 2 * (np.e - 1))
    assert np.all(paths[:, 1] == np.inf)


@pytest.mark.extra
def test_draws_at_a_singular_origin_do_not_depend_on_the_batch():
    process = E(Power(30.0, 0.02), Power(1.0, 0.01))
    many, few = (process.sample(KEY, 1.0, (size,)) for size in (PATHS, 5))
    assert_agree(few, many[:5], 1e-12)


@pytest.mark.extra
def test_the_remedies_work():
    with single_precision():
        shape = Power(10.0, 0.1)
        with pytest.raises(ValueError, match="expm1"):
            E(shape, lambda t: 1 - jnp.exp(-t)).sample(KEY, 1.0, (8,))
        assert np.all(E(shape, lambda t: -jnp.expm1(-t)).sample(KEY, 1.0, (8,)) > 0)
        shape, rate = Power(1e5, 0.05), Power(1.0, -0.5)
        with pytest.raises(ValueError, match=r"^(?!.*breaks).*`panels`"):
            E(shape, rate, panels=1).sample(KEY, 1.0, (8,))
        np.testing.assert_allclose(E(shape, rate).sample(KEY, 1.0, (8,)), 1e5 / 11, 0.04)
        process = E(1e20, Power(1.0, 1.0, 1.0))
        with pytest.raises(ValueError, match=r"^(?!.*breaks).*DiscretizedRate"):
            process.sample(KEY, 1.0, (8,))
        draws = process.sample(KEY, 1.0, (8,), method=DiscretizedRate(0.01))
        np.testing.assert_allclose(draws, 1e20 * np.log(2), 1e-4)
