import jax
import numpy as np
from scipy import stats

from egpjax.random._loops import MAX_TERMS, compound_sum, draw_array, rejection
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
