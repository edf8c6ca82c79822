"""Run as a script: sampling and the likelihood on a mesh give the values of one device.

With no arguments it uses four CPU devices. With an address and an index it is one of two processes.
"""

import re
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from scipy import stats

import egpjax as egp


def assert_gathers_nothing(compiled):
    assert not re.search(r"all-gather|all-to-all|collective-permute", compiled.as_text())


def check_sampling(mesh):
    process, key = (
        egp.ExtendedGammaProcess(2.0, egp.curves.Exponential(1.0, 0.5)),
        jax.random.key(1),
    )

    def draw(key, shape):
        return process.sample(key, [1.0, 2.0], shape)

    compiled = jax.jit(lambda: egp.scale.sample(draw, key, 4096, mesh)).lower().compile()
    assert_gathers_nothing(compiled)
    shared, whole = compiled(), np.asarray(draw(key, (4096,)))
    assert shared.sharding.is_equivalent_to(NamedSharding(mesh, PartitionSpec(mesh.axis_names)), 2)
    assert np.isfinite(whole).all()
    for shard in shared.addressable_shards:
        np.testing.assert_allclose(shard.data, whole[shard.index], 1e-13)


def check_likelihood(mesh):
    counts = [7, 1, 30, 2, 2]
    steps = np.random.default_rng(0).gamma(2, 1, sum(counts))
    values = np.concatenate([part.cumsum() for part in np.split(steps, np.cumsum(counts)[:-1])])
    times = np.concatenate([np.arange(1.0, count + 1) for count in counts])
    readings = egp.Inspections(np.repeat(np.arange(5), counts), times, values)

    def log_likelihood(rate):
        return egp.scale.log_likelihood(egp.ExtendedGammaProcess(2.0, rate), readings, mesh)

    compiled = jax.jit(jax.value_and_grad(log_likelihood)).lower(1.5).compile()
    assert_gathers_nothing(compiled)
    expected = stats.gamma.logpdf(steps, 2, scale=1 / 1.5).sum(), np.sum(2 / 1.5 - steps)
    np.testing.assert_allclose([x.addressable_data(0) for x in compiled(1.5)], expected, 1e-12)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    if len(sys.argv) == 1:
        jax.config.update("jax_num_cpu_devices", 4)
    else:
        jax.distributed.initialize(
            coordinator_address=sys.argv[1],
            coordinator_bind_address=sys.argv[1],
            num_processes=2,
            process_id=int(sys.argv[2]),
            cluster_detection_method="deactivate",
        )
    mesh = jax.sharding.Mesh(np.array(jax.devices()).reshape(2, -1), ("hosts", "cores"))
    check_sampling(mesh)
    check_likelihood(mesh)
    print(f"checked on {mesh.size} devices")
