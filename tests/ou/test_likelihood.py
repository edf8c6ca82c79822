import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import optax
import pytest
from scipy import stats

from egpjax import ou
from tests.support import KEY, assert_close, by_dtype


def log_density(shape, step, w):
    growth = mpmath.expm1(step)
    return mpmath.log(shape * growth * kummer(shape, w * growth)) - shape * step - w


def kummer(shape, z):
    """M(1 − shape, 2, −z). At a large shape and z, mpmath needs to be told to expand in 1/z."""
    if z < 200:
        return mpmath.hyp1f1(1 - shape, 2, -z)
    terms = [mpmath.mpf(1)]
    for k in range(int(shape) + 60):
        terms.append(terms[-1] * (k + 1 - shape) * (k - shape) / ((k + 1) * z))
    return z ** (shape - 1) / mpmath.gamma(1 + shape) * mpmath.fsum(terms)


def numpy_paths(rng, process, times, count):
    """The shot-noise construction itself, so that the data owe nothing to the sampler."""
    paths = [rng.gamma(process.shape, 1 / process.rate, count)]
    for step in process.decay * np.diff(times):
        owners = np.repeat(np.arange(count), rng.poisson(process.shape * step, count))
        jumps = rng.exponential(1 / process.rate, owners.size) * np.exp(
            -step * rng.random(owners.size)
        )
        paths.append(np.exp(-step) * paths[-1] + np.bincount(owners, jumps, count))
    return np.stack(paths, -1)


def test_density_and_its_derivatives_match_kummers_function(dtype):
    cases = [
        (shape, step, size * (shape * -np.expm1(-step) + 1))
        for shape in (0.01, 2.5, 300)
        for step in (1e-8, 0.1, 1, 3, 7, 15, 1e4)
        for size in (0.05, 1, 2.5)
    ]
    cases = np.array(cases, dtype)

    def score(logs, case):
        shape, step, w = case * jnp.exp(logs)
        return ou.GammaOU(shape, 1, step).transition_logpdf(w, 0, 1)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(0 * cases, cases)
    with mpmath.workdps(50):
        points = [[mpmath.mpf(x) for x in case] for case in cases.tolist()]
        expected = np.float64([log_density(*point) for point in points])
        nudges = 1 + np.eye(3) * mpmath.mpf(10) ** -20
        changes = [[log_density(*(row * p)) - log_density(*p) for row in nudges] for p in points]
    assert_close(values, expected, by_dtype(dtype, 2e-5, 1e-12))
    assert_close(slopes, np.float64(changes) * 1e20, by_dtype(dtype, 5e-4, 1e-10))


def test_the_atom_is_found_through_rounding(dtype):
    decayed = dtype(3 * np.exp(-0.35))
    cases = [
        (decayed, 0.5, 0, -0.7),
        (np.nextafter(decayed, 0), 0.5, 0, -0.7),
        (np.nextafter(decayed, 9), 0.5, 0, -0.7),
        (decayed * 0.9999, 0.5, 0, -np.inf),
        (3, 0, 0, 0),
        (3.1, 0, 0, -np.inf),
        # Rounded data: the atom and the jumps too small to see, from the density at 0.
        (round(decayed, 4), 0.5, 1e-4, -0.7 + 2 * 4 * np.expm1(0.35) * 5e-5 * (1 + np.exp(-0.35))),
    ]
    value, dt, resolution, expected = np.array(cases, dtype).T
    actual = ou.GammaOU(2, 4, 0.7).transition_logpdf(value, 3, dt, resolution=resolution)
    np.testing.assert_allclose(actual, expected, atol=by_dtype(dtype, 1e-5, 1e-7))


def test_likelihood_is_the_stationary_density_times_the_transitions():
    total = ou.GammaOU(2.5, 4, 0.7).log_likelihood([1, 2, 4], [0.6, 0.6 * np.exp(-0.7), 1.1])
    jump = 4 * (1.1 - 0.6 * np.exp(-2.1))
    expected = stats.gamma.logpdf(0.6, 2.5, scale=0.25) - 1.75 + np.log(4)
    assert total == pytest.approx(expected + float(log_density(2.5, 1.4, jump)), rel=1e-12)
    with pytest.raises(ValueError, match="one entry for each time"):
        ou.GammaOU(1, 1, 1).log_likelihood([1, 2], [1, 2, 3])


@pytest.mark.extra
@pytest.mark.lengthy
def test_optax_recovers_the_parameters_from_a_simulated_path():
    times = np.random.default_rng(1).exponential(0.4, 4000).cumsum().astype(np.float32)
    path = ou.GammaOU(2, 3, 0.5).sample(KEY, times, initial=1)
    decay = ou.GammaOU.estimate_decay(times, path)
    assert decay == pytest.approx(0.5, rel=1e-5)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 120))

    def loss(logs):
        return -ou.GammaOU(*jnp.exp(logs), decay).log_likelihood(times, path, initial=1)

    @jax.jit
    def update(logs, state):
        change, state = optimiser.update(jax.grad(loss)(logs), state)
        return logs + change, state

    logs = jnp.zeros(2, np.float32)
    state = optimiser.init(logs)
    for _ in range(120):
        logs, state = update(logs, state)
    # About 1600 jumps give standard errors near 3 %.
    np.testing.assert_allclose(np.exp(logs), [2, 3], rtol=0.14)


def test_decay_is_estimated_from_rounded_data():
    times = np.arange(200) * 0.3
    paths = numpy_paths(np.random.default_rng(2), ou.GammaOU(2, 1, 0.5), times, 5).round(3)
    decay = ou.GammaOU.estimate_decay(times, paths, resolution=1e-3)
    assert 0.4995 < decay <= 0.5
