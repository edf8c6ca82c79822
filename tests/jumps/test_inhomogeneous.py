import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from egpjax.jumps import InhomogeneousGeneralizedGamma, JointRejection, MarginalRejection
from tests.jumps.levy import assert_printed, tail
from tests.support import KEY, assert_mean, assert_uniform

DRAWS = (4000,)


def locations(key, shape):
    """The density 0.8 + 0.4 s on (0, 1)."""
    return jnp.sqrt(4 + 5 * jax.random.uniform(key, shape, np.float32)) - 2


PROCESS = InhomogeneousGeneralizedGamma(
    lambda s: 0.6 - 0.5 * s, lambda s: 0.4 + 0.2 * jnp.sin(np.pi * s), locations
)


def arrivals(draw):
    s = np.float64(draw.locations)
    return tail(0.6 - 0.5 * s, 0.4 + 0.2 * np.sin(np.pi * s), np.log(np.float64(draw.jumps)))


def test_inverse_levy_reproduces_table_7():
    draw = jax.jit(lambda process: process.sample_jumps(KEY, 100, DRAWS))(PROCESS)
    jumps = np.float64(draw.jumps)
    assert_printed(jumps[:, :5], [0.3064, 0.1035, 0.0527, 0.0321, 0.0219])
    assert_printed(jumps.sum(1), 0.6264)
    first = jax.tree.map(lambda x: np.asarray(x)[:, :10], draw)
    assert_uniform(np.exp(-np.diff(arrivals(first), prepend=0)))


def test_marginal_rejection_has_the_right_marginals_but_independent_jumps():
    draw = jax.jit(lambda: PROCESS.sample_jumps(KEY, 5, DRAWS, method=MarginalRejection()))()
    assert_printed(draw.jumps, [0.3066, 0.1045, 0.0529, 0.0319, 0.0216])
    levels = arrivals(draw)
    assert_uniform(special.gammainc(np.arange(1, 6), levels))
    # In the process itself, E[Γ₁ Γ₂] is 3.
    assert_mean(levels[:, 0] * levels[:, 1], 2)


def test_numbers_are_leaves_and_functions_are_not():
    process = InhomogeneousGeneralizedGamma(2.0, lambda s: s / 2, locations)
    assert jax.tree.leaves(process) == [2.0]
    assert jax.eval_shape(lambda p: p.sample_jumps(KEY, 3, (0,)), process).jumps.shape == (0, 3)


@pytest.mark.parametrize(
    ("alpha", "sigma", "sampler", "options", "message"),
    [
        (lambda s: s - 1, 0.5, locations, {}, "alpha must be finite and at least 0"),
        (1, lambda s: 1 + s, locations, {}, "sigma must be at least 0 and below 1"),
        (lambda s: np.exp(s), 0.5, locations, {}, "alpha must be a function that JAX can trace"),
        ([1, 2], 0.5, locations, {}, "alpha must be a function or a single number"),
        (1, 0.5, lambda key, shape: 0.5, {}, "leading axes"),
        (1, 0.5, locations, {"method": JointRejection()}, "method must be"),
        (30, 0.5, locations, {"method": MarginalRejection()}, "one proposal in"),
    ],
)
def test_concrete_bad_arguments_raise(alpha, sigma, sampler, options, message):
    with pytest.raises(ValueError, match=message):
        InhomogeneousGeneralizedGamma(alpha, sigma, sampler).sample_jumps(KEY, 5, DRAWS, **options)
