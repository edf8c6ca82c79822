"""Compile a function with XLA's real back end for an A100 or a TPU v5e, with no such device.

Import this before JAX and egpjax, in a process that has no network. The result cannot be run.
"""

import functools
import os
import sys

# Without the first of these, libtpu asks a cloud metadata server what it is running on.
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"
os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
os.environ["TPU_LOG_DIR"] = "disabled"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["EGPJAX_TUNING"] = "tpu" if "tpu" in sys.argv else "accelerator"

import jax
from jax.experimental import topologies

_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 42000000000  memory_bandwidth: 1555000000000
}
"""


@functools.cache
def _device(platform):
    jax.devices()  # This registers the plug-ins.
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=_A100, topology="1x1x1"
    ).devices[0]


def compile_for(platform, function, *arguments):
    """For "cuda" (an A100) or "tpu" (a v5e)."""
    sharding = jax.sharding.SingleDeviceSharding(_device(platform))
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
        jax.eval_shape(lambda: arguments),
    )
    return jax.jit(function).lower(*shapes).compile()
