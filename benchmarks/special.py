"""The special functions against SciPy's, on points that mix every regime in random order."""

import jax.numpy as jnp
import numpy as np
from scipy import special as scipy_special

from egpjax import special

from .harness import Comparison

POINTS = 10**6


def relative_gap(ours, theirs):
    return f"relative gap {np.max(np.abs(np.float64(ours) / theirs - 1)):.0e}"


def gap_in_logs(ours, theirs):
    gap = np.abs(np.float64(ours) - theirs) / np.maximum(1, np.abs(theirs))
    return f"gap in logs {gap.max():.0e}"


def log_uniform(rng, lowest, highest):
    return np.exp(rng.uniform(np.log(lowest), np.log(highest), POINTS))


def comparisons(dtype):
    rng = np.random.default_rng(0)
    x = log_uniform(rng, 1e-8, 30).astype(dtype)
    a = log_uniform(rng, 0.1, 1e3).astype(dtype)
    draws = np.maximum(rng.gamma(a), 1e-20).astype(dtype)
    log_q = -log_uniform(rng, 0.1, 50).astype(dtype)
    cases = (
        ("exp1", special.exp1, scipy_special.exp1, (x,), 1, relative_gap),
        (
            "log_gammaincc",
            special.log_gammaincc,
            lambda a, x: np.log(scipy_special.gammaincc(a, x)),
            (a, draws),
            None,
            gap_in_logs,
        ),
        (
            "log_gammaincc_inverse",
            special.log_gammaincc_inverse,
            lambda a, log_q: scipy_special.gammainccinv(a, np.exp(log_q)),
            (a, log_q),
            None,
            relative_gap,
        ),
    )
    for name, ours, theirs, arguments, target, accuracy in cases:
        # SciPy computes in float64 whatever it is given, so it is spared the conversion.
        on_device, wide = [jnp.asarray(v) for v in arguments], [np.float64(v) for v in arguments]
        yield Comparison(
            f"{name}, 1e6 mixed points",
            "scipy.special",
            lambda ours=ours, arguments=on_device: ours(*arguments),
            lambda theirs=theirs, arguments=wide: theirs(*arguments),
            target=target,
            accuracy=accuracy,
        )
