"""Integrals over a case's interval, in NumPy: closed forms, or a dense rule in log time."""

import numpy as np
from scipy import special

from .cases import KNOTS

_NODES, _WEIGHTS = special.roots_legendre(16)
_DEPTH = 600
"""The rule reaches down to e^−600 of the interval's length."""


def _name(case, role):
    return case.kinds[role].removeprefix("plain ")


def _slope(case, t):
    name, v = _name(case, 0), case.shape
    if name == "interpolated":
        slopes = np.r_[0, np.diff(v[KNOTS:]) / np.diff(v[:KNOTS]), 0]
        return slopes[np.searchsorted(v[:KNOTS], t)]
    return {
        "linear": lambda: v[0] + 0 * t,
        "power": lambda: v[0] * v[1] * (t + v[2]) ** (v[1] - 1),
        "exponential": lambda: v[0] * v[1] * np.exp(v[1] * t),
        "saturating": lambda: v[0] * v[1] * np.exp(-v[1] * t),
    }[name]()


def atoms(case):
    """Weights and rates of a gamma sum with the increment's law, in extended precision."""
    if _name(case, 0) == "step":
        times, jumps = case.shape[:KNOTS], np.diff(case.shape[KNOTS:])
        inside = (times > case.start) & (times <= case.stop)
        return jumps[inside], case.rate_at(times[inside])
    width = case.stop - case.start
    knots = [v[:KNOTS] for v in (case.shape, case.rate) if len(v) > KNOTS]
    cuts = np.concatenate([width * np.linspace(0, 1, 65), *(k - case.start for k in knots)])
    cuts = np.r_[cuts[(cuts > 0) & (cuts <= width)], width * np.exp(-np.arange(0, _DEPTH, 0.5))]
    cuts = np.unique(cuts).astype(np.longdouble)
    half = np.diff(cuts)[:, None] / 2
    times = (case.start + (cuts[:-1, None] + half * (_NODES + 1))).ravel()
    if knots:
        times = times.astype(float)
    return (half * _WEIGHTS).ravel() * _slope(case, times), case.rate_at(times)


def _exponent_at_origin(name, values):
    if name == "power":
        return values[1] if values[2] == 0 else 0
    return int(name == "saturating" or (name == "linear" and values[1] == 0))


def moment(case, n):
    """∫ da / bⁿ, and how far its exponent at the origin is from diverging, in relative terms."""
    weights, rates = atoms(case)
    total = float(np.sum(weights / rates**n))
    p = _exponent_at_origin(_name(case, 0), case.shape) or 1
    excess = p - n * _exponent_at_origin(_name(case, 1), case.rate)
    if case.start > 0 or _name(case, 0) == "step":
        return total, 1
    if excess <= 0:
        return np.inf, -excess / p
    first = np.longdouble(case.stop) * np.exp(np.longdouble(0.5 - _DEPTH))
    if len(case.shape) <= KNOTS and len(case.rate) <= KNOTS:
        total += float(first * _slope(case, first) / case.rate_at(first) ** n / excess)
    return total, min(excess / p, 1)


def laplace_exponent(case, s):
    """−log E exp(−sX) for each s."""
    weights, rates = atoms(case)
    return np.array([np.sum(weights * np.log1p(point / rates)) for point in s], float)
