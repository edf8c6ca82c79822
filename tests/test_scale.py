import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import egpjax as egp
from tests.support import KEY

SCRIPT = str(Path(__file__).with_name("sharded.py"))
PRIVATE_NETWORK = ["unshare", "--map-root-user", "--net", "--uts"]
TWO_PROCESSES = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
with socket.socket() as handle:
    fcntl.ioctl(handle, 0x8914, struct.pack("16sH14x", b"lo", 0x1))  # Set the flag "up".
jobs = [subprocess.Popen([sys.executable, sys.argv[1], "127.0.0.1:4711", i]) for i in "01"]
try:
    sys.exit(any([job.wait(400) for job in jobs]))
finally:
    for job in jobs:
        job.kill()
"""


def test_blocks_add_up_to_the_statistics_of_all_the_draws(dtype):
    def draw(key, shape):
        values = 1000 + jax.random.normal(key, (*shape, 2), dtype)
        return {"value": values, "high": values[:, 0] > 1001}

    summary = egp.scale.summarize(draw, KEY, 2500, block=1000)
    blocks = [draw(jax.random.fold_in(KEY, index), (1000,))["value"] for index in range(3)]
    values = np.concatenate(blocks, dtype=float)[:2500]
    assert summary.total["high"] == np.sum(values[:, 0] > 1001)
    np.testing.assert_allclose(summary.mean["value"], values.mean(0), 1e-9)
    np.testing.assert_allclose(summary.var["value"], values.var(0, ddof=1), 1e-5)
    np.testing.assert_allclose(summary.standard_error["value"], values.std(0, ddof=1) / 50, 1e-5)
    with pytest.raises(ValueError, match="A draw is NaN"):
        egp.scale.summarize(
            lambda key, shape: jax.numpy.log(jax.random.normal(key, shape)), KEY, 99
        )


@pytest.mark.accelerator
def test_four_devices():
    output = subprocess.check_output([sys.executable, SCRIPT], text=True)
    assert "checked on 4 devices" in output


@pytest.mark.extra
def test_two_processes():
    if not shutil.which("unshare") or subprocess.run([*PRIVATE_NETWORK, "true"]).returncode:
        pytest.skip("needs a network namespace of its own, so that nothing listens outside it")
    command = [*PRIVATE_NETWORK, sys.executable, "-c", TWO_PROCESSES, SCRIPT]
    assert subprocess.check_output(command, text=True).count("checked on 2 devices") == 2
