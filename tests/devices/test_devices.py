import sys

import pytest
import torch
from torch.utils import backend_registration

from .run import KINDS

IS_AVAILABLE = {
    "sim:0": hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    "cuda:0": torch.cuda.is_available(),
    "mps:0": torch.backends.mps.is_available(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_call_gives_on_a_device_what_it_gives_on_the_cpu(python, kind):
    if not IS_AVAILABLE[KINDS[kind].device]:
        pytest.skip("this machine, or this release of torch, has no such device")
    python(
        "-m",
        "tests.devices.run",
        kind,
        GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0",
    )


def test_the_gpu_benchmark_runs_and_agrees_with_its_peers(python):
    assert "| A step in 2-D, n = 125 |" in python("-m", "benchmarks.gpu", "--shrink", 16)
