"""How one comparison is timed: first calls apart, then both sides in turn, and medians."""

import ctypes
import re
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax
import numpy as np

from egpjax.random._stream import Stream

settings = {"scale": 1}


def scaled(size):
    return size * settings["scale"]


def target(dtype, double, single):
    return double if dtype is np.float64 else single


@dataclass(frozen=True)
class Comparison:
    """`ours` and `theirs` do the same job. `target` is the ratio of their time to ours."""

    job: str
    peer: str
    ours: Callable
    theirs: Callable
    target: float | None = None
    peer_share: float = 1.0
    """The share of the job that a slow peer is given. Its time is scaled up to the whole."""
    accuracy: Callable | None = None
    """Maps the two results to a short statement of how well they agree."""
    uniforms: int | None = None
    """How many uniforms our algorithm needs if it never rejects."""


@dataclass(frozen=True)
class SelfTimed:
    """The result of a job that ran in another process, and timed itself."""

    seconds: float


@dataclass(frozen=True)
class Timing:
    ours: float
    theirs: float
    first_call: float
    accuracy: str
    peak_bytes: int | None

    @property
    def ratio(self):
        return self.theirs / self.ours


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result.seconds if isinstance(result, SelfTimed) else time.perf_counter() - start, result


def peak_bytes(function):
    """How far a call raises the process's memory, or the accelerator's peak so far."""
    if stats := jax.devices()[0].memory_stats():
        return stats.get("peak_bytes_in_use")
    if sys.platform != "linux":
        return None

    def high_water():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError):
        return None
    before = high_water()
    timed(function)
    return high_water() - before


@cache
def seconds_a_uniform(dtype):
    """The floor under any sampler: the cipher, on both cores, with nothing done to its output."""
    size = 2**22

    @jax.jit
    def draw(key):
        first, second = Stream.from_key(key, size).uniforms(2, dtype)
        return first + second

    key = jax.random.key(0)
    return min(timed(lambda: draw(key))[0] for _ in range(9)) / (2 * size)


def measure(comparison, repeats=7, budget=10.0):
    """At least three interleaved rounds, and up to `repeats` within `budget` seconds."""
    first_call, our_result = timed(comparison.ours)
    their_first, their_result = timed(comparison.theirs)
    accuracy = comparison.accuracy(our_result, their_result) if comparison.accuracy else ""
    apart = isinstance(our_result, SelfTimed)
    del our_result, their_result
    ours, theirs = ([first_call], [their_first]) if apart else ([], [])
    while len(ours) < min(3, repeats) or (len(ours) < repeats and sum(ours + theirs) < budget):
        ours.append(timed(comparison.ours)[0])
        theirs.append(timed(comparison.theirs)[0])
    their_time = statistics.median(theirs) / comparison.peer_share
    peak = None if apart else peak_bytes(comparison.ours)
    return Timing(statistics.median(ours), their_time, first_call, accuracy, peak)
