import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from egpjax.random._compound_poisson import compound_poisson
from egpjax.random._stream import Stream
from tests.support import KEY, assert_agree, assert_mean, assert_uniform

MEANS = np.array([0, 0.003, 0.2, 0.5, 0.51, 4, 0.1])


@jax.jit
def count_and_sum(stream, mean):
    def term(stream, scale):
        return jnp.ones(stream.lane.shape, scale.dtype), scale * stream.exponential(scale.dtype)

    return jnp.stack(compound_poisson(term, stream, mean, 1 + mean))


def test_neighbours_with_rare_and_frequent_terms_have_independent_sums_of_the_right_law(dtype):
    means = np.tile(MEANS, 60_000).astype(dtype)
    drawn = np.float64(count_and_sum(Stream.from_key(KEY, means.size), means))
    counts, sums = drawn.reshape(2, -1, len(MEANS))
    jitter = np.random.default_rng(0).random(len(counts))
    for mean, count, total in zip(MEANS, counts.T, sums.T, strict=True):
        assert_uniform(stats.poisson.cdf(count, mean) - jitter * stats.poisson.pmf(count, mean))
        assert not total[count == 0].any()
        if mean:
            assert_uniform(stats.gamma.cdf(total[count > 0] / (1 + mean), count[count > 0]))
    excess = counts[:, 1:] - MEANS[1:]
    assert_mean(excess[:, 1:] * excess[:, :-1], 0)


def test_a_sum_depends_on_neither_its_neighbours_nor_where_the_batch_starts():
    means, whole = np.full(900, 0.4), Stream.from_key(KEY, 900)
    expected = count_and_sum(whole, means)
    means[::2] = np.resize([0, 0.5, 3, np.nan], 450)
    part = count_and_sum(Stream(whole.key0, whole.key1, whole.lane[445:838]), means[445:838])
    assert_agree(part[:, ::2], expected[:, 445:838:2], 1e-14)
    assert (np.isnan(part[0]) == np.isnan(means[445:838])).all()
