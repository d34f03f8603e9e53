import _thread
import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch

from rbcd_torch.solver import batch, route

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection would visit all that the imports have made.


@pytest.fixture
def one_thread():
    """A long training shares the cores with the other test process, so threads only cost time."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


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
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture
def cold_starts(monkeypatch):
    """Grows by one entry for each solve of the driver that starts from nothing.

    The driver then gets all problems that are large enough for a warm start.
    """
    monkeypatch.setattr(route, "SMALL_PAIRS", route.COLD_PAIRS)
    monkeypatch.setattr(route, "SMALL_KL_PAIRS", route.COLD_PAIRS)
    monkeypatch.setattr(route, "SMALL_UNINDEXED_PAIRS", route.COLD_PAIRS)
    monkeypatch.setattr(route, "INDEXED_SIZE", 0)
    starts, solve = [], batch.solve_problem

    def counting(*arguments):
        result = solve(*arguments)
        if not result.route.startswith("start: warm"):
            starts.append(result.route)
        return result

    monkeypatch.setattr(batch, "solve_problem", counting)
    return starts


@pytest.fixture
def no_driver(monkeypatch):
    monkeypatch.setattr(batch, "solve_problem", lambda *_: pytest.fail("the kernel left a problem"))
