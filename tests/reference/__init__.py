"""The reference tables, and their models as built-in curves. The benchmarks read them too."""

import json
from pathlib import Path

import numpy as np

import egpjax as egp
from egpjax.curves import Power

POWERS = {
    "t": Power(1.0, 1.0),
    "2*t": Power(2.0, 1.0),
    "0.03125*t": Power(0.03125, 1.0),
    "t**2": Power(1.0, 2.0),
    "3*t**0.5": Power(3.0, 0.5),
    "2*t**1.5": Power(2.0, 1.5),
    "t**0.5": Power(1.0, 0.5),
    "t**-0.5": Power(1.0, -0.5),
    "1+t": Power(1.0, 1.0, 1.0),
    "(t+1)**2": Power(1.0, 2.0, 1.0),
    "1/(t+1)**2": Power(1.0, -2.0, 1.0),
    "14*(1+t/4000)": Power(14 / 4000, 1.0, 4000.0),
}


def reference(name):
    return json.loads((Path(__file__).parent / f"{name}.json").read_text())


def powers(shape, rate, **_):
    return egp.ExtendedGammaProcess(POWERS[shape], POWERS[rate])


def of_powers(cases):
    return [case for case in cases if case["shape"] in POWERS and case["rate"] in POWERS]


def eight(values):
    """Padded with the last value, so that all cases have one shape."""
    return np.pad(np.asarray(values, float), (0, 8 - len(values)), "edge")
