import json
import threading
from pathlib import Path

import highspy
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

from rbcd_torch import solve_lp
from rbcd_torch._common.budget import Budget
from rbcd_torch.solver.descent.highs import run_highs

from ..references import by_pot, transport_constraints


def random_lp(rng, rows=6, columns=30):
    A, x = rng.normal(size=(rows, columns)), rng.random(columns)
    return A.T @ rng.normal(size=rows) + rng.random(columns), A, A @ x, x


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("pricing", [False, True])
def test_it_reaches_linprogs_optimum_with_a_certificate(seed, pricing):
    c, A, b, x = random_lp(np.random.default_rng(seed))
    form = scipy.sparse.csr_array if seed % 2 else np.asarray
    found = solve_lp(c, form(A), b, x if seed % 3 else None, pricing=pricing)
    assert found.converged
    assert found.value == pytest.approx(linprog(c, A_eq=A, b_eq=b).fun, rel=1e-8)
    np.testing.assert_allclose(A @ found.x, b, atol=1e-9)
    assert found.x.min() >= 0
    assert (A.T @ found.y <= c + 1e-8).all()
    assert b @ found.y == pytest.approx(found.value, rel=1e-8)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_degenerate_rank_deficient_lp_is_solved_at_any_scale(rng, scale):
    C = rng.random((15, 15))
    found = solve_lp(scale * C.ravel(), transport_constraints(15, 15), np.full(30, scale / 15))
    assert found.converged
    assert found.value == pytest.approx(scale**2 * by_pot(C), rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(10))
def test_costs_that_are_mostly_huge_do_not_hide_the_small_ones(seed):
    rng = np.random.default_rng(seed)
    c, A, b, _ = random_lp(rng)
    A_all = np.hstack([A, rng.normal(size=(6, 90))])
    found = solve_lp(np.append(c, np.full(90, 1e9)), A_all, b)
    assert found.converged
    assert found.value == pytest.approx(linprog(c, A_eq=A, b_eq=b).fun, rel=1e-8)


@pytest.mark.parametrize("pricing", [False, True])
def test_a_redundant_row_does_not_make_an_lp_infeasible(pricing):
    case = json.loads(Path(__file__).with_name("redundant_row.json").read_text("utf-8"))
    found = solve_lp(case["c"], case["A"], case["b"], pricing=pricing)
    assert (found.converged, found.value) == (True, pytest.approx(case["optimum"]))


def degenerate_lp(rng):
    """Give c >= 0, A with one redundant row, and a feasible x. All are small integers."""
    rows = rng.integers(2, 12)
    columns = rows + rng.integers(2, 15)
    A = rng.integers(-3, 4, (rows, columns)) * (rng.random((rows, columns)) < 0.6)
    x = rng.integers(3, size=columns) * (rng.random(columns) < 0.5)
    return rng.integers(1, 6, columns), np.vstack([A, A[0] + A[-1]]), x


@pytest.mark.parametrize("fault", ["units", "negligible entries"])
def test_neither_units_nor_negligible_entries_change_the_optimum(rng, fault):
    for _ in range(40):
        c, A, x = degenerate_lp(rng)
        b = A @ x
        optimum = linprog(c, A_eq=A, b_eq=b).fun
        if fault == "units":
            rows, columns = (10 ** rng.uniform(-9, 9, size) for size in A.shape)
            found = solve_lp(c * columns, rows[:, None] * A * columns, rows * b)
        else:
            noise = 10 ** rng.uniform(-60, -20, A.shape) * (rng.random(A.shape) < 0.3)
            found = solve_lp(c, A + noise * A.any(1)[:, None], b)
        assert (found.converged, found.value) == (True, pytest.approx(optimum, abs=1e-9))


@pytest.mark.parametrize("decades", [8, 15])
def test_variables_of_very_different_sizes_get_a_certificate(rng, decades):
    """`linprog` is often wrong on these, so the duals are the reference."""
    for _ in range(60):
        c, A, x = degenerate_lp(rng)
        b = A @ (x * 10 ** rng.uniform(-decades, decades, len(x)))
        found = solve_lp(c, A, b)
        assert found.converged and found.x.min() >= 0
        np.testing.assert_allclose(A @ found.x, b, rtol=0, atol=1e-7 * np.abs(b).max())
        assert (A.T @ found.y <= c + 1e-9).all()
        assert b @ found.y == pytest.approx(found.value, rel=1e-6)


def test_dependent_rows_are_infeasible_only_if_they_contradict_each_other(rng):
    for _ in range(60):
        c, A, b, _ = random_lp(rng, rng.integers(2, 14))
        optimum = linprog(c, A_eq=A, b_eq=b).fun
        mixing = rng.normal(size=(2, len(A)))
        A = np.vstack([A, mixing @ A])
        b = np.append(b, mixing @ b)
        assert solve_lp(c, A, b).value == pytest.approx(optimum, rel=1e-8)
        b[-1] += 1e-3
        with pytest.raises(ValueError, match="infeasible"):
            solve_lp(c, A, b)


