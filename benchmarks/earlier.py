"""Time a fit with noise here and at an earlier commit: python -m benchmarks.earlier COMMIT."""

import argparse
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

# It fits once to compile, and then once for each line that it reads.
WORKER = """
import sys, time, jax, numpy as np, egpjax as egp
jax.config.update("jax_enable_x64", sys.argv[2] == "float64")
rng, units, edges = np.random.default_rng(0), int(sys.argv[1]) // 20, np.arange(21.0)
steps = rng.gamma(np.diff(6 * edges**0.8), np.exp(0.1 * edges[1:] - 0.05) / 5, (units, 20))
values = steps.cumsum(1) + 0.3 * rng.standard_normal(steps.shape)
readings = egp.Inspections(np.arange(units).repeat(20), np.tile(edges[1:], units), values.ravel())
result = egp.fit(readings, noise=True, progress=False)
print(result.log_likelihood, flush=True)
for _ in sys.stdin:
    began = time.perf_counter()
    egp.fit(readings, noise=True, progress=False)
    print(time.perf_counter() - began, flush=True)
"""


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.earlier", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--readings", type=int, default=10**4)
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    repository = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=repository)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        command = [sys.executable, "-c", WORKER, str(options.readings), options.dtype]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [subprocess.Popen(command, cwd=x, **pipes) for x in (repository, earlier)]
        maxima = [float(worker.stdout.readline()) for worker in workers]
        rounds = [[time_a_fit(worker) for worker in workers] for _ in range(options.repeats)]
        for worker in workers:
            worker.communicate()
    now, then = (statistics.median(times) for times in zip(*rounds, strict=True))
    print(f"{now:.1f} s here and {then:.1f} s at {options.commit}: {then / now:.2f}×")
    print("The log-likelihoods are {:.3f} and {:.3f}.".format(*maxima))


def time_a_fit(worker):
    print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


if __name__ == "__main__":
    main()
