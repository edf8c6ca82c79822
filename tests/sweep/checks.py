"""Every method of a case's increment and lifetime, in both precisions, against the oracles."""

import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import jax
import numpy as np
from scipy import stats

from egpjax.process._life_moments import life_moments
from tests.support import by_dtype, single_precision

from . import oracles
from .cases import KNOTS, scaled, single

TAILS = np.array([1e-12, 1e-6, 0.01, 0.2, 0.45])
DRAWS, LIFE_DRAWS = 1000, 16
MOST_SHAPE_DRAWN = 1e7
"""An exact path costs the square root of its shape, which may be 1e30 by the end of a life."""
LOGS = ("logpdf", "logcdf", "logsf")
PRECISIONS = (np.float64, np.float32)


class Report:
    """The faults, how many values each check saw, and float32's errors with their estimates."""

    def __init__(self):
        self.faults, self.counts, self.errors = [], Counter(), defaultdict(list)
        self.case = self.dtype = None

    @contextmanager
    def running(self, name, dtype):
        """A refusal is a fault, and ends only this check."""
        self.name, self.dtype = name, dtype
        precision = single_precision() if dtype is np.float32 else nullcontext()
        with precision, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            try:
                yield
            except ValueError as error:
                self.counts[name] += 1
                self._fault("refused", str(error)[:60])

    def expect(self, what, good, *shown):
        good = np.atleast_1d(good)
        self.counts[self.name] += good.size
        if not good.all():
            values = (np.broadcast_to(np.asarray(x, float), good.shape)[~good][:3] for x in shown)
            self._fault("wrong", f"{what}: {' '.join(map(str, values))}")

    def close(self, what, actual, expected, allowed):
        """Beyond the dtype's range, the nearest float is right too."""
        actual, limits = np.asarray(actual, float), np.finfo(self.dtype)
        good = (actual == expected) | (np.abs(actual - expected) <= allowed + 4 * limits.tiny)
        good |= (np.abs(expected) > limits.max / 256) & (actual == np.sign(expected) * np.inf)
        self.expect(what, good, actual, expected)

    def _fault(self, kind, detail):
        self.faults.append(f"{kind} {self.name} {self.dtype.__name__} [{self.case}] {detail}")


def logs_at(law, x):
    return np.array(law._log_values(x), float)


def check_case(case, report, derivatives=()):
    """`derivatives` are the checks of that module to run too. They take long to compile."""
    report.case = case
    check_moments(case, report)

    def increment(dtype, case=case, nudge=1.0):
        return case.process(dtype).increment(dtype(case.start), dtype(case.stop * nudge))

    x = check_law("increment", increment, report, DRAWS)
    if x is None:
        return
    check_scaling(case, x, report)
    check_batch(case, x, report)
    usable = x[(x > 1e-30) & (x < 1e12)]
    if not len(usable):
        return
    threshold = single(np.random.default_rng(case.seed).choice(usable))
    times = check_lifetime(case, threshold, report)
    for check in derivatives:
        check(case, three_of(usable), threshold, three_of(times), report)


