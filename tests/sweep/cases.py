"""Seeded random models over all the built-in curves and plain functions."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import egpjax as egp
from egpjax import curves
from egpjax._arrays.trees import is_concrete

KNOTS = 3
FORMULAS = {
    "constant": lambda v, t, numpy: v[0] + 0 * t,
    "linear": lambda v, t, numpy: v[0] * t + v[1],
    "power": lambda v, t, numpy: v[0] * (t + v[2]) ** v[1],
    "exponential": lambda v, t, numpy: v[0] * numpy.exp(v[1] * t),
    "saturating": lambda v, t, numpy: -v[0] * numpy.expm1(-v[1] * t),
    "step": lambda v, t, numpy: v[KNOTS:][numpy.searchsorted(v[:KNOTS], t, side="right")],
    "interpolated": lambda v, t, numpy: numpy.interp(t, v[:KNOTS], v[KNOTS:]),
}
KINDS = [
    ("power", "power"),
    ("power", "exponential"),
    ("plain power", "plain power"),
    ("power", "constant"),
    ("linear", "power"),
    ("plain power", "plain exponential"),
    ("exponential", "linear"),
    ("saturating", "power"),
    ("power", "saturating"),
    ("exponential", "exponential"),
    ("interpolated", "step"),
    ("step", "interpolated"),
]
SHARES = np.array([24, 14, 12, 6, 8, 8, 5, 5, 5, 5, 4, 4]) / 100


class Plain:
    """A function that reads its parameters from outside, so that new ones compile nothing."""

    def __init__(self, formula):
        self.formula, self.values = formula, None

    def __call__(self, t):
        return self.formula(self.values, t, jnp)


_PLAIN = {(role, name): Plain(f) for role in ("shape", "rate") for name, f in FORMULAS.items()}


def curve(role, kind, values):
    name = kind.removeprefix("plain ")
    if name != kind:
        function = _PLAIN[role, name] if is_concrete(values) else Plain(FORMULAS[name])
        function.values = jnp.asarray(values)
        return function
    cls = getattr(curves, name.capitalize())
    piecewise = name in ("step", "interpolated")
    return cls(values[:KNOTS], values[KNOTS:]) if piecewise else cls(*values)


@dataclass(frozen=True)
class Case:
    """Every number is a float32, so that both precisions get the same model."""

    seed: int
    kinds: tuple[str, str]
    shape: np.ndarray
    rate: np.ndarray
    start: float
    stop: float

    def process(self, dtype):
        return process_of(self.kinds, self.shape.astype(dtype), self.rate.astype(dtype))

    def shape_at(self, t):
        return FORMULAS[self.kinds[0].removeprefix("plain ")](self.shape, t, np)

    def rate_at(self, t):
        return FORMULAS[self.kinds[1].removeprefix("plain ")](self.rate, t, np)

    def __str__(self):
        parts = zip(self.kinds, (self.shape, self.rate), strict=True)
        both = ", ".join(f"{kind}({', '.join(f'{x:.4g}' for x in v)})" for kind, v in parts)
        return f"seed {self.seed}: {both} on ({self.start:.4g}, {self.stop:.4g}]"


def process_of(kinds, shape, rate):
    return egp.ExtendedGammaProcess(curve("shape", kinds[0], shape), curve("rate", kinds[1], rate))


def single(x):
    with np.errstate(over="ignore"):
        return np.asarray(x, np.float32).astype(float)


def draw_case(seed, kinds=None):
    """Total shapes from 1e-2 to 1e5, and scales of time and of wear from 1e-3 to 1e6."""
    rng = np.random.default_rng(seed)
    drawn = KINDS[rng.choice(len(KINDS), p=SHARES)]
    kinds = kinds or drawn
    total, stop, wear = 10 ** rng.uniform([-2, -3, -3], [5, 6, 6])
    start = stop * rng.choice(
        [0, rng.uniform(0, 0.9), 10 ** rng.uniform(-6, -1)], p=[0.6, 0.3, 0.1]
    )
    start, stop = single([start, stop])
    names = [kind.removeprefix("plain ") for kind in kinds]
    shape, rate = _shape(rng, names[0], start, stop), _rate(rng, names[1], stop)
    rise = np.diff(FORMULAS[names[0]](shape, np.array([start, stop]), np))[0]
    shape = scaled(names[0], shape, total / rise)
    rate = scaled(names[1], rate, max(total, 1) / wear / FORMULAS[names[1]](rate, stop, np))
    return Case(seed, kinds, single(shape), single(rate), float(start), float(stop))


def scaled(kind, values, factor):
    """The parameters of `factor` times the curve."""
    name, index = kind.removeprefix("plain "), np.arange(len(values))
    piecewise = name in ("step", "interpolated")
    proportional = index >= KNOTS if piecewise else (index == 0) | (name == "linear")
    return values * np.where(proportional, factor, 1)


def _shift(rng, stop):
    return stop * rng.choice([0, 10 ** rng.uniform(-4, 1)], p=[0.65, 0.35])


def _shape(rng, name, start, stop):
    later = start + (stop - start) * np.sort(rng.uniform(0.02, 0.98, KNOTS))
    return np.array(
        {
            "linear": [1, 0],
            "power": [1, 10 ** rng.uniform(-1, 0.6), _shift(rng, stop)],
            "exponential": [1, 10 ** rng.uniform(-1, 1) / stop],
            "saturating": [1, 10 ** rng.uniform(-1, 0.7) / stop],
            "step": [*later, *np.cumsum([0, *10 ** rng.uniform(-1.5, 0, KNOTS)])],
            "interpolated": [0, later[0], 2 * stop, 0, *np.cumsum(10 ** rng.uniform(-1.5, 0, 2))],
        }[name],
        float,
    )


def _rate(rng, name, stop):
    knots, sign = stop * np.sort(rng.uniform(0, 1.2, KNOTS)), rng.choice([-1, 1])
    return np.array(
        {
            "constant": [1],
            "linear": [1 / stop, rng.choice([0, 10 ** rng.uniform(-3, 1)])],
            "power": [
                1,
                rng.choice([sign * 10 ** rng.uniform(-2, 0), rng.uniform(-3, 3)]),
                _shift(rng, stop),
            ],
            "exponential": [1, sign * 10 ** rng.uniform(-2, 1.3) / stop],
            "saturating": [1, 10 ** rng.uniform(-1, 2) / stop],
            "step": [*knots, *10 ** rng.uniform(-1, 1, KNOTS + 1)],
            "interpolated": [*knots, *10 ** rng.uniform(-1, 1, KNOTS)],
        }[name],
        float,
    )
