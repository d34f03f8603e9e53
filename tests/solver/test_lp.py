import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import linprog

from rbcd_torch import solve_lp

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
