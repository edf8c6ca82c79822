"""How one comparison is timed: first calls apart, then both sides in turn, and medians."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import jax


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


@dataclass(frozen=True)
class Timing:
    ours: float
    theirs: float
    first_call: float
    accuracy: str

    @property
    def ratio(self):
        return self.theirs / self.ours


def timed(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def measure(comparison, repeats=7, budget=10.0):
    """At least three interleaved rounds, and up to `repeats` within `budget` seconds."""
    first_call, our_result = timed(comparison.ours)
    _, their_result = timed(comparison.theirs)
    accuracy = comparison.accuracy(our_result, their_result) if comparison.accuracy else ""
    del our_result, their_result
    ours, theirs = [], []
    while len(ours) < min(3, repeats) or (len(ours) < repeats and sum(ours + theirs) < budget):
        ours.append(timed(comparison.ours)[0])
        theirs.append(timed(comparison.theirs)[0])
    their_time = statistics.median(theirs) / comparison.peer_share
    return Timing(statistics.median(ours), their_time, first_call, accuracy)
