"""A generalised gamma process whose parameters depend on where a jump falls."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._arrays.trees import as_floats, is_concrete, pytree, static
from .._arrays.types import AnyArray, PyTree
from .._loops.blocks import block_for, flatten_batch, map_blocks
from .._loops.compiling import compiled
from .._math.elementary import exp, log
from .._math.programs import accurately, as_traced
from .._shell.checks import as_shape, refuse_nan, require, require_nonnegative, require_size
from ..random._arrivals import draw_arrivals
from ..random._loops import draw_array
from ..random._stream import Stream, stream_for
from ._levy import SIGMA, is_sigma, log_jump, masked
from ._methods import InverseLevy, JointRejection, Method, require_method
from ._sampler import Sampler, call_sampler

_DEFAULT = InverseLevy()
# How many jumps `MarginalRejection` draws at a time on a CPU. It trades memory against loop steps.
_JUMPS_PER_BLOCK = 2**18


class LocatedJumps(NamedTuple):
    """`jumps` along the last axis, and the `locations` at which they fall.

    >>> process = egp.jumps.InhomogeneousGeneralizedGamma(2.0, 0.5, jax.random.uniform)
    >>> jumps, locations = process.sample_jumps(jax.random.key(0), 5)
    """

    jumps: Array
    locations: PyTree


@pytree
class MarginalRejection:
    """The acceptance-rejection variant of Dassios and Zhang (2023, section 3.4).

    The k-th jump is the k-th largest of a homogeneous process of its own, with the parameters at
    its location, drawn by `method`. So the jumps are independent: **only their marginal laws are
    right**. Their joint law is wrong, and so is the variance of their sum. The cost grows as n².

    >>> process = egp.jumps.InhomogeneousGeneralizedGamma(lambda s: s, 0.5, jax.random.uniform)
    >>> process.sample_jumps(jax.random.key(0), 3, method=egp.jumps.MarginalRejection()).jumps.shape
    (3,)
    """

    method: Method = JointRejection()


@pytree
class InhomogeneousGeneralizedGamma:
    """Jumps w at locations s, with intensity α(s) w^(−1−σ(s)) e^(−w) dw Π(ds).

    See Wolpert and Ickstadt (1998), and section 3.4 of Dassios and Zhang (2023).

    Args:
        alpha: a function of one location, from 0 up, or a number.
        sigma: a function of one location, at least 0 and below 1, or a number.
        locations: `locations(key, shape)` draws from the probability Π: an array, or a pytree of
            arrays, whose leading axes are `shape`.

    Numbers are leaves of the pytree. Functions may close over traced values.

    >>> process = egp.jumps.InhomogeneousGeneralizedGamma(
    ...     lambda s: 0.6 - 0.5 * s, lambda s: 0.4 + 0.2 * jnp.sin(jnp.pi * s), jax.random.uniform
    ... )
    >>> process.sample_jumps(jax.random.key(0), 100, (3,)).locations.shape
    (3, 100)
    """

    alpha: Callable[[PyTree], ArrayLike] | ArrayLike
    sigma: Callable[[PyTree], ArrayLike] | ArrayLike
    locations: Sampler = static()

    def __post_init__(self) -> None:
        # A plain function would be a leaf, which jit cannot take.
        for name in "alpha", "sigma":
            value = getattr(self, name)
            if callable(value) and jax.tree_util.all_leaves([value]):
                object.__setattr__(self, name, jax.tree_util.Partial(value))

    def sample_jumps(
        self,
        key: Array,
        n: int,
        sample_shape: Sequence[int] = (),
        *,
        method: InverseLevy | MarginalRejection = _DEFAULT,
        log: bool = False,
    ) -> LocatedJumps:
        """The first n terms of the inverse Lévy series, of shape `sample_shape` + (n,).

        The k-th jump solves α(sₖ) Γ(−σ(sₖ), Jₖ) = Γₖ, where sₖ is drawn from Π and Γₖ is the k-th
        arrival of a unit Poisson process. The jumps tend to fall, but are not sorted, and their sum
        leaves out the later terms.

        Args:
            key: a PRNG key.
            n: how many terms to draw.
            sample_shape: the shape of the batch of independent draws.
            method: `InverseLevy()`, or `MarginalRejection()`, which gets only the marginal laws
                right.
            log: whether to return the logarithms of the jumps.

        Raises:
            ValueError: if `alpha` or `sigma` is out of range at a location that was drawn.
        """
        if not isinstance(method, InverseLevy | MarginalRejection):
            raise ValueError(
                f"method must be egpjax.jumps.InverseLevy() or MarginalRejection(), got {method!r}."
            )
        shape = (*as_shape("sample_shape", sample_shape), require_size("n", n))
        location_key, jump_key = jax.random.split(key)
        locations = call_sampler("locations", self.locations, location_key, shape)
        alpha, sigma = as_floats(
            _parameter_at("alpha", self.alpha, locations, shape),
            _parameter_at("sigma", self.sigma, locations, shape),
        )
        require_nonnegative("alpha", alpha)
        require("sigma", sigma, SIGMA.holds, SIGMA.must_be)
        if isinstance(method, MarginalRejection):
            _require_feasible(method.method, alpha, sigma, shape[-1])
        jumps = _jumps(jump_key, alpha, sigma, method, shape, log)
        refuse_nan(jumps, "These jumps are beyond working precision. Try float64.")
        return LocatedJumps(jumps, locations)


def _parameter_at(
    name: str,
    parameter: Callable[[PyTree], ArrayLike] | ArrayLike,
    locations: PyTree,
    shape: tuple[int, ...],
) -> ArrayLike:
    """A parameter at every location. A number stays one."""
    if not callable(parameter):
        if np.ndim(parameter):
            raise ValueError(
                f"{name} must be a function or a single number, got shape {np.shape(parameter)}. "
                "Use jax.vmap for a batch of models."
            )
        return parameter
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[len(shape) :], x.dtype), locations)
    values = _map_locations(as_traced(name, parameter, one), locations, shape)
    if values.shape != shape:
        raise ValueError(
            f"{name} must give one number for a location, got shape {values.shape[len(shape) :]}."
        )
    return values


@compiled("shape")
def _map_locations(
    function: Callable[[PyTree], Array], locations: PyTree, shape: tuple[int, ...]
) -> Array:
    mapped = accurately(function)
    for _ in shape:
        mapped = jax.vmap(mapped)
    return mapped(locations)


def _require_feasible(method: Method, alpha: AnyArray, sigma: AnyArray, n: int) -> None:
    require_method(method)
    if is_concrete(alpha, sigma):
        alphas, sigmas = np.broadcast_arrays(alpha, sigma)
        alpha, sigma = np.where(alphas == 0, 1, alphas), np.where(alphas == 0, 0, sigmas)
    method._check(alpha, sigma, n)


@compiled("shape", "in_logs")
def _jumps(
    key: Array,
    alpha: Array,
    sigma: Array,
    method: InverseLevy | MarginalRejection,
    shape: tuple[int, ...],
    in_logs: bool,
) -> Array:
    """The k-th jump of each draw, from a process with the k-th of the parameters."""
    # Where α is 0 there is no jump, and any process that is easy to draw may stand in.
    absent = (alpha == 0) & is_sigma(sigma)
    alpha, sigma = masked(jnp.where(absent, 1, alpha), jnp.where(absent, 0, sigma))
    if isinstance(method, MarginalRejection):
        logs = _independent_jumps(key, alpha, sigma, method.method, shape)
    else:
        draw = partial(draw_arrivals, count=shape[-1], dtype=alpha.dtype)
        arrivals = log(draw_array(draw, key, shape[:-1]))
        # With the long axis last: a TPU pads a short one to 128 when it flattens an array.
        logs = log_jump(alpha.T, sigma.T, arrivals.T).T
    logs = jnp.where(absent, -np.inf, logs)
    return logs if in_logs else exp(logs)


def _independent_jumps(
    key: Array, alpha: Array, sigma: Array, method: Method, shape: tuple[int, ...]
) -> Array:
    """The log-jumps of `MarginalRejection` (Dassios and Zhang 2023, section 3.4).

    For each place k on the last axis, it draws n jumps of a separate homogeneous process with the
    parameters of that place, and keeps only the k-th.
    """
    n = shape[-1]

    def draw(stream: Stream, alpha: Array, sigma: Array, rank: Array) -> Array:
        logs = method._log_jumps(stream.fork(rank), alpha, sigma, n)
        return jnp.take_along_axis(logs, rank[None], 0)[0]

    # With the long axis last: a TPU pads a short one to 128 when it flattens an array.
    stream = stream_for(key, shape[:-1])
    lanes, ranks = (
        stream.lane.reshape(*shape[:-1], 1),
        lax.broadcasted_iota(np.int32, shape, len(shape) - 1),
    )
    lanes, *parameters = flatten_batch((lanes.T, alpha.T, sigma.T, ranks.T), shape[::-1])
    block = max(block_for(_JUMPS_PER_BLOCK, 256) // n, 1)
    logs = map_blocks(draw, Stream(stream.key0, stream.key1, lanes), *parameters, block=block)
    return logs.reshape(shape[::-1]).T
