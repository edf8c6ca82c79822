"""Compile for a real GPU or TPU, and check the program's memory and its loops. Nothing is run.

    unshare -n python -m tests.compilers cuda            # the main call of each family
    unshare -n python -m tests.compilers tpu --all       # every contract case

The `compilers` stage of .ci/run installs the back ends.
"""

import argparse
import re
import sys
import time

from .devices import compile_for  # isort: skip

import jax
import numpy as np

import egpjax as egp
from tests.contract.cases import CASES

BUDGET = 4 * 2**30
"""Bytes of temporaries, besides `COPIES` of the result. A small batch gets `BYTES_EACH` element."""
COPIES = 8
BYTES_EACH = 2**11
MOST_ROWS = 128
MAIN = (
    "random.gamma",
    "ExtendedGammaProcess",
    "process.Increment",
    "jumps.GeneralizedGamma",
    "ou.GammaOU",
    "records.GammaRecords",
    "branching.StableCBI",
    "special.log_gammaincc",
)
CALLS = {name.split()[0]: call for name, call in CASES.items()} | {
    "special.log_gammaincc": lambda key, p, shape: egp.special.log_gammaincc(
        p, jax.random.uniform(key, shape, p.dtype)
    )
}


def unasked_loops(program):
    """The operations, such as a scatter, that the compiler has turned into long loops."""
    found = []
    for line in filter(re.compile(r"\) while\(").search, program.splitlines()):
        source = re.search(r'op_name="[^"]*?([\w-]+)"', line)
        if source and source[1] in ("while", "scan"):
            continue
        # A TPU reshapes by a loop over the rows, which is harmless while they are few.
        condition = re.escape(re.search(r"condition=(%[\w.-]+)", line)[1])
        test = re.search(rf"^{condition} .*?^}}", program, re.MULTILINE | re.DOTALL)[0]
        if max(map(int, re.findall(r"constant\((\d+)\)", test)), default=np.inf) > MOST_ROWS:
            found.append(source[1] if source else "an unnamed operation")
    return found


def check(platform, name, batch, dtype, show):
    """Print a row of the table, and return whether the program is within its bounds."""
    began = time.perf_counter()
    try:
        compiled = compile_for(
            platform, lambda key, p: CALLS[name](key, p, (batch,)), jax.random.key(0), dtype(0.5)
        )
    except jax.errors.JaxRuntimeError as error:
        print(f"{name:40} {error}", flush=True)
        return False
    memory, program = compiled.memory_analysis(), compiled.as_text()
    loops = unasked_loops(program)
    result, temporaries = memory.output_size_in_bytes, memory.temp_size_in_bytes
    fits = temporaries <= min(BUDGET, BYTES_EACH * batch) + COPIES * result
    verdict = ("" if fits else "too much memory ") + (f"loops for {loops}" if loops else "")
    print(
        f"{name:40} {time.perf_counter() - began:6.0f} s {result / 1e6:8,.0f} MB"
        f" {temporaries / 1e6:8,.0f} MB  {verdict}",
        flush=True,
    )
    if show:
        print(program)
    return fits and not loops


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.compilers", description=__doc__)
    parser.add_argument("platform", choices=["cuda", "tpu"])
    parser.add_argument("cases", nargs="*", default=MAIN)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--batch", type=int, default=2**25)
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--show", action="store_true", help="print the optimised programs")
    options = parser.parse_intermixed_args()
    jax.config.update("jax_enable_x64", options.float64)
    dtype = np.float64 if options.float64 else np.float32
    print(f"{options.platform:40} {'time':>8} {'result':>11} {'temporaries':>11}")
    names = CALLS if options.all else options.cases
    passed = [check(options.platform, name, options.batch, dtype, options.show) for name in names]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
