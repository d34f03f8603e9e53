"""`linear_sum_assignment`, and `optimal_pairs` between unequal batches."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.optimize
import torch

from benchmarks import workloads
from rbcd_torch import linear_sum_assignment, optimal_pairs
from rbcd_torch.solver import assignment

from ..certificate import cost_matrix


def check(C, i, j, maximize=False):
    C, i, j = np.asarray(C, float), i.numpy(), j.numpy()
    rows, cols = scipy.optimize.linear_sum_assignment(C, maximize)
    assert i.dtype == j.dtype == np.int64
    assert (np.diff(i) > 0).all() and len(set(j)) == len(j) == len(i) == min(C.shape)
    assert C[i, j].sum() == pytest.approx(C[rows, cols].sum(), rel=1e-12)


KINDS = {
    "normal": lambda rng, n, m: rng.normal(size=(n, m)).astype(np.float32),
    "ties": lambda rng, n, m: rng.integers(3, size=(n, m)),
    "far apart": lambda rng, n, m: cost_matrix(rng.random((n, 2)), 5 + rng.normal(size=(m, 2))),
    "forbidden": lambda rng, n, m: np.where(
        (rng.random((n, m)) < 0.6) & ~np.eye(n, m, dtype=bool), np.inf, rng.random((n, m))
    ),
    "huge": lambda rng, n, m: np.where(rng.random((n, m)) < 0.5, 1e30, rng.random((n, m))),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("maximize", [False, True])
def test_the_total_is_scipys(rng, kind, maximize):
    large = [(300, 300), (280, 330), (330, 280), (5, 20_000), (700, 701)]
    for n, m in [*rng.integers(1, 40, (60, 2)), (1, 1), (16, 16), *large]:
        C = KINDS[kind](rng, n, m) * (-1 if maximize else 1)
        check(C, *linear_sum_assignment(torch.from_numpy(C), maximize), maximize)


@pytest.mark.parametrize("m", [1010, 1100])
def test_few_spare_columns_outrun_the_short_lists_but_not_the_paths(rng, m):
    C = cost_matrix(rng.random((1000, 4)), rng.random((m, 4)), 1)
    with patch.object(assignment, "by_transport", side_effect=AssertionError):
        check(C, *linear_sum_assignment(C))


def test_batches_and_lists_keep_their_form(rng):
    C = torch.rand(5, 30, 7, requires_grad=True)
    i, j = linear_sum_assignment(C)
    assert i.shape == j.shape == (5, 7)
    matrices = [C[0].detach(), C[1].T.detach().half(), torch.empty(30, 0), torch.rand(300, 290)]
    rows, cols = linear_sum_assignment(matrices)
    assert isinstance(rows, list) and isinstance(cols, list)
    for problem in (*zip(C.detach(), i, j, strict=True), *zip(matrices, rows, cols, strict=True)):
        check(*problem)


def test_a_side_of_length_zero_has_no_pairs():
    for shape, expected in (((0, 4), (0,)), ((3, 4, 0), (3, 0)), ((0, 4, 2), (0, 2))):
        assert [side.shape for side in linear_sum_assignment(torch.empty(shape))] == [expected] * 2
    assert linear_sum_assignment([]) == ([], [])


@pytest.mark.parametrize("size", [3, 300])
def test_a_bad_problem_is_named(size):
    for entry, message in (
        (np.inf, "is infeasible"),
        (np.nan, "must be finite.*NaN"),
        (-np.inf, "must be finite"),
    ):
        for m in (size, size + 1):
            C = torch.rand(3, size, m)
            C[1, :2, 1:] = entry
            with pytest.raises(ValueError, match=rf"C\[1\] {message}"):
                linear_sum_assignment(C)
    with pytest.raises(ValueError, match="C must have shape"):
        linear_sum_assignment(torch.ones(size))


@pytest.mark.parametrize(
    ("n", "m"), [(100, 7), (7, 100), (1, 3), (500, 400), (300, 900), (3000, 30), (40, 2000)]
)
@pytest.mark.parametrize(("p", "period"), [(2, None), (1, 1.5)])
def test_unequal_batches_give_as_many_pairs_as_the_smaller_has(rng, n, m, p, period):
    x, y = torch.randn(n, 3, 1), torch.rand(m, 3, 1)
    check(cost_matrix(x, y, p, period), *optimal_pairs(x, y, p=p, period=period))


@pytest.mark.parametrize(("n", "m"), [(3, 3), (20, 20), (20, 45), (45, 20), (300, 300), (290, 400)])
def test_equal_costs_and_equal_points_give_the_identity(rng, n, m):
    identity, repeated = [list(range(min(n, m)))] * 2, rng.integers(3, size=(n, 2))
    for C in (np.ones((n, m)), np.zeros((n, m), "f4")):
        for maximize in (False, True):
            assert [side.tolist() for side in linear_sum_assignment(C, maximize)] == identity
    clouds = [
        (np.ones((n, 2)), np.ones((m, 2))),
        (np.zeros((n, 3072), "f4"), np.ones((m, 3072), "f4")),
    ]
    if n == m:
        clouds += [(repeated, repeated), (repeated, np.ones((m, 2))), (np.ones((n, 2)), repeated)]
    for x, y in clouds:
        assert [side.tolist() for side in optimal_pairs(x, y)] == identity


@pytest.mark.parametrize("kind", workloads.TIES)
@pytest.mark.parametrize(("n", "m"), [(64, 64), (90, 70), (400, 400), (600, 750), (750, 600)])
def test_assignments_with_ties_need_only_shortest_paths(rng, kind, n, m):
    C = workloads.TIES[kind](rng, n, m)
    with patch.object(assignment, "by_transport", side_effect=AssertionError):
        check(C, *linear_sum_assignment(C))
        check(-C, *linear_sum_assignment(-C, maximize=True), maximize=True)
