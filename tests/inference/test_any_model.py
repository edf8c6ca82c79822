"""`maximize_likelihood`, on data that NumPy makes."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import egpjax as egp
from egpjax import branching, jumps, ou, records
from tests.support import STANDARD_ERRORS, assert_close, by_dtype, single_precision


def assert_recovers(result, **truth):
    assert result.converged and set(result.names) == set(truth)
    for name, value in truth.items():
        error = result.standard_errors[name]
        assert abs(result.parameters[name] - value) < STANDARD_ERRORS * error < value


def test_a_regression_in_awkward_units_has_its_known_errors(dtype):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(50), rng.uniform(1e5, 3e5, 50)]
    y = design @ [3, 2e-5] + rng.normal(size=50)

    def log_likelihood(line):
        return -jnp.sum((y - line["level"] - line["slope"] * design[:, 1]) ** 2) / 2

    result = egp.maximize_likelihood({"level": 0.0, "slope": 0.0}, log_likelihood)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    misses = np.array(list(result.model.values())) - np.linalg.lstsq(design, y)[0]
    assert_close(misses / errors, 0, by_dtype(dtype, 0.03, 1e-4))
    assert_close(list(result.standard_errors.values()) / errors, 1, by_dtype(dtype, 1e-2, 1e-6))
    assert result.intervals()["slope"].lower == pytest.approx(
        result.model["slope"] - 1.96 * errors[1], 1e-2
    )


def test_a_feller_path():
    rng, path = np.random.default_rng(1), [2.0]
    for _ in range(400):
        path.append(0.125 * rng.noncentral_chisquare(2 * 1.5 / 0.5, 2 * path[-1] / 0.25))
    times, path = np.arange(401) / 2, np.array(path)

    def cost(logs):
        c, d = np.exp(logs)
        return -stats.ncx2.logpdf(path[1:], 2 * d / c, 4 * path[:-1] / c, scale=c / 4).sum()

    expected = optimize.minimize(cost, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7})
    start = branching.StableCBI(1.0, c=3.0, d=0.2)
    result = egp.maximize_likelihood(start, lambda model: model.log_likelihood(times, path))
    assert result.names == ("c", "d") and result.model.alpha == 1
    assert_close([result.model.c, result.model.d], np.exp(expected.x), 1e-4)
    assert_close(result.log_likelihood, -expected.fun, 1e-9)
    assert abs(result.model.c - 0.5) < STANDARD_ERRORS * result.standard_errors["c"] < 0.5


@pytest.mark.extra
def test_an_inverse_gaussian_ou_path_in_float32():
    """The innovation is an inverse Gaussian draw and a few jumps (Zhang and Zhang 2008)."""
    rng, root, path = np.random.default_rng(2), np.exp(-0.7 / 2), [1.0]
    for count in rng.poisson(3 * (1 - root), 600):
        shrink = 1 + rng.random(count) * (1 / root - 1)
        jump = np.sum((rng.normal(size=count) / shrink / 1.5) ** 2)
        body = rng.wald(2 * (1 - root) / 1.5, (2 * (1 - root)) ** 2)
        path.append(root**2 * path[-1] + body + jump)
    times = np.arange(1.0, 601)
    with single_precision():
        result = egp.maximize_likelihood(
            ou.InverseGaussianOU(1.0, 1.0, 3.0),
            lambda model: model.log_likelihood(times, np.array(path[1:]), initial=1.0),
        )
    assert_recovers(result, delta=2, gamma=1.5, decay=0.7)


@pytest.mark.extra
def test_records_and_ranked_jumps():
    arrivals = np.random.default_rng(3).exponential(size=(300, 6)).cumsum(1)
    seen = special.gammainccinv(2.5, np.exp(-arrivals)) / 4
    result = egp.maximize_likelihood(
        records.GammaRecords(1.0, 1.0), lambda m: m.log_likelihood(seen).sum()
    )
    assert_recovers(result, shape=2.5, rate=4)

    grid = np.geomspace(50, 1e-9, 200_001)
    tail = (
        3 * (grid**-0.3 * np.exp(-grid) - special.gamma(0.7) * special.gammaincc(0.7, grid)) / 0.3
    )
    largest = np.interp(arrivals, tail, grid)
    start = jumps.GeneralizedGamma(1.0, 0.5)
    assert_recovers(
        egp.maximize_likelihood(start, lambda m: m.logpdf(largest).sum()), alpha=3, sigma=0.3
    )


def test_what_goes_wrong_is_named():
    with pytest.raises(ValueError, match="must be finite at the start"):
        egp.maximize_likelihood({"x": -1.0}, lambda model: jnp.log(model["x"]))
    with pytest.raises(ValueError, match="must return one number"):
        egp.maximize_likelihood({"x": np.ones(2)}, lambda model: model["x"])
    with pytest.warns(egp.ConvergenceWarning, match="do not determine x, y"):
        result = egp.maximize_likelihood({"x": 1.0, "y": 2.0}, lambda m: -((m["x"] + m["y"]) ** 2))
    assert not result.converged and "NOT CONVERGED" in str(result)
