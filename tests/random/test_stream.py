import jax
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from scipy import stats

from egpjax.random._stream import Stream, threefry
from tests.support import KEY, P_VALUE, assert_agree, assert_mean, assert_uniform


def test_cipher_equals_that_of_jax_bit_for_bit():
    words = np.random.default_rng(0).integers(2**32, size=(4, 1000), dtype=np.uint32)
    np.testing.assert_array_equal(threefry(*words), threefry2x32_p.bind(*words))


def test_variates_are_right_and_forks_uncorrelated(dtype):
    @jax.jit
    def draw(key):
        stream = Stream.from_key(key, 100_000)
        uniforms = *stream.uniforms(2, dtype), stream.fork(0).fork(1).uniform(dtype)
        other = stream.fork(1).fork(0).uniform(dtype)
        return (*uniforms, other), stream.fork(2).normal(dtype), stream.fork(3).exponential(dtype)

    uniforms, normal, exponential = draw(jax.random.key(0))
    columns = [*uniforms, stats.norm.cdf(normal), stats.expon.cdf(exponential)]
    columns += [*draw(jax.random.key(1))[0]]
    for i, column in enumerate(columns):
        assert_uniform(column)
        for other in columns[:i]:
            assert_mean((np.asarray(column) - 0.5) * (np.asarray(other) - 0.5), 0)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_every_key_implementation_works_under_vmap(impl):
    keys = jax.random.split(jax.random.key(3, impl=impl), 2000)
    assert_uniform(jax.jit(jax.vmap(lambda key: Stream.from_key(key, 2).uniform(float)))(keys))


def test_raw_and_typed_keys_agree():
    raw, typed = (Stream.from_key(key, 3) for key in (jax.random.key_data(KEY), KEY))
    assert_agree(raw.uniform(float), typed.uniform(float))


@pytest.mark.parametrize("key", [0, np.zeros(2), jax.random.split(KEY, 3)])
def test_what_is_not_one_key_is_refused(key):
    with pytest.raises(ValueError, match="key must be"):
        Stream.from_key(key, 1)


def test_the_wide_cipher_gives_its_published_answer():
    """The first known answer of Threefry-2x64-20 in the Random123 library (Salmon et al. 2011)."""
    words = threefry(*np.zeros(4, np.uint64))
    assert [int(word) for word in words] == [0xC2B6E3A8C2C69865, 0x6F81ED42F350084D]


@pytest.mark.parametrize("count", [2, 5])
def test_uniforms_that_share_words_are_independent_and_have_all_their_digits(count):
    uniforms = np.array(jax.jit(lambda: Stream.from_key(KEY, 10**5).uniforms(count, float))())
    for i, own in enumerate(uniforms):
        assert_uniform(own * 2.0**32 % 1)
        for other in uniforms[:i]:
            cells = np.histogram2d(own, other, 32, [(0, 1)] * 2)[0]
            assert stats.chisquare(cells.ravel()).pvalue > P_VALUE
            assert_uniform((own + other) * 2.0**32 % 1)
