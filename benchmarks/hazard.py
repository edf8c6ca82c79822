"""Time posterior hazard paths, which have no peer: python -m benchmarks.hazard."""

import jax
import numpy as np

import egpjax as egp

from .harness import timed


def main():
    prior = egp.hazard.DykstraLaud(egp.ExtendedGammaProcess(egp.curves.Power(2.0, 1.0), 4.0))
    lives, times = 3 * np.random.default_rng(0).weibull(2.0, 1000), np.linspace(0, 6, 101)

    def draw():
        return prior.posterior(lives, lives > 0).sample(jax.random.key(0), times, (1000,))

    for name in ("float64", "float32"):
        jax.config.update("jax_enable_x64", name == "float64")
        first, second = timed(draw)[0], timed(draw)[0]
        print(f"1e3 paths from 1e3 failures, {name}: {second:.1f} s, first call {first:.0f} s")


if __name__ == "__main__":
    main()
