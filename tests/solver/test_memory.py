"""The limits on a process's memory, and tables that cannot be had."""

import sys

import pytest
import torch

from rbcd_torch import W2Loss, optimal_pairs
from rbcd_torch._common import memory
from rbcd_torch.solver.costs.products import ProductCosts
from rbcd_torch.solver.problem import from_function

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")


@pytest.mark.parametrize(
    ("line", "top", "name"),
    [("0::", ".", "memory.max"), ("4:memory:", "memory", "memory.limit_in_bytes")],
)
def test_the_least_limit_of_nested_cgroups_counts(tmp_path, monkeypatch, line, top, name):
    (tmp_path / "own").write_text(f"2:cpu:/other\n{line}/slurm/job/step\n")
    for group, limit in {"slurm": 9000, "slurm/job": 5000, "slurm/job/step": "max"}.items():
        (tmp_path / top / group).mkdir(parents=True)
        (tmp_path / top / group / name).write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_fixed_limit", memory._fixed_limit.__wrapped__)
    assert memory.machine_memory() == 5000


UNDER_ULIMIT = """
import resource, numpy as np
from rbcd_torch import solve_sample
from rbcd_torch._common.memory import machine_memory
x, y = np.random.default_rng(0).normal(size=(2, 3900, 12))
expected = solve_sample(x, y, threads=1, table_memory=0).value
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 40_000_000, -1))
assert machine_memory() <= used + 40_000_000
assert np.isclose(solve_sample(x, y, threads=1).value, expected, rtol=1e-12)
"""


def test_a_solve_goes_without_a_table_that_ulimit_refuses(python):
    python("-c", UNDER_ULIMIT)


@pytest.mark.parametrize("metric", ["euclidean", torch.cdist])
def test_a_table_that_cannot_be_had_changes_no_result(rng, monkeypatch, metric):
    x, y = torch.randn(2, 900, 30, dtype=torch.float64)
    expected = W2Loss()(x, y), optimal_pairs(x, y)
    refusals = []
    fill = ProductCosts._fill_table

    def refuse(*_):
        refusals.append(True)
        raise MemoryError

    monkeypatch.setattr(
        ProductCosts, "_fill_table", lambda c, b: (refuse if c.room else fill)(c, b)
    )
    monkeypatch.setattr(from_function, "matrix_problem", refuse)
    monkeypatch.setattr("rbcd_torch.solver.assignment.cost_matrix", refuse)
    found = W2Loss(metric=metric)(x, y), optimal_pairs(x, y, metric=metric)
    torch.testing.assert_close(found, expected)
    assert len(refusals) == 2