def test_an_unbounded_lp_is_named_whatever_its_units(rng):
    for _ in range(30):
        c, A, x = degenerate_lp(rng)
        b = A @ x
        # The new column and the first one add up to a ray.
        c, A = np.append(c, -c[0] - 0.01), np.column_stack([A, -A[:, 0]])
        rows, columns = (10 ** rng.uniform(-6, 6, size) for size in A.shape)
        with pytest.raises(ValueError, match="unbounded"):
            solve_lp(c * columns, rows[:, None] * A * columns, rows * b)


def test_a_model_that_highs_refuses_is_an_error():
    with pytest.raises(RuntimeError, match="out of range"):
        run_highs(np.ones(1), scipy.sparse.csc_array([[1e30]]), np.ones(1), Budget(1))


@pytest.mark.parametrize("reset", ["resetThreadScheduler", "resetGlobalScheduler", None])
def test_a_thread_that_ran_highs_resets_its_scheduler_by_the_name_that_exists(monkeypatch, reset):
    real, runs, resets = highspy.Highs, [], []

    class Highs:
        def __init__(self):
            self.highs = real()

        def __getattr__(self, name):
            return getattr(self.highs, name)

        def run(self):
            runs.append(threading.current_thread())
            return self.highs.run()

    if reset:
        setattr(Highs, reset, lambda blocking: resets.append(threading.current_thread()))
    monkeypatch.setattr(highspy, "Highs", Highs)
    monkeypatch.setattr("rbcd_torch.solver.descent.highs._BRIEF_LP", 0)
    assert solve_lp([3, 1, 2], [[1, 1, 1]], [4]).value == 4
    assert runs and threading.main_thread() not in runs
    assert resets == (runs if reset else [])


def test_a_start_that_is_feasible_only_to_rounding_ends():
    found = solve_lp([2, 1, 3], [[1, 1, 1]], [1], [0.333333334] * 3)
    assert (found.converged, found.value) == (True, pytest.approx(1))


def test_the_search_for_a_start_obeys_the_time_limit(rng):
    with pytest.raises(TimeoutError, match="x0"):
        solve_lp(*random_lp(rng, 100, 300)[:3], time_limit=0)


def test_a_published_step_moves_only_its_working_set(rng):
    c, A, b, x = random_lp(rng)
    found = solve_lp(c, A, b, x, size=9, pricing=False, max_iter=1)
    assert 0 < (np.abs(found.x - x) > 1e-12).sum() <= 9
    assert not found.converged
    assert found.gap == pytest.approx(found.value - linprog(c, A_eq=A, b_eq=b).fun)


@pytest.mark.parametrize("drift", [1e-4, lambda k: 1e-2 / k**2])
def test_the_inexact_form_stops_early_and_keeps_the_theorems_bounds(rng, drift):
    c, A, b, x = random_lp(rng, 20, 120)
    options = {"size": 60, "pricing": False}
    inexact = options | {"descent_tolerance": 0.5, "feasibility_tolerance": drift}
    best, rough = (c @ x - solve_lp(c, A, b, x, max_iter=1, **o).value for o in (options, inexact))
    assert 0.5 * best <= rough < 0.999 * best
    found = solve_lp(c, A, b, x, max_iter=40, **inexact)
    allowed = np.cumsum([drift(k) if callable(drift) else drift for k in range(1, 41)])
    errors = [step.feasibility for step in found.history[1:]]
    assert (errors <= allowed).all()
    assert errors[-1] == pytest.approx(np.linalg.norm(A @ found.x - b))
    assert errors[-1] > 1e-11
    assert found.x.min() >= 0
    assert found.gap < 0.1 * found.history[0].gap


@pytest.mark.parametrize("pricing", [False, True])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1], [[1, 1]], [-1]), "infeasible"),
        (([-1, 0], [[1, -1]], [1]), "unbounded"),
        (([1, -1], [[1, 0]], [1]), "unbounded"),
        (([1e9, 1e9, -1], [[1, 1, 0]], [1]), "unbounded"),
        (([1, 1, 1], np.eye(3), [1e10, 1e10, -1]), "infeasible"),
        (([1, 1], [[1, 1]], [1], [1, 1]), "x0 is not feasible"),
        (([1, 1, 1], [[1, 1]], [1]), "must have shapes"),
        (([1, np.nan], [[1, 1]], [1]), "c must be finite"),
    ],
)
def test_a_bad_problem_is_named(pricing, arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_lp(*arguments, pricing=pricing)
