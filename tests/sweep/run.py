"""Run the sweep: python -m tests.sweep.run --models 2000 --workers 2."""

import argparse
import multiprocessing
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from .cases import KINDS, draw_case
from .checks import Report, check_case
from .derivatives import check_implicit_derivatives, check_log_derivatives

IMPLICIT_KINDS = 3
"""Derivatives of quantiles and draws take minutes to compile, so only the first kinds get them."""


def sweep(seeds, with_derivatives):
    """For cases of one kind, which share their compiled programs."""
    jax.config.update("jax_enable_x64", True)
    report = Report()
    for case in map(draw_case, seeds):
        checks = [check_log_derivatives] if with_derivatives else []
        if with_derivatives and case.kinds in KINDS[:IMPLICIT_KINDS]:
            checks.append(check_implicit_derivatives)
        known, began = len(report.faults), time.perf_counter()
        check_case(case, report, checks)
        print(f"{time.perf_counter() - began:5.1f} s  {case}", file=sys.stderr, flush=True)
        for fault in report.faults[known:]:
            print(fault, flush=True)
    print(
        f"{len(seeds)} models of {' and '.join(case.kinds)}: {len(report.faults)} faults",
        flush=True,
    )
    return report.faults, report.counts, dict(report.errors)


def summarise(results):
    counts, errors = Counter(), defaultdict(list)
    for _, own_counts, own_errors in results:
        counts.update(own_counts)
        for name, rows in own_errors.items():
            errors[name] += rows
    faults = sum(len(result[0]) for result in results)
    print(f"{counts.total()} values checked, and {faults} checks failed.")
    for name, rows in errors.items():
        error, estimate, scale, rounding = np.transpose(rows)
        beyond = np.maximum(error - rounding, 0) / scale
        ratio = np.quantile(error / np.maximum(estimate, 1e-300), [0.5, 0.9, 0.99])
        print(
            f"{name}: {len(error)} errors, at most {beyond.max():.1e} beyond rounding. "
            f"{np.mean(error > estimate):.2%} are above the estimate. "
            f"Median, 90 % and 99 % of error / estimate: {ratio.round(3)}"
        )
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--no-derivatives", action="store_true")
    options = parser.parse_args()
    groups = defaultdict(list)
    for seed in range(options.first_seed, options.first_seed + options.models):
        groups[draw_case(seed).kinds].append(seed)
    ordered = sorted(groups.values(), key=len, reverse=True)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, max_tasks_per_child=1) as pool:
        results = list(pool.map(sweep, ordered, [not options.no_derivatives] * len(ordered)))
    sys.exit(bool(summarise(results)))


if __name__ == "__main__":
    main()
