"""How time and memory grow with the job: fits, gradients, files and block summaries."""

import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

import egpjax as egp
from egpjax.curves import Constant, Exponential, Linear, Power

from .harness import peak_bytes, timed

KEY = jax.random.key(0)
PROCESS = egp.ExtendedGammaProcess(Power(6.0, 0.8), Exponential(5.0, -0.1))
TIMES = np.arange(1.0, 21)


def readings(count, **options):
    units = count // len(TIMES)
    design = egp.Inspections(
        np.repeat(np.arange(units), len(TIMES)), np.tile(TIMES, units), np.ones(count)
    )
    values = np.asarray(PROCESS.sample(KEY, TIMES, (units,)))
    rng = np.random.default_rng(0)
    if spread := options.get("spread"):
        values = values / rng.gamma(spread**-2, spread**2, (units, 1))
    values = values + options.get("noise", 0) * rng.standard_normal(values.shape)
    return egp.Inspections(design.unit, design.time, values.ravel())


def fit(count, **options):
    return partial(
        egp.fit, readings(count, **options), progress=False, **dict.fromkeys(options, True)
    )


@jax.jit
@jax.grad
def noisy_gradient(noise, inspections):
    process = egp.ExtendedGammaProcess(Linear(3.0), Constant(2.0))
    return egp.DegradationModel(process, noise=noise).log_likelihood(inspections)


@partial(jax.jit, static_argnums=1)
@jax.grad
def sample_gradient(process, count):
    return process.sample(KEY, 2.0, (count,)).mean()


def read(count, folder):
    path, data = Path(folder) / f"{count}.csv", readings(count)
    table = np.column_stack([data.unit, data.time, data.value])
    np.savetxt(path, table, "%d,%d,%.6f", header="unit,time,value", comments="")
    return partial(egp.read_inspections, path)


def exceeds(key, shape):
    return egp.random.gamma(key, 2.0, shape) > 15


def main():
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            "extended fit, readings": (fit, 4),
            "extended fit with spread, readings": (partial(fit, spread=0.3), 4),
            "gradient of the likelihood with noise, readings": (
                lambda n: partial(noisy_gradient, 0.5, readings(n, noise=0.5)),
                4,
            ),
            "gradient of the mean of exact draws": (
                lambda n: partial(sample_gradient, PROCESS, n),
                5,
            ),
            "read_inspections, readings": (partial(read, folder=folder), 5),
        }
        print("| job | size | time | peak memory |\n| --- | --- | --- | --- |")
        for name, (prepare, exponent) in jobs.items():
            for power in (exponent, exponent + 1):
                job = prepare(10**power)
                timed(job)
                report(name, power, job)
    for power in (8, 9):
        job = partial(egp.scale.summarize, exceeds, KEY, 10**power, progress=False)
        report("scale.summarize, gamma draws, with compilation", power, job)


def report(name, power, job):
    seconds = []
    peak = peak_bytes(lambda: seconds.append(timed(job)[0]))
    memory = "" if peak is None else f"{peak / 1e6:,.0f} MB"
    print(f"| {name} | 1e{power} | {(seconds or timed(job))[0]:.2f} s | {memory} |", flush=True)


if __name__ == "__main__":
    main()
