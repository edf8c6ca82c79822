"""Simulate docs/tutorial/liners.csv, the readings of the engineer's tutorial.

Twenty-four pump liners wear as an extended gamma process with a(t) = t and b(t) = 12 exp(-0.05 t),
in months and millimetres. Each is read every 3 months, until today or until it is found past 5 mm.
"""

from pathlib import Path

import jax
import numpy as np

import egpjax as egp

THRESHOLD = 5.0
AGES_TODAY = [36] * 12 + [27, 27, 24, 24, 24, 21, 21, 18, 18, 15, 12, 9]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    process = egp.ExtendedGammaProcess(1.0, egp.curves.Exponential(12.0, -0.05))
    months = np.arange(3.0, 37.0, 3.0)
    paths = np.asarray(process.sample(jax.random.key(0), months, (len(AGES_TODAY),)))
    rows = ["liner,months,wear_mm"]
    for number, (age, path) in enumerate(zip(AGES_TODAY, paths, strict=True), start=1):
        for month, wear in zip(months[months <= age], path, strict=False):
            rows.append(f"L{number:02},{month:.0f},{wear:.3f}")
            if wear >= THRESHOLD:
                break
    (Path(__file__).parents[1] / "docs/tutorial/liners.csv").write_text("\n".join(rows) + "\n")


if __name__ == "__main__":
    main()
