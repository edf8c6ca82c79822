"""The laws that come from an explicit Laplace transform, against SciPy and mpmath."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from egpjax import branching, ou
from tests.support import KEY, assert_close, assert_uniform, by_dtype

LOGS = ("logpdf", "logcdf", "logsf")
SIZE = 400


def random_points(dtype, *ranges):
    """Log-uniform parameters, and probabilities from far in both tails."""
    rng = np.random.default_rng(0)
    levels = special.expit(rng.uniform(-25, 25, SIZE))
    return levels, *(
        (10 ** rng.uniform(*ends, SIZE)).astype(dtype).astype(float) for ends in ranges
    )


def assert_same_logs(law, peer, x, dtype):
    x = np.clip(x, 1e-25, None).astype(dtype)
    for name, actual in zip(LOGS, law._log_values(x), strict=True):
        assert_close(actual, getattr(peer, name)(x.astype(float)), by_dtype(dtype, 1e-3, 1e-9))


def test_the_gamma_law(dtype):
    levels, shape, rate = random_points(dtype, (-3, 5), (-4, 4))
    peer = stats.gamma(shape, scale=1 / rate)
    assert_same_logs(
        ou.Gamma(shape.astype(dtype), rate.astype(dtype)), peer, peer.ppf(levels), dtype
    )


def test_the_inverse_gaussian_law(dtype):
    _, delta, gamma, ratio = random_points(dtype, (-2, 2), (-2, 2), (-1, 1))
    x = delta / gamma * ratio ** np.minimum(3, 5 / np.sqrt(delta * gamma))
    law = ou.InverseGaussian(delta.astype(dtype), gamma.astype(dtype))
    assert_same_logs(law, stats.invgauss(1 / (delta * gamma), scale=delta**2), x, dtype)


def test_the_feller_transition_is_noncentral_chi_squared(dtype):
    levels, c, d, initial = random_points(dtype, (-1, 1), (-1, 2), (-3, 3))
    peer = stats.ncx2(2 * d / c, initial / c, scale=c)
    process = branching.StableCBI(1, c.astype(dtype), d.astype(dtype))
    law = process.transition(2, initial=initial.astype(dtype))
    peer.logpdf = lambda x: np.log(peer.pdf(x))  # SciPy's own underflows at a high order.
    assert_same_logs(law, peer, peer.ppf(levels), dtype)
    assert_close(law.var() / peer.var(), 1, 1e-5)


def tempered_innovation(alpha, mass, step, x):
    """The three logarithms by Talbot's contour, in 60 digits."""
    with mpmath.workdps(60):
        rho = mpmath.exp(-step)

        def transform(s):
            return mpmath.exp(-mass * ((1 + s) ** alpha - (1 + rho * s) ** alpha))

        pdf, cdf = (mpmath.invertlaplace(lambda s, n=n: transform(s) / s**n, x) for n in (0, 1))
        return [float(mpmath.log(value)) for value in (pdf, cdf, 1 - cdf)]


@pytest.mark.parametrize(
    "alpha, mass, step", [(0.05, 30, 1e-4), (0.3, 0.01, 2), (0.5, 5, 0.125), (0.7, 3, np.inf)]
)
def test_tempered_stable_innovations(alpha, mass, step, dtype):
    law = ou.TemperedStable(alpha, mass).innovation(step=step)
    x = np.array([0.5, 1, 4]) * alpha * mass * -np.expm1(-step)
    x = np.append(x, 40).astype(dtype)
    expected = np.array([tempered_innovation(alpha, mass, step, float(point)) for point in x]).T
    assert_close(law._log_values(x), expected, by_dtype(dtype, 1e-4, 1e-10))


def test_a_gamma_innovation_has_an_atom():
    """Given an exponential marginal, it is 0 with probability rho, and else exponential too."""
    law, x = ou.Gamma(1.0, 2.0).innovation(0.25), np.array([0, 1e-30, 1e-3, 1, 300])
    assert_close(law.logsf(x), np.log(0.75) - 2 * x, 1e-11)
    assert_close(law.logpdf(x), np.log(1.5) - 2 * x, 1e-11)
    assert_close(law.ppf([0.2, 0.625]), [0, np.log(2) / 2], 1e-10)
    assert ou.Gamma(1.0).innovation(1.0).cdf(0.0) == 1


def test_a_law_without_a_formula_says_what_it_has():
    with pytest.raises(ValueError, match="use sample, cumulant or laplace_transform"):
        ou.WeibullShotNoise(1.0, 2.0).innovation(0.5).pdf(1.0)


def test_the_transitions_of_an_inverse_gaussian_path():
    process, times = ou.InverseGaussianOU(2.0, 1.5, 0.7), np.arange(1, 501) / 2
    path = np.asarray(process.sample(KEY, times))
    jumps, law = path[1:] - np.exp(-0.35) * path[:-1], process.innovation(0.5)
    assert_uniform(law.cdf(jumps))
    first = stats.invgauss.logpdf(path[0], 1 / 3, scale=4)
    assert_close(process.log_likelihood(times, path), first + law.logpdf(jumps).sum(), 1e-10)


def test_a_feller_path_may_die_out():
    process = branching.StableCBI(1.0, 0.5)
    alive = np.log(special.ive(1, 4 * 3**0.5))
    alive += np.log(2 / 3**0.5) - 2 * (3**0.5 - 1) ** 2
    actual = process.log_likelihood([0.0, 1.0, 2.0, 3.0], [1.0, 3.0, 0.0, 0.0])
    assert_close(actual, alive - 6, 1e-10)
    with pytest.raises(ValueError, match="only the Feller diffusion"):
        branching.StableCBI(0.5, 1.0).transition(1.0)


def test_derivatives_of_the_inverse_gaussian_law(dtype):
    def logs(delta, gamma, x):
        return ou.InverseGaussian(delta, gamma)._log_values(x)

    def peer(delta, gamma, x):
        law = stats.invgauss(1 / (delta * gamma), scale=delta**2)
        return np.array([getattr(law, name)(x) for name in LOGS])

    point, x = np.array([2.0, 1.5, 1.0]), np.array([0.1, 4 / 3, 30])
    scaled = jax.jit(jax.jacrev(lambda p: logs(p[0], p[1], p[2] * x.astype(dtype))))
    sides = [
        [peer(*(p := point + k * move)[:2], p[2] * x) for move in np.eye(3)] for k in (-1e-6, 1e-6)
    ]
    expected = np.moveaxis(np.diff(sides, axis=0)[0] / 2e-6, 0, -1)
    assert_close(scaled(point.astype(dtype)), expected, by_dtype(dtype, 1e-3, 1e-6))
