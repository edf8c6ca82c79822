import inspect
import re

import jax
import numpy as np
import pytest
from jax import export

import egpjax as egp
from tests.contract.cases import ABSTRACT, CASES
from tests.support import KEY, float64_is_extra

FAMILIES = (
    "random",
    "samplers",
    "inversion",
    "process",
    "jumps",
    "ou",
    "records",
    "branching",
    "hazard",
)
SHAPE = (3,)


@pytest.fixture(autouse=True)
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@float64_is_extra
@pytest.mark.parametrize("name", CASES, ids=lambda name: name.split()[0])
def test_jit_vmap_bad_parameters_empty_batches_and_accelerators(name, dtype):
    call = CASES[name]
    batched = jax.jit(jax.vmap(lambda key, p: call(key, p, SHAPE), (None, 0)))
    parameters = np.array([0.5, np.nan, np.inf, -1, 0.5], dtype)
    for result in jax.tree.leaves(batched(KEY, parameters)):
        assert (result.dtype, result.shape[:2]) == (dtype, (5, *SHAPE))
        assert np.isfinite(result[0]).all()
        assert np.isnan(result[1:4]).all()
        np.testing.assert_allclose(result[4], result[0], 1e-5)
    if dtype is np.float32:
        empty = jax.jit(lambda p: call(KEY, p, (0,)))(parameters[0])
        assert all(len(result) == 0 for result in jax.tree.leaves(empty))
        module = export.export(batched, platforms=["cuda", "tpu"])(KEY, parameters).mlir_module()
        assert not re.search(r"custom_call @\w*callback", module)
        assert not re.search(
            r"tensor<(\d+x)*(f64|complex<f64>)>|tensor<(\d+x)*u?i64>\s*(->|$)", module
        )


def test_every_public_sampler_and_law_is_in_the_table():
    public = {
        f"{family}.{name}" if name not in egp.__all__ else name
        for family in FAMILIES
        for name, member in inspect.getmembers(getattr(egp, family))
        if name in getattr(egp, family).__all__
        and not (inspect.isclass(member) and issubclass(member, tuple))
    }
    assert public - ABSTRACT <= {name for names in CASES for name in names.split()}
