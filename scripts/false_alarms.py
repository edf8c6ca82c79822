"""How often the checks of `analyse` fail when its model is right.

Prints a Markdown table of the percentages of p-values up to 0.01, which are alarms, and up to 0.1.
The readings are simulated in NumPy, and the right model is fitted to each set afresh.

    python scripts/false_alarms.py 200 [design ...]
"""

import sys

import jax
import numpy as np

import egpjax as egp
from egpjax.analysis._checks import check

DESIGNS = {
    "alike": {},
    "spread": {"spread": 0.3},
    "varying": {"growth": -0.15, "threshold": 40.0},
    "stopped": {"spread": 0.3, "threshold": 14.0, "stop": True},
    "small": {"units": 6, "count": 5, "threshold": 9.0},
    "noise": {"units": 8, "count": 6, "threshold": 10.0, "noise": 0.6},
}
CHECKS = ("failures", "scatter", "residuals")


def checked(
    seed: int,
    units: int = 15,
    count: int = 10,
    spread: float = 0,
    growth: float = 0,
    threshold: float = 17.0,
    stop: bool = False,
    noise: float = 0,
) -> tuple[egp.analysis.Check, ...]:
    """Of a(t) = 3 t and b(t) = 2 exp(growth t). With `stop`, readings end at failure."""
    rng, parts = np.random.default_rng(seed), 50 if growth else 1
    rates = 2 * np.exp(growth * (np.arange(count * parts) + 0.5) / parts)
    levels = rng.gamma(3 / parts, 1 / rates, (units, len(rates))).cumsum(1)[:, parts - 1 :: parts]
    if spread:
        levels /= rng.gamma(spread**-2, spread**2, (units, 1))
    levels += noise * rng.normal(size=levels.shape)
    if stop:
        levels[:, 1:][levels[:, :-1] >= threshold] = np.nan
    unit, time = np.repeat(np.arange(units), count), np.tile(np.arange(1.0, count + 1), units)
    readings = egp.Inspections(unit, time, levels.ravel())
    rate = egp.curves.Exponential if growth else egp.curves.Constant
    fit = egp.fit(readings, rate=rate, spread=spread > 0, noise=noise > 0)
    return check(fit, threshold, jax.random.key(seed))[0]


def main(sets: int, names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"| design | {' | '.join(CHECKS)} |\n| --- | --- | --- | --- |")
    for name in names or DESIGNS:
        checks = [own for seed in range(sets) for own in checked(seed, **DESIGNS[name])]
        p_values = [np.array([c.p_value for c in checks if c.name == kind]) for kind in CHECKS]
        shares = (
            f"{100 * np.mean(p <= 0.01):.1f}, {100 * np.mean(p <= 0.1):.1f}" for p in p_values
        )
        print(f"| {name} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
