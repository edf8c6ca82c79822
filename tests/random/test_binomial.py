import jax
import numpy as np
from scipy import stats

from egpjax.random._binomial import draw_split
from egpjax.random._stream import Stream
from tests.support import KEY, assert_uniform

CASES = [(1, 0.3), (19, 0.5), (21, 0.5), (60, 0.17), (1e4, 0.9), (2**40, 2**-38), (2**30, 0.25)]


def test_splits_follow_the_binomial_law(dtype):
    count, share = (np.repeat(column, 50_000) for column in np.array(CASES, dtype).T)
    left, right = jax.jit(draw_split)(Stream.from_key(KEY, count.size), count, share, 1 - share)
    np.testing.assert_allclose(left + right, count, rtol=np.finfo(dtype).eps)
    jitter = np.random.default_rng(0).random(50_000)
    for (n, p), draws in zip(CASES, np.float64(left).reshape(len(CASES), -1), strict=True):
        law = stats.binom(int(n), p) if n * p < 1e6 else stats.norm(n * p, (n * p * (1 - p)) ** 0.5)
        below = law.cdf(draws - 1)
        assert_uniform(below + jitter * (law.cdf(draws) - below))
