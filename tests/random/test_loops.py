import jax
import numpy as np
import pytest
from scipy import stats

from egpjax.random._loops import MAX_TERMS, compound_sum, draw_array, iterate, rejection
from egpjax.random._stream import Stream
from tests.support import KEY, assert_uniform


def below(stream, limit):
    def propose(stream, limit):
        uniform = stream.uniform(float)
        return uniform, uniform < limit

    return rejection(propose, stream, limit, max_tries=400)


def test_rejection_depends_on_the_lane_alone_and_gives_up_with_nan():
    limits = np.resize([0.9, 0.1, 1.0, 0.7, 0.0], 70_001)
    draw = jax.jit(lambda limits: draw_array(below, KEY, limits.shape, limits))
    many, few = np.asarray(draw(limits)), draw(limits[:50])
    np.testing.assert_array_equal(many[:50], few)
    np.testing.assert_array_equal(np.isnan(many), limits == 0)
    assert_uniform(many[limits > 0] / limits[limits > 0])


def test_compound_sums_of_every_length(dtype):
    def sums(stream, counts):
        def term(stream, scale):
            draw = stream.exponential(dtype)
            return draw * scale, draw * 0 + 1

        return compound_sum(term, stream, counts, 1 / (1 + counts))

    counts = np.resize([0, 1, 2, 5, 127, 128, 129, 700], 4000).astype(dtype)
    counts[:3] = 3e6, np.nan, 2 * MAX_TERMS
    total, terms = map(np.asarray, jax.jit(lambda c: draw_array(sums, KEY, c.shape, c))(counts))
    np.testing.assert_array_equal(terms, np.where(counts <= MAX_TERMS, counts, np.nan))
    some = terms > 0
    assert_uniform(stats.gamma.cdf(total[some] * (1 + counts[some]), counts[some]))
    assert abs(total[0] - 1) < 4.5 / np.sqrt(3e6)


@pytest.mark.parametrize("share", [0.02, 0.3, 1.0])
def test_each_lane_takes_its_own_steps_once_whichever_worker_has_it(share):
    """Idle workers look at the last lane, so that one is long. Past 9 steps a lane is given up."""
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 12, 5003) * (rng.random(5003) < share)
    lengths[-1] = 9
    np.testing.assert_array_equal(count_steps(lengths), np.where(lengths > 9, np.nan, lengths))


@jax.jit
def count_steps(lengths):
    stream = Stream.from_key(KEY, len(lengths))

    def step(its_stream, done, _):
        return done + (its_stream.key0 == stream.fork(done).key0)

    start = np.zeros(len(lengths))
    return iterate(lambda k, _, length: k < length, step, stream, start, lengths, max_steps=9)
