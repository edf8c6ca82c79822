import itertools
import math

import numpy as np
import pytest
from scipy import integrate

import egpjax as egp
from egpjax.curves import Exponential, Power, Step
from egpjax.hazard import DykstraLaud
from tests.support import KEY, assert_close, assert_mean, by_dtype, float64_is_extra

PLAIN = DykstraLaud(egp.ExtendedGammaProcess(Power(1.0, 1.0), Exponential(1.0, 0.0)))
CURVED = DykstraLaud(egp.ExtendedGammaProcess(Power(0.7, 0.5), Exponential(0.05, 0.8)))


def over_the_shape(function, end, kinks=()):
    """∫ function da for CURVED, in √t."""
    points = [math.sqrt(t) for t in kinks if t < end] or None
    return (
        0.7
        * integrate.quad(
            lambda v: function(v * v), 0, end**0.5, points=points, epsrel=1e-12, epsabs=0, limit=200
        )[0]
    )


def rate(s, lives=()):
    return 0.05 * math.exp(0.8 * s) + sum(max(life - s, 0) for life in lives)


def partitions(items):
    if not items:
        yield []
        return
    first, *rest = items
    for size in range(len(rest) + 1):
        for chosen in itertools.combinations(range(len(rest)), size):
            others = [x for k, x in enumerate(rest) if k not in chosen]
            yield from ([[first, *(rest[k] for k in chosen)], *more] for more in partitions(others))


def product_moment(times, lives):
    """E Π h(t) under (a, b*), from the joint cumulants."""
    known = {}

    def cumulant(size, end):
        if (size, end) not in known:
            value = over_the_shape(lambda s: rate(s, lives) ** -size, end, lives)
            known[size, end] = math.factorial(size - 1) * value
        return known[size, end]

    return sum(math.prod(cumulant(len(b), min(b)) for b in blocks) for blocks in partitions(times))


@float64_is_extra
def test_the_prior_law_of_a_life(dtype):
    tolerance = by_dtype(dtype, 3e-5, 1e-10)
    assert_close(PLAIN.sf(np.array([-1, 0, 1], dtype)), [1, 1, np.e / 4], tolerance)
    times = np.array([1e-3, 1, 20], dtype)
    cumulative = [
        over_the_shape(lambda s, t=t: math.log1p((t - s) / rate(s)), t) for t in times.tolist()
    ]
    hazard = [over_the_shape(lambda s, t=t: 1 / rate(s, [t]), t) for t in times.tolist()]
    assert_close(CURVED.logpdf(times), np.log(hazard) - cumulative, tolerance)


@pytest.mark.optimised
@float64_is_extra
@pytest.mark.extra
def test_posterior_moments_for_a_few_failures(dtype):
    times, draws = [0.3, 1.0, 2.5], (20_000,)
    censored, failed = (PLAIN.posterior([1.0], [flag]).sample(KEY, times, draws) for flag in (0, 1))
    assert_mean(censored[:, 1], np.log(2))
    assert_mean(failed[:, 1], np.log(2) + 1 / (2 * np.log(2)))

    lives, failures = [2.0, 0.2, 1.0, 1.0, 0.7, 2.0, 1.6], [2.0, 0.2, 1.0, 1.0, 2.0]
    paths = np.asarray(CURVED.posterior(lives, [1, 1, 1, 1, 0, 1, 0]).sample(KEY, times, draws))
    evidence = product_moment(failures, lives)
    assert_mean(paths, [product_moment([*failures, t], lives) / evidence for t in times])
    assert_mean(paths[:, 0] * paths[:, 1], product_moment([*failures, 0.3, 1.0], lives) / evidence)


@pytest.mark.extra
@pytest.mark.optimised
@pytest.mark.lengthy
def test_one_jump_of_the_shape_is_a_conjugate_gamma_prior(dtype):
    """The hazard is then constant from the jump on, however many lives there are."""
    lives = 0.5 + np.random.default_rng(0).exponential(2.0, 300)
    failed, lives = lives < 4, np.minimum(lives, 4).astype(dtype)
    prior = DykstraLaud(egp.ExtendedGammaProcess(Step([0.5], [0.0, 3.0]), 2.0))
    paths = prior.posterior(lives, failed).sample(KEY, [0.4, 3.0], (2000,))
    assert not paths[:, 0].any()
    assert_mean(paths[:, 1], (3 + failed.sum()) / (2 + np.sum(lives - 0.5)))
    with pytest.raises(ValueError, match="before the shape has grown"):
        prior.posterior(np.append(lives[1:], dtype(0.25)), failed | (np.arange(300) == 299)).sample(
            KEY, [0.4, 3.0], (2000,)
        )


def test_bad_lives_are_named():
    with pytest.raises(ValueError, match="times must be finite and at least 0, got -1"):
        PLAIN.posterior([-1.0], [True])
    with pytest.raises(ValueError, match="failed must be true or false, got 2"):
        PLAIN.posterior([1.0], [2])
    with pytest.raises(ValueError, match="an entry for each unit"):
        PLAIN.posterior([1.0, 2.0], [True])
