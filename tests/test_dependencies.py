"""Losing a private name of torch or Numba may cost speed, and nothing else."""

import shutil

import numpy as np
import pytest
import scipy.sparse
import torch

from rbcd_torch import linear_sum_assignment, solve, transport_cost
from rbcd_torch._common.devices import autocast_dtype

from .conftest import ROOT
from .solver.test_cache import SUM

TRAINING = """
from rbcd_torch import W2Loss
x = torch.tensor([[0.0, 0.0], [1.0, 0.0]], requires_grad=True)
optimiser = torch.optim.SGD([x], 1.0)
W2Loss()(x, torch.tensor([[1.0, 2.0], [0.0, 2.0]])).backward()
optimiser.step()
print(x.tolist())
"""


@pytest.mark.parametrize(
    "removal",
    [
        "import torch._dynamo.eval_frame as frames; del frames.skip_code",
        # torch needs this name itself, so only our own import misses it.
        "name = '_are_functorch_transforms_active'; kept = getattr(torch._C, name);"
        "delattr(torch._C, name); import rbcd_torch; setattr(torch._C, name, kept)",
        "import torch.optim, torch._dynamo; del torch._C._functorch.get_interpreter_stack",
    ],
)
def test_a_training_step_needs_no_private_name_of_torch(python, removal):
    assert "[[0.0, 0.5], [1.0, 0.5]]" in python("-c", f"import torch\n{removal}\n{TRAINING}")


@pytest.mark.parametrize(
    "removal",
    [
        "del numba.core.typed_passes.NativeLowering",
        "del numba.core.caching.InTreeCacheLocator",
        "del numba.core.compiler.CompileResult._rebuild",
        "del numba.core.caching.NullCache.load_overload, numba.core.caching.Cache",
        "del numba.core.cpu.CPUTargetOptions.__base__.no_cfunc_wrapper",
        "numba.__version__ = '0.99.0'",
    ],
)
def test_without_a_private_name_of_numba_kernels_run_and_are_never_stale(python, tmp_path, removal):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "rbcd_torch", tmp_path / "rbcd_torch", ignore=ignore)
    # The package's own `__init__` would import torch, which takes most of the time.
    (tmp_path / "rbcd_torch" / "__init__.py").write_text("")
    script = f"import numba; {removal}; {SUM}"
    assert python("-c", script, cwd=tmp_path, NUMBA_CACHE_DIR="").startswith("3.0")
    helper = tmp_path / "rbcd_torch" / "solver" / "kernels" / "plans.py"
    helper.write_text(helper.read_text("utf-8").replace("return result,", "return 7.0,"), "utf-8")
    assert python("-c", script, cwd=tmp_path, NUMBA_CACHE_DIR="").startswith("1.0")


def test_with_bounds_checks_a_negative_index_is_an_error(python, tmp_path):
    script = tmp_path / "negative.py"
    script.write_text(
        "import numpy as np, pytest\n"
        "from rbcd_torch.solver.kernels.jit import kernel\n"
        "@kernel\n"
        "def entry(array, k):\n"
        "    return array[k]\n"
        "print(entry(np.arange(3.0), 2))\n"
        "with pytest.raises(IndexError):\n"
        "    entry(np.arange(3.0), -1)\n"
    )
    assert python(script, NUMBA_BOUNDSCHECK="1").startswith("2.0")


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
def test_indices_do_not_overflow_where_numpy_defaults_to_32_bits(monkeypatch):
    """On Windows, NumPy 1 gives int32 unless it is told otherwise."""
    n = 50_000
    C = scipy.sparse.diags_array([np.full(n, 2.0), np.ones(n - 1)], offsets=[0, 1], format="csr")
    csr = torch.sparse_csr_tensor(C.indptr, C.indices, C.data, C.shape, check_invariants=True)

    def results():
        pairs = [linear_sum_assignment(C, cost_limit=limit)[1].tolist() for limit in (None, 1.5)]
        return solve(C).value, transport_cost(csr).item(), pairs

    assert results() == (pytest.approx(2), pytest.approx(2), [list(range(n)), list(range(1, n))])
    expected, arange = results(), np.arange

    def narrow_arange(*arguments, **keywords):
        found = arange(*arguments, **keywords)
        is_default = "dtype" not in keywords and len(arguments) < 4 and found.dtype == np.int64
        return found.astype(np.int32) if is_default else found

    monkeypatch.setattr(np, "arange", narrow_arange)
    assert results() == expected


def test_a_device_without_autocast_is_not_asked_about_it():
    with pytest.raises(RuntimeError):
        torch.is_autocast_enabled("meta")
    with torch.autocast("cpu"):
        assert autocast_dtype(torch.device("meta")) is None
        assert autocast_dtype(torch.device("cpu")) == torch.bfloat16
