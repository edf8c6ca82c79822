"""Print a Markdown table of speed ratios, each measured beside its peer in this run."""

import argparse
import importlib
import os
import platform

import jax
import numpy as np

from .harness import measure, seconds_a_uniform, settings

SUITES = ("core", "special", "jumps", "ou", "records", "branching")
COLUMNS = (
    "job",
    "peer",
    "dtype",
    "egpjax",
    "peer's time",
    "ratio",
    "target",
    "first call",
    "peak memory",
    "× its bits",
    "accuracy",
)


def row(cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--dtype", choices=["float64", "float32"], help="default: both")
    parser.add_argument("--match", default="", help="only jobs whose name contains this")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--scale", type=int, default=1, help="make the core jobs this much larger")
    options = parser.parse_args()
    settings["scale"] = options.scale
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()!r}: choose from {', '.join(SUITES)}")
    print(
        f"jax {jax.__version__}, numpy {np.__version__}, {jax.devices()[0].device_kind}, "
        f"{platform.machine()}, {os.cpu_count()} cores\n"
    )
    row(COLUMNS)
    row(["---"] * len(COLUMNS))
    for name in [options.dtype] if options.dtype else ["float64", "float32"]:
        jax.config.update("jax_enable_x64", name == "float64")
        for suite in options.suites or SUITES:
            module = importlib.import_module(f"benchmarks.{suite}")
            for comparison in module.comparisons(np.dtype(name).type):
                if options.match in comparison.job:
                    report(comparison, name, options.repeats)


def report(comparison, dtype, repeats):
    timing = measure(comparison, repeats)
    target = comparison.target
    verdict = (
        "" if target is None else f"{target:.3g}×{'' if timing.ratio >= target else ', missed'}"
    )
    times = [f"{1e3 * seconds:,.1f} ms" for seconds in (timing.ours, timing.theirs)]
    ratio = f"{timing.ratio:,.{0 if timing.ratio >= 100 else 2 if timing.ratio > 0.2 else 3}f}×"
    floor = comparison.uniforms and comparison.uniforms * seconds_a_uniform(dtype)
    row(
        [
            comparison.job,
            comparison.peer,
            dtype,
            *times,
            ratio,
            verdict,
            f"{timing.first_call:.1f} s",
            "" if timing.peak_bytes is None else f"{timing.peak_bytes / 1e6:,.0f} MB",
            f"{timing.ours / floor:.1f}" if floor else "",
            timing.accuracy,
        ]
    )


if __name__ == "__main__":
    main()