def three_of(points):
    return points[[0, len(points) // 2, -1]]


def check_moments(case, report):
    (mean, mean_margin), (var, var_margin) = (oracles.moment(case, n) for n in (1, 2))
    weights, rates = oracles.atoms(case)
    s = single(
        np.array([0.01, 1, 30])
        / float(np.sum(weights / np.maximum(rates, case.rate_at(case.stop))))
    )
    exponent = oracles.laplace_exponent(case, s)
    for dtype in PRECISIONS:
        tolerance = by_dtype(dtype, 3e-5, 1e-10)
        with report.running("moments", dtype):
            law = case.process(dtype).increment(dtype(case.start), dtype(case.stop))
            report.close("mean", law.mean(), mean, tolerance * mean / max(mean_margin, 1e-9))
            report.close("var", law.var(), var, tolerance * var / max(var_margin, 1e-9))
        with report.running("transform", dtype):
            expected = np.exp(-exponent)
            actual = law.laplace_transform(s.astype(dtype))
            report.close("transform", actual, expected, tolerance * (1 + exponent) * expected)


def check_law(name, make, report, draws):
    """Returns the quantiles in float64, from the left tail to the right, rounded to float32."""
    x = None
    for dtype in PRECISIONS:
        with report.running(f"{name} quantiles", dtype):
            found = check_quantiles(make(dtype), report)
            x = single(found) if dtype is np.float64 else x
    if x is None:
        return None
    inside = x[(x > 1e-37) & (x < 1e37)]
    if len(inside):
        points = single(np.r_[inside.min() / 4, inside, inside.max() * 4])
        check_logs(name, make, points, report)
    for dtype in PRECISIONS:
        sample = None
        with report.running(f"{name} draws", dtype):
            sample = np.asarray(make(dtype).sample(jax.random.key(report.case.seed), (draws,)))
        if sample is not None:
            with report.running(f"{name} draws from {dtype.__name__}", np.float64):
                check_draws(sample, make(np.float64), x, report)
    return x


def check_quantiles(law, report):
    """The tail passes its target between the floats on either side of the quantile."""
    dtype, limits = report.dtype, np.finfo(report.dtype)
    found = []
    for quantile, row, sign in ((law.ppf, 1, 1), (law.isf, 2, -1)):
        x = np.asarray(quantile(TAILS.astype(dtype)))
        below = np.where(x == np.inf, limits.max / 4, x * (1 - 8 * limits.eps))
        above = np.maximum(x * (1 + 8 * limits.eps), 4 * limits.tiny)
        low, high = np.split(logs_at(law, np.r_[below, above].astype(dtype))[row], 2)
        slack = by_dtype(dtype, 1e-3, 1e-9) * -np.log(TAILS)
        good = (x == 0) | (sign * (low - np.log(TAILS)) <= slack)
        good &= (x == np.inf) | (sign * (high - np.log(TAILS)) >= -slack)
        report.expect(quantile.__name__, good, TAILS, x, low, high)
        found.append(x[::sign])
    return np.concatenate(found)


def effect_of_rounding(function, make, case, x):
    """How far `function(law, x)` moves, in all, if each input in turn is off by two float32s."""
    law = make(np.float64)
    exact = function(law, x)

    def changes(step):
        others = [function(law, x * step), function(make(np.float64, nudge=step), x)]
        for role in ("shape", "rate"):
            values = getattr(case, role)
            for i in np.flatnonzero(values):
                moved = values * np.where(np.arange(len(values)) == i, step, 1)
                others.append(function(make(np.float64, replace(case, **{role: moved})), x))
        return np.nan_to_num(np.abs(np.array(others) - exact), posinf=np.inf)

    # Where a law is only a few roundings wide, the effect shows on one side.
    return np.maximum(changes(1 + 2.0**-22), changes(1 - 2.0**-22)).sum(0)


def check_logs(name, make, x, report):
    """Float32 against float64, beyond what rounding the inputs does."""
    expected = None
    with report.running(f"{name} logarithms", np.float64):
        exact = logs_at(make(np.float64), x)
        rounding = effect_of_rounding(logs_at, make, report.case, x)
        report.close("cdf + sf", np.logaddexp(exact[1], exact[2]), 0, 1e-12)
        expected = exact
    if expected is None:
        return
    with report.running(f"{name} logarithms", np.float32):
        law = make(np.float32)
        actual, scale = logs_at(law, x.astype(np.float32)), np.maximum(1, np.abs(expected))
        for i, what in enumerate(LOGS):
            report.close(what, actual[i], expected[i], 1e-3 * scale[i] + rounding[i])
        estimate = np.array(law.error_estimate(x.astype(np.float32)), float)
        shown = np.isfinite(expected) & (np.abs(expected) > 1e-30) & np.isfinite(actual)
        columns = (np.abs(actual - expected), estimate, scale, rounding)
        report.errors[name] += np.transpose([column[shown] for column in columns]).tolist()


def check_draws(sample, law, x, report):
    """The count below each quantile is binomial."""
    x = x[(x > 1e-35) & (x < 1e35)]
    report.expect("a draw", sample >= 0, sample)
    if len(x):
        # A draw within a few roundings of the point may fall on either side.
        chances = np.exp(logs_at(law, np.r_[x * (1 - 1e-6), x * (1 + 1e-6)])[1]).reshape(2, -1)
        counts = (sample[:, None] <= x).sum(0)
        few = stats.binom.cdf(counts, len(sample), chances[0])
        many = stats.binom.sf(counts - 1, len(sample), chances[1])
        report.expect("counts", np.minimum(few, many) > 1e-8, counts / len(sample), chances[0])


def check_scaling(case, x, report):
    """A rate c times as high gives a wear c times as low. A constant rate gives a gamma law."""
    x, factor = x[(x > 1e-37) & (x < 1e37)], 3.7e3
    with report.running("scaling", np.float64):
        law = case.process(float).increment(case.start, case.stop)
        expected = logs_at(law, x)
        other = replace(case, rate=scaled(case.kinds[1], case.rate, factor)).process(float)
        actual = logs_at(other.increment(case.start, case.stop), x / factor)
        actual[0] -= np.log(factor)
        if case.kinds[1] == "constant":
            total = np.sum(oracles.atoms(case)[0]).astype(float)
            gamma = stats.gamma(total, scale=1 / case.rate[0])
            actual = np.array([getattr(gamma, what)(x) for what in LOGS])
        for i, what in enumerate(LOGS):
            report.close(what, actual[i], expected[i], 1e-9 * np.maximum(1, np.abs(expected[i])))


def check_batch(case, x, report):
    """The densities of a batch of increments come from a series, where that converges."""
    x = np.clip(x, 2.0**-100, 2.0**100)
    for dtype in PRECISIONS:
        with report.running("batch", dtype):
            process, start, stop = case.process(dtype), dtype(case.start), dtype(case.stop)
            law, points = process.increment(start, stop), x.astype(dtype)
            expected = np.asarray(law.logpdf(points), float)
            actual = process.increment(np.full(len(x), start), stop).logpdf(points)
            allowed = by_dtype(dtype, 3e-4, 1e-9) * np.maximum(1, np.abs(expected))
            report.close("logpdf", actual, expected, allowed + 3 * law.error_estimate(points)[0])


def check_lifetime(case, threshold, report):
    """Returns some times, from across the law of the life."""

    def life(dtype, case=case, nudge=1.0):
        return case.process(dtype).lifetime(dtype(threshold * nudge), dtype(case.start))

    t = check_law("life", life, report, LIFE_DRAWS)
    span = single([case.stop - case.start])
    if t is None:
        return span
    check_life_moments(life, t, report)
    t = t[(t > 1e-20) & (t < 1e20)]
    if case.kinds[0] == "step" or not len(t):
        t = span
    check_hazard(life, smooth_times(case, np.r_[t, 30 * t.max()]), report)
    check_paths(case, threshold, life, t[len(t) // 2], report)
    return smooth_times(case, t)


def smooth_times(case, t):
    """Differences must not span a knot. And float32 takes a shape above 5e33 for infinite."""
    knots = [v[:KNOTS] for v in (case.shape, case.rate) if len(v) > KNOTS]
    near = np.isclose(case.start + t[:, None], np.ravel(knots), 1e-3, 0).any(1)
    with np.errstate(over="ignore"):
        kept = ~near & (case.shape_at(case.start + t) < 4e33)
    return single(t[kept] if kept.any() else [0.97 * (case.stop - case.start)])


def check_hazard(life, t, report):
    """The hazard is the slope of −log sf, and the density that of the smaller tail."""
    expected = None
    with report.running("hazard", np.float64):
        law = life(np.float64)
        hazard, values = np.asarray(law.hazard(t)), logs_at(law, t)
        left = values[1] < values[2]
        slope = hazard * t * np.where(left, np.exp(values[2] - values[1]), 1)
        step = np.fmin(1e-7, -3e-3 * values[1:].min(0) / slope)
        sides = (logs_at(law, t * (1 + k * step)) for k in (-1, -1 / 8, 1 / 8, 1))
        tails = [np.where(left, v[1], -v[2]) for v in sides]
        # Next to a cliff the long difference is off, and on a plain the short one is noisy.
        long, short = (tails[3] - tails[0]) / (2 * step), (tails[2] - tails[1]) / (step / 4)
        difference = np.where(np.abs(short - slope) < np.abs(long - slope), short, long)
        usable = np.isfinite(difference) & np.isfinite(slope)
        allowed = 1e-4 * (slope + 1 + np.abs(tails[0])) + 1e-14 * slope / step
        report.close("slope", slope[usable], difference[usable], allowed[usable])
        rounding = effect_of_rounding(
            lambda law, t: np.asarray(law.hazard(t)), life, report.case, t
        )
        expected = hazard
    if expected is not None:
        with report.running("hazard", np.float32):
            actual = life(np.float32).hazard(t.astype(np.float32))
            allowed = 1e-3 * expected * np.maximum(1, np.abs(values[1])) + rounding
            report.close("hazard", actual, expected, allowed)


def check_life_moments(life, quantiles, report):
    """Against Gauss's rule for ∫ sf between the quantiles, and float32 against float64."""
    expected = None
    with report.running("life moments", np.float64):
        law = life(np.float64)
        expected = mean, var = [float(moment) for moment in law._call(life_moments)]
        if quantiles[-1] == np.inf:
            report.expect("endless", (mean == np.inf) | (law.isf(TAILS[0]) < np.inf), mean)
        elif mean < np.inf and quantiles[0] > 0 and report.case.kinds[0] != "step":
            # A heavy left tail can put tens of decades between two quantiles.
            before = np.maximum(np.outer(quantiles[1:3], np.exp([-1, -3, -9])), quantiles[0])
            edges = np.log(np.unique(np.r_[quantiles, before.ravel(), 30 * quantiles[-1]]))
            nodes, weights = np.polynomial.legendre.leggauss(12)
            t = np.exp(edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2)
            area = np.diff(edges)[:, None] * weights / 2 * t * np.asarray(law.sf(t))
            report.close("mean", mean, quantiles[0] + area.sum(), 2e-2 * var**0.5 + 1e-6 * mean)
    # A finite mean beyond the range of float32 may be refused there.
    if expected is not None and not float(np.finfo(np.float32).max) < mean < np.inf:
        with report.running("life moments", np.float32):
            actual = life(np.float32)._call(life_moments)
            report.close("mean", actual[0], mean, 1e-3 * mean)
            # The times themselves are rounded, which limits the deviation of a narrow life.
            blur = 1e-6 * mean
            report.close("var", actual[1], var, 1e-2 * var + blur * (2 * var**0.5 + blur))


def check_paths(case, threshold, life, t, report):
    """The share of exact paths that are below the threshold at t is the reliability."""
    stop = case.start + t
    if case.shape_at(stop) - case.shape_at(case.start) > MOST_SHAPE_DRAWN:
        return
    with report.running("paths", np.float64):
        law = case.process(float).increment(case.start, stop)
        alive = np.sum(np.asarray(law.sample(jax.random.key(case.seed), (DRAWS,))) <= threshold)
        chance = float(life(np.float64).sf(stop - case.start))
        p = min(stats.binom.cdf(alive, DRAWS, chance), stats.binom.sf(alive - 1, DRAWS, chance))
        report.expect("survivors", p > 1e-8, alive / DRAWS, chance)
