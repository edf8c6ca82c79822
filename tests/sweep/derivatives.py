"""First derivatives of a case's methods in all its numbers, by reverse mode under `jit`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from egpjax._loops.compiling import quick_options
from tests.support import by_dtype

from .cases import process_of, scaled

LEVELS = np.array([0.01, 0.45, 0.99])
HASTY = quick_options() | {"xla_backend_optimization_level": 1}


def numbers_of(case, x, threshold, t, dtype):
    """What is differentiated, and the rest. A plain function's shift is of the rest, since JAX
    itself makes NaN of the derivative of tᵖ at 0."""
    curves = {"shape": case.shape, "rate": case.rate}
    free = {"stop": case.stop, "x": x, "threshold": threshold, "t": t}
    held = {"start": case.start}
    for kind, (role, values) in zip(case.kinds, curves.items(), strict=True):
        count = 2 if kind.startswith("plain") else len(values)
        free[role], held[role] = list(values[:count]), list(values[count:])
    return jax.tree.map(lambda value: np.asarray(value, dtype), (free, held))


def laws_of(kinds, free, held):
    def values(role, kind):
        numbers = free[role] + held[role]
        return jnp.stack(numbers) if len(numbers) > 3 else numbers

    process = process_of(kinds, values("shape", kinds[0]), values("rate", kinds[1]))
    start = held["start"]
    return process.increment(start, free["stop"]), process.lifetime(free["threshold"], start)


def log_values(kinds, free, held):
    increment, life = laws_of(kinds, free, held)
    values = [*increment._log_values(free["x"]), *life._log_values(free["t"])]
    return jnp.concatenate([*values, jnp.log(increment.mean())[None]])


def quantiles_and_draws(kinds, free, held):
    increment, life = laws_of(kinds, free, held)
    levels = LEVELS.astype(free["x"].dtype)
    draws = increment.sample(jax.random.key(0), (8,))
    return jnp.concatenate([increment.ppf(levels), draws, life.ppf(levels)])


@partial(jax.jit, static_argnums=(0, 1), compiler_options=HASTY)
def with_jacobian(function, kinds, free, held):
    values, pull_back = jax.vjp(lambda free: function(kinds, free, held), free)
    return values, jax.vmap(pull_back)(jnp.eye(len(values), dtype=values.dtype))[0]


def in_logs(function, case, free, held):
    """The values, and their derivatives in the logarithm of each number: a row for each value.
    A number that is 0 stays so, as the derivative in the shift of a singular power is infinite."""
    values, jacobian = with_jacobian(function, case.kinds, free, held)
    scaled_by = jax.tree.map(lambda d, v: np.where(v == 0, 0, d) * v.astype(float), jacobian, free)
    return np.asarray(values, float), scaled_by


def as_matrix(jacobian):
    return np.column_stack(jax.tree.leaves(jacobian))


def check_log_derivatives(case, x, threshold, t, report):
    """Float64 against differences in a random direction, and float32 against float64."""
    known = len(report.faults)
    with report.running("derivatives", np.float64):
        free, held = numbers_of(case, x, threshold, t, np.float64)
        values, jacobian = in_logs(log_values, case, free, held)
        shown, expected = np.isfinite(values), as_matrix(jacobian)
        leaves, structure = jax.tree.flatten(free)
        rng, size = np.random.default_rng(case.seed), np.abs(expected).max(1) + 1
        step = np.min(1e-4 * (1 + np.abs(values)) / size, where=shown & (size > 0), initial=1e-7)
        moves = [rng.normal(size=leaf.shape) for leaf in leaves]
        sides = (
            [leaf * (1 + k * step * move) for leaf, move in zip(leaves, moves, strict=True)]
            for k in (-1, 1)
        )
        low, high = (in_logs(log_values, case, structure.unflatten(s), held)[0] for s in sides)
        along = expected @ np.concatenate([move.ravel() for move in moves])
        allowed = (1e-4 + 1e-12 / step) * (size + np.abs(values))
        report.close("difference", along[shown], ((high - low) / (2 * step))[shown], allowed[shown])
    with report.running("derivatives", np.float32):
        values, jacobian = in_logs(log_values, case, *numbers_of(case, x, threshold, t, np.float32))
        report.expect("a value", ~np.isnan(values), values)
        shown &= np.isfinite(values)
        # A density's slope is a small difference near the mode, on the scale of the tails' slopes.
        allowed = 1e-2 * (size + np.median(size[shown]))[:, None]
        actual = as_matrix(jacobian)
    if report.faults[known:]:
        return
    if not (np.abs(actual - expected) <= allowed)[shown].all():
        with report.running("derivatives", np.float64):
            allowed = allowed + effect_of_rounding(case, free, held, expected)
    with report.running("derivatives", np.float32):
        report.close("partials", actual[shown], expected[shown], allowed[shown])


def effect_of_rounding(case, free, held, exact):
    """How far the partials move, in all, if each number in turn is off by two float32s."""
    leaves, structure = jax.tree.flatten(free)
    total = 0
    for i, leaf in enumerate(leaves):
        sides = ([*leaves[:i], leaf * (1 + k * 2.0**-22), *leaves[i + 1 :]] for k in (-1, 1))
        moved = [in_logs(log_values, case, structure.unflatten(side), held)[1] for side in sides]
        total = total + np.fmax(*(np.abs(as_matrix(other) - exact) for other in moved))
    # A whole life may lie between those two sides, and its slopes are greatest at its median.
    median = case.process(float).lifetime(float(free["threshold"]), case.start).ppf(0.5)
    nearest = np.clip(float(median), *np.outer([1 - 2.0**-22, 1 + 2.0**-22], free["t"]))
    at_peak = as_matrix(in_logs(log_values, case, free | {"t": nearest}, held)[1])
    return np.fmax(total, np.abs(at_peak - exact))


def check_implicit_derivatives(case, x, threshold, t, report):
    """Quantiles and draws of wear are inversely proportional to the rate, and a life depends on the
    product of the rate and the threshold."""
    proportional = scaled(case.kinds[1], np.ones(len(case.rate)), 0) == 0
    for dtype in (np.float64, np.float32):
        with report.running("implicit derivatives", dtype):
            free, held = numbers_of(case, x, threshold, t, dtype)
            values, jacobian = in_logs(quantiles_and_draws, case, free, held)
            report.expect("a value", ~np.isnan(values), values)
            in_rate = sum(d for d, own in zip(jacobian["rate"], proportional, strict=False) if own)
            expected = np.r_[-values[: -len(LEVELS)], jacobian["threshold"][-len(LEVELS) :]]
            # A derivative in the rate's coefficient may itself be beyond the dtype.
            most = min(1e25, float(np.finfo(dtype).max) / 256 * case.rate[0])
            shown = (values > 1e-25) & (values < most)
            allowed = by_dtype(dtype, 1e-2, 1e-7) * np.maximum(np.abs(expected), values)
            report.close("scaling", in_rate[shown], expected[shown], allowed[shown])
            report.expect("a partial", np.isfinite(as_matrix(jacobian)[shown]))
