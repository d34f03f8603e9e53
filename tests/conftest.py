import _thread
import os
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]


@pytest.fixture
def rng():
    torch.manual_seed(0)
    return np.random.default_rng(0)


@pytest.fixture
def ctrl_c():
    """A job that a shell has put in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("RBCD_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "dotmark.npz").exists():
        pytest.skip("the public data is absent; set RBCD_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def python():
    """Runs Python in a new process, and returns what it printed."""

    def run(*arguments, cwd=ROOT, **env):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=cwd,
            env=os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"} | env,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run
