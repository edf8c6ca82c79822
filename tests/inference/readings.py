"""Readings simulated in NumPy, so that no test of a fit relies on egpjax's own samplers."""

import numpy as np

import egpjax as egp


def layout(units, times):
    return np.repeat(np.arange(units), len(times)), np.tile(times, units)


def stationary(seed, units=20, count=10, shape=3.0, rate=2.0, spread=0.0, speed=1.0):
    """True levels at times 1, 2, …, with a row for each unit."""
    rng = np.random.default_rng(seed)
    scales = rng.gamma(spread**-2, spread**2, (units, 1)) if spread else 1
    return np.cumsum(rng.gamma(shape * speed, 1 / rate, (units, count)) / scales, axis=1)


def extended(seed, units=40, count=10):
    """a = 6 t^0.8 and b = 5 exp(−0.2 t), on steps fine enough for the rate to be constant."""
    t = np.linspace(0, count, 200 * count + 1)
    rates = 5 * np.exp(-0.1 * (t[1:] + t[:-1]))
    steps = np.random.default_rng(seed).gamma(np.diff(6 * t**0.8), 1 / rates, (units, len(rates)))
    return np.cumsum(steps, axis=1)[:, 199::200]


def inspections(values, covariates=None, time_unit=1.0, **options):
    unit, time = layout(len(values), np.arange(1.0, values.shape[1] + 1))
    columns = {name: column[unit] for name, column in (covariates or {}).items()}
    return egp.Inspections(unit, time * time_unit, values.ravel(), columns, **options)


def ragged(lengths, noise, **options):
    """Each unit's noisy readings of the `stationary` process, and all of them as inspections."""
    rng = np.random.default_rng(0)
    units = [np.cumsum(rng.gamma(3.0, 0.5, n)) + noise * rng.normal(size=n) for n in lengths]
    unit = np.repeat(np.arange(len(lengths)), lengths)
    time = np.concatenate([np.arange(1.0, n + 1) for n in lengths])
    return units, egp.Inspections(unit, time, np.concatenate(units), **options)
