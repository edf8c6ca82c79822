"""Models for the tests. Compilation is most of their time, so many models share one structure."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import egpjax as egp
from egpjax.curves import Curve

from .reference import POWERS, reference

PROCESSES = reference("laws")["processes"]
PAPER = egp.ExtendedGammaProcess(POWERS["t"], POWERS["(t+1)**2"])
GROWING = egp.ExtendedGammaProcess(POWERS["2*t"], POWERS["1/(t+1)**2"])

_MORE = [
    ("30*t", "8*exp(-0.25*t)"),
    ("3*minimum(t,1)+2*maximum(t-2,0)", "1+t"),
    ("t", "3+0*t"),
    ("3*t**0.5", "3+0*t"),
    ("-t", "1-t"),
]
_PAIRS = [(case["shape"], case["rate"]) for case in PROCESSES] + _MORE
_SHAPES, _RATES = (sorted(set(formulas)) for formulas in zip(*_PAIRS, strict=True))


def function(formula, numpy=jnp):
    return eval(f"lambda t: {formula}", vars(numpy).copy())


class AnyShape(Curve):
    """A user's curve, of which egpjax knows as little as of a plain function."""

    index: float
    formulas = tuple(map(function, _SHAPES))

    def __call__(self, t):
        return jax.lax.switch(jnp.asarray(self.index).astype(np.int32), self.formulas, t)


class AnyRate(AnyShape):
    formulas = tuple(map(function, _RATES))


def opaque(shape, rate, **_):
    """The process with these formulas."""
    curves = AnyShape(float(_SHAPES.index(shape))), AnyRate(float(_RATES.index(rate)))
    return egp.ExtendedGammaProcess(*curves)


def integral(integrand, start, stop, **options):
    return integrate.quad(integrand, start, stop, epsabs=0, epsrel=1e-12, limit=400, **options)[0]


def stepped():
    """A shape with jumps and a flat stretch, and a rate that jumps. Over (0, 3] it is the gamma sum
    of `STEPPED_TERMS`."""
    return egp.ExtendedGammaProcess(_stepped_shape, _STEPPED_RATE, breaks=np.array([0.5, 2.0, 2.5]))


def _stepped_shape(t):
    return 2 * jnp.minimum(t, 2) + jnp.where(t >= 0.5, 0.75, 0) + jnp.where(t >= 2.5, 1.5, 0)


_STEPPED_RATE = egp.curves.Step([1.0, 2.25], [4.0, 1.0, 2.0])
STEPPED_TERMS = np.array([2.75, 2.0, 1.5]), np.array([4.0, 1.0, 2.0])


def gamma_sum_by_series(shapes, rates, x, terms=4000):
    """The pdf, cdf and sf by the mixture of gamma laws of Moschopoulos (1985), in NumPy."""
    top = np.max(rates)
    order = np.arange(1, terms)
    moments = (shapes * (1 - rates / top) ** order[:, None]).sum(1)
    mass = np.zeros(terms)
    mass[0] = np.prod((rates / top) ** shapes)
    for k in order:
        mass[k] = moments[:k] @ mass[k - 1 :: -1] / k
    laws = stats.gamma(np.sum(shapes) + np.arange(terms)[:, None], scale=1 / top)
    return mass @ laws.pdf(x), mass @ laws.cdf(x), mass @ laws.sf(x)
