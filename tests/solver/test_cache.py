"""Compiled kernels on disk."""

import re
import shutil

import pytest

from ..conftest import ROOT

# `share_units` is in masses.py, and holds a copy of `add_exactly` from plans.py.
SUM = (
    "import numpy as np; from rbcd_torch.solver.kernels.masses import share_units;"
    "print(float(share_units(np.array([3.0, 4.0]), np.arange(2, dtype=np.uint32), 7)[0]))"
)
VARIED_CALLS = """
import numpy as np, torch
from benchmarks import stress, workloads
from rbcd_torch import *
for seed in range(150):
    stress.check(seed, large=seed < 12)
for dtype in (torch.float16, torch.float32, torch.float64):
    for n, m, d in ((20, 20, 3), (400, 400, 3), (600, 20, 500), (300, 300, 3072), (700, 800, 30)):
        x, y = torch.randn(n, d).to(dtype).requires_grad_(), torch.randn(m, d).to(dtype)
        WassersteinLoss(1.5)(x, y).backward()
        optimal_pairs(x, y)
        linear_sum_assignment(x @ y.T, maximize=True)
"""
# Python itself would leave a module's bytecode cut short, and then fail to import it.
FULL_QUOTA = (
    "import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000));"
    "sys.dont_write_bytecode = True;"
)


@pytest.fixture
def kernels(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "rbcd_torch", tmp_path / "rbcd_torch", ignore=ignore)
    # The package's own `__init__` would import torch, which takes most of the time.
    (tmp_path / "rbcd_torch" / "__init__.py").write_text("")
    return tmp_path / "rbcd_torch" / "solver" / "kernels"


def test_a_changed_helper_reaches_kernels_in_other_files(python, kernels, tmp_path):
    def run(script):
        return python("-c", script, cwd=tmp_path, NUMBA_CACHE_DIR="")

    (kernels / "__pycache__").mkdir()
    (kernels / "__pycache__" / "tree.reprice-79.py311.nbi").write_text("of an old release")
    assert run(SUM).startswith("3.0")
    assert run(SUM) == "3.0\n"
    source = (kernels / "plans.py").read_text("utf-8")
    (kernels / "plans.py").write_text(source.replace("return result,", "return 7.0,"), "utf-8")
    assert run(FULL_QUOTA + SUM).startswith("1.0")
    assert run(SUM).startswith("1.0")
    (cached,) = (kernels / "__pycache__").glob("*.nb[ic]")
    cached.write_bytes(cached.read_bytes()[:100])
    assert run(SUM).startswith("1.0")


def test_it_runs_and_announces_compiling_where_no_cache_can_be_written(python, kernels, tmp_path):
    # A file in the place of each cache folder stops even root.
    blocked = kernels / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    printed = python("-c", SUM, cwd=tmp_path, **homes)
    assert printed.startswith("3.0")
    assert printed.count("compiling the solver") == 1


@pytest.mark.parametrize("other_folder", ["writable", "blocked"])
def test_a_read_only_cache_is_read(python, kernels, tmp_path, other_folder):
    assert "compiling" in python("-c", SUM, cwd=tmp_path, NUMBA_CACHE_DIR="")
    # Root ignores permissions, so the test by which a folder counts as writable is made to fail.
    blocked = "'__pycache__' in str(dir)" if other_folder == "writable" else "True"
    refusal = (
        "import tempfile; make = tempfile.TemporaryFile;"
        f"tempfile.TemporaryFile = lambda dir: open('') if {blocked} else make(dir=dir);"
    )
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    assert python("-c", refusal + SUM, cwd=tmp_path, NUMBA_CACHE_DIR="", **homes) == "3.0\n"


def test_a_generic_cache_serves_any_processor_but_no_other_abi(python, kernels, tmp_path):
    def run(change):
        return python(
            "-c", change + SUM, cwd=tmp_path, NUMBA_CACHE_DIR="", NUMBA_CPU_NAME="generic"
        )

    host = (
        "import llvmlite.binding as llvm; found = llvm.get_host_cpu_features();"
        "found['avx512f'] = {}; llvm.get_host_cpu_features = lambda: found;"
    )
    assert "compiling" in run(host.format(True))
    assert run(host.format(False)) == "3.0\n"
    assert "compiling" in run("import sys, scipy.sparse; sys.abiflags = 't';")


def test_after_compiling_ahead_no_call_compiles(python, tmp_path):
    if (ahead := ROOT / "build" / "ahead").exists():  # `make test` has run the same command.
        shutil.copytree(ahead, tmp_path, dirs_exist_ok=True)
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert str(tmp_path) in python("-m", "rbcd_torch.compile", **cache)
    compiled = set(tmp_path.rglob("*.nbc"))
    sources = "".join(path.read_text("utf-8") for path in (ROOT / "rbcd_torch").rglob("*.py"))
    kernels = set(re.findall(r"@(?:allocating_)?kernel\ndef (\w+)", sources))
    assert kernels == {path.name.split(".")[2] for path in compiled}
    assert "compiling" not in python("-c", VARIED_CALLS, **cache)
    assert set(tmp_path.rglob("*.nbc")) == compiled


def test_importing_loads_no_optional_library_and_later_processes_use_the_cache(python):
    script = (
        "import sys, rbcd_torch; print(rbcd_torch.solve([[0, 1], [1, 2.5]]).value);"
        "print({'pytorch_lightning', 'matplotlib', 'highspy'} & set(sys.modules))"
    )
    python("-c", script)
    assert python("-c", script).split() == ["1.0", "set()"]
