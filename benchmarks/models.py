"""The models of Tables 3 to 5 of Al Masry, Mercier and Verdier (2017), in egpjax and in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import egpjax as egp
from egpjax.curves import Linear, Power, Saturating


class Case(NamedTuple):
    """`terms`, `cutoff` and `eps` are the paper's settings. The functions are for NumPy."""

    label: str
    process: egp.ExtendedGammaProcess
    horizon: float
    terms: int
    cutoff: float
    eps: float
    shape: Callable
    inverse_shape: Callable
    rate: Callable


def _levelling_rate(t):
    return 1 - jnp.exp(-t - 1)


CASES = {
    3: Case(
        "a = t, b = (t + 1)², t = 1",
        egp.ExtendedGammaProcess(Linear(1.0), Power(1.0, 2.0, 1.0)),
        *(1.0, 20, 10.0, 0.035),
        *(lambda t: t, lambda a: a, lambda t: (t + 1) ** 2),
    ),
    4: Case(
        "a = 2t, b = (t + 1)⁻², t = 2",
        egp.ExtendedGammaProcess(Linear(2.0), Power(1.0, -2.0, 1.0)),
        *(2.0, 30, 10.0, 0.25),
        *(lambda t: 2 * t, lambda a: a / 2, lambda t: 1 / (t + 1) ** 2),
    ),
    5: Case(
        "a = 1 − exp(−t), b = 1 − exp(−t − 1), t = 1",
        egp.ExtendedGammaProcess(Saturating(1.0, 1.0), _levelling_rate),
        *(1.0, 20, 30.0, 0.021),
        *(lambda t: 1 - np.exp(-t), lambda a: -np.log(1 - a), lambda t: 1 - np.exp(-t - 1)),
    ),
}
