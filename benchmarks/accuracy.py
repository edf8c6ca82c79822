"""The accuracy of the main calls on the device at hand, against values from outside egpjax."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

import egpjax as egp
from tests.reference import eight, of_powers, powers, reference

from .models import CASES

KEY = jax.random.key(0)
DRAWS = 10**6
STANDARD_ERRORS = 4.5
LOGS = ("logpdf", "logcdf", "logsf")


class Check(NamedTuple):
    quantity: str
    reference: str
    error: float
    bound: float

    @property
    def passed(self):
        return bool(self.error <= self.bound)


def checks(dtype):
    for group in (laws, lifetimes, gradient, special_functions, draws):
        yield from group(dtype)


def bound(dtype, single, double):
    return single if dtype is np.float32 else double


def largest_error(pairs, least_scale=0):
    """Relative, over (actual, expected) pairs. It is NaN if any value is."""
    errors = [
        np.abs(np.asarray(actual, float) - expected) / np.maximum(np.abs(expected), least_scale)
        for actual, expected in pairs
    ]
    return np.max([np.max(error) for error in errors])


def laws(dtype):
    cases = of_powers(reference("laws")["processes"])
    few, many = [], []
    for case in cases:
        law, x = powers(**case).increment(case["start"], case["stop"]), eight(case["x"])
        # Many points of one law share an interpolant.
        crowd = np.append(x, np.geomspace(x[1], x[-1], 8184))
        for name in LOGS:
            few.append((getattr(law, name)(x.astype(dtype)), eight(case[name])))
            many.append((getattr(law, name)(crowd.astype(dtype))[:8], eight(case[name])))
    for quantity, pairs in (
        (f"log-densities and log-tails of {len(cases)} laws", few),
        ("the same among 8,192 points", many),
    ):
        yield Check(
            quantity, "200-bit integrals", largest_error(pairs, 1), bound(dtype, 1e-3, 1e-11)
        )


def lifetimes(dtype):
    pairs = []
    for case in of_powers(reference("lifetimes")["lifetimes"]):
        life = powers(**case).lifetime(case["threshold"], case["start"], case["level"])
        pairs += [
            (life.sf(eight(case["t"]).astype(dtype)), eight(case["sf"])),
            (life.mean(), case["mean"]),
            (life.ppf(0.1), case["ppf_10"]),
        ]
    error = largest_error(pairs)
    yield Check(
        "reliability, mean life, 10 % life", "200-bit integrals", error, bound(dtype, 3e-4, 1e-7)
    )


def gradient(dtype):
    """With b = 2 t^p, at p = 0, where the increments are gamma variates."""
    times = np.linspace(1, 3, 101)
    start, stop = times[:-1].astype(dtype), times[1:].astype(dtype)
    spans = stop.astype(float) - start
    x = np.random.default_rng(0).gamma(40 * spans, 0.5).astype(dtype)

    def log_density(slope, coefficient):
        process = egp.ExtendedGammaProcess(slope, egp.curves.Power(coefficient, 0.0))
        return process.increment(start, stop).logpdf(x).sum()

    actual = jax.jit(jax.grad(log_density, (0, 1)))(dtype(30), dtype(2))
    expected = (
        spans @ (np.log(2 * x.astype(float)) - special.digamma(30 * spans)),
        np.sum(15 * spans - x),
    )
    error = largest_error(zip(actual, expected, strict=True))
    yield Check("gradient of a log-likelihood", "closed form", error, bound(dtype, 1e-4, 1e-7))


def special_functions(dtype):
    shape, x = (grid.astype(dtype) for grid in np.meshgrid(*[np.geomspace(0.01, 300, 40)] * 2))
    expected = stats.gamma.logsf(x.astype(float), shape.astype(float))
    error = largest_error([(egp.special.log_gammaincc(shape, x), expected)], 1)
    yield Check("log of the incomplete gamma function", "SciPy", error, bound(dtype, 1e-5, 1e-12))


def draws(dtype):
    """The shares below known quantiles, in standard errors from the true ones."""

    def of_shares(sample, points, shares):
        sample = np.asarray(sample)
        found = np.array([np.mean(sample <= point) for point in points])
        scores = np.abs(found - shares) / np.sqrt(shares * (1 - shares) / len(sample))
        return scores.max() if np.isfinite(sample).all() else np.nan

    shares = np.array([1e-3, 0.1, 0.5, 0.9, 0.999])
    scores = [
        of_shares(
            egp.random.gamma(KEY, np.full(DRAWS, a, dtype)), stats.gamma.ppf(shares, a), shares
        )
        for a in (0.2, 1, 30)
    ]
    yield Check("1e6 gamma draws, in standard errors", "SciPy", np.max(scores), STANDARD_ERRORS)
    model = CASES[3]
    case = next(
        case
        for case in reference("laws")["processes"]
        if (case["shape"], case["rate"], case["start"], case["stop"]) == ("t", "(t+1)**2", 0, 1)
    )
    shares = np.exp(case["logcdf"])
    common = (shares > 1e-4) & (shares < 1 - 1e-4)
    sample = model.process.sample(KEY, model.horizon, (DRAWS,))
    score = of_shares(sample, np.array(case["x"])[common], shares[common])
    yield Check("1e6 exact draws, in standard errors", "200-bit integrals", score, STANDARD_ERRORS)
