import dataclasses

import numpy as np
import pytest
import scipy.sparse

from benchmarks import stress
from rbcd_torch import solve, solve_sample

from ..certificate import cost_matrix, verify
from ..references import by_highs, by_pot, uniform


@pytest.mark.parametrize("seed", range(40))
def test_values_match_pot_and_highs(seed):
    rng = np.random.default_rng(seed)
    n, m, d = rng.integers(1, 40), rng.integers(1, 40), rng.integers(1, 5)
    x, y = rng.normal(size=(n, d)), rng.normal(size=(m, d)) + 1
    if seed % 2:
        x, y = np.round(x), np.round(y) + 0.5
    a, b = (rng.dirichlet(np.ones(k)) if seed % 3 else None for k in (n, m))
    p = rng.choice([1, 1.5, 2, 3])
    C = cost_matrix(x, y, p)
    for solution in (solve(C, a, b), solve_sample(x, y, a, b, p)):
        verify(solution, C, a, b)
        assert solution.value == pytest.approx(by_pot(C, a, b), rel=1e-9)
        assert solution.value == pytest.approx(by_highs(C, a, b), rel=1e-9)


CLOUDS = {
    "normal": lambda rng, n, d: rng.normal(size=(n, d)),
    "lattice": lambda rng, n, d: rng.integers(12, size=(n, d)).astype(float),
    "twenty points": lambda rng, n, d: rng.normal(size=(20, d))[rng.integers(20, size=n)],
    "collapsed": lambda rng, n, d: np.ones((n, d)),
    "collinear": lambda rng, n, d: rng.normal(size=(n, 1)) * rng.normal(size=d),
    "tight clusters": lambda rng, n, d: (
        np.eye(4, d)[rng.integers(4, size=n)] + 1e-7 * rng.random((n, d))
    ),
}


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize(
    ("d", "p", "period"), [(1, 3, None), (2, 2, None), (2, 1, None), (3, 2, 3.0), (24, 2, None)]
)
@pytest.mark.parametrize("m", [601, 450])
def test_large_and_degenerate_clouds_are_solved_exactly(rng, kind, d, p, period, m):
    x, y = rng.normal(size=(601, d)), CLOUDS[kind](rng, m, d)
    C = cost_matrix(x, y, p, period)
    solution = solve_sample(x, y, p=p, period=period)
    verify(solution, C)
    verify(solve(C), C)
    assert solution.value == pytest.approx(by_pot(C), rel=1e-9)


@pytest.mark.parametrize(
    ("n", "d", "p"), [(2100, 12, 2), (1100, 7, 1), (100, 700, 2), (3000, 2, 2)]
)
def test_sizes_beyond_the_dense_start_are_exact(rng, n, d, p):
    x, y = rng.normal(size=(2, n, d))
    verify(solve_sample(x, y, p=p), cost_matrix(x, y, p))


def test_a_long_line_matches_the_closed_form(rng):
    x, y = rng.normal(size=200_000), rng.random(200_000)
    expected = np.abs(np.sort(x) - np.sort(y)).mean()
    assert solve_sample(x, y, p=1).value == pytest.approx(expected, rel=1e-12)


def test_points_need_no_matrix(rng):
    import tracemalloc

    x, y = rng.random((2, 20_000, 2))
    solve_sample(x[:600], y[:600])
    tracemalloc.start()
    solution = solve_sample(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.converged
    assert peak < 20_000**2 / 8


@pytest.mark.parametrize(
    "limit", [{"max_iter": 0}, {"max_iter": 1}, {"time_limit": 0}, {"rtol": 0.5}]
)
@pytest.mark.parametrize("init", ["auto", "product"])
@pytest.mark.parametrize("shape", [(300, 300, 2), (300, 200, 2), (300, 200, 100), (40, 40, 1)])
def test_a_limit_gives_a_feasible_plan_and_a_true_gap(rng, limit, init, shape):
    x, y = rng.normal(size=shape[::2]), rng.random(shape[1:])
    C = cost_matrix(x, y)
    solution, best = solve_sample(x, y, init=init, **limit), by_pot(C)
    verify(solution, C, optimal=False)
    assert solution.value - solution.gap <= best * (1 + 1e-12)
    assert solution.iterations <= limit.get("max_iter", np.inf)
    if solution.converged:
        assert solution.value <= best * (1 + limit.get("rtol", 1e-9))


def test_a_stopped_run_says_so_and_can_go_on(rng):
    C = rng.random((200, 150))
    stopped = solve(C, init="product", max_iter=0)
    assert not stopped.converged
    assert "max_iter" in stopped.message
    verify(solve(C, init=stopped), C)


def test_totals_other_than_one_scale_the_plan(rng):
    C, a, b = rng.random((3, 2)), np.array([1, 2, 3]), np.array([4, 2])
    verify(solve(C, a, b), C, a, b)


def test_the_certificate_check_catches_a_worse_plan_and_false_duals(rng):
    C = rng.random((6, 6))
    good = solve(C)
    worse = dataclasses.replace(
        good, plan=scipy.sparse.eye_array(6).tocsr() / 6, value=C.trace() / 6
    )
    with pytest.raises(AssertionError, match="gap"):
        verify(worse, C)
    with pytest.raises(AssertionError, match="infeasible"):
        verify(dataclasses.replace(good, u=good.u + 1e-9), C)


@pytest.mark.parametrize(
    ("count", "flags"), [(2000, []), (80, ["--large"]), (400, ["--flush", "--seed", 500])]
)
def test_a_slice_of_the_stress_run_passes_as_shipped_and_with_bounds_checks(python, count, flags):
    printed = python("-m", "benchmarks.stress", "--problems", count, "--hang-seconds", 0, *flags)
    for kernels in ("shipped", "checked"):
        assert f"{kernels} kernels: {count:,} problems, 0 failures" in printed


@pytest.mark.parametrize("seed", [8516, 9401, 12877])
def test_stress_seeds_with_one_point_a_tiled_coarse_level_and_an_outlier_on_a_line(seed):
    stress.check(seed, large=False)


def test_a_sample_of_the_published_dotmark_costs_is_reproduced(data, python):
    assert "12 of 12" in python("-m", "benchmarks.dotmark", "--data", data, "--sample", 12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(np.ones(3)), r"C must have shape \(n, m\)"),
        (lambda: solve(np.ones((0, 3))), "C is empty"),
        (lambda: solve([[1, np.nan]]), r"C must be finite, but has NaN at \[0, 1\]"),
        (lambda: solve([[1, -np.inf]]), "C must be finite"),
        (lambda: solve([[1j]]), "C must hold real numbers"),
        (lambda: solve(np.ma.masked_equal(np.eye(2), 0)), "C must be a dense array.*Put inf"),
        (lambda: solve(np.eye(2), [1, 1], [1, 1.001]), "same total"),
        (lambda: solve(np.eye(2), [2, -1]), r"a has a negative weight: a\[1\]"),
        (lambda: solve(np.eye(2), None, [0, 0]), "b sums to zero"),
        (lambda: solve(np.eye(2), uniform(3)), r"a must have shape \(2,\)"),
        (lambda: solve(np.eye(2), method="fast"), "method must be one of"),
        (lambda: solve(np.eye(2), max_iter=-1), "max_iter"),
        (lambda: solve(np.eye(2), init=np.eye(3)), "init must have shape"),
        (lambda: solve(np.eye(2), init=np.eye(2)), "init is not a plan"),
        (lambda: solve_sample(np.ones((2, 2)), np.ones((2, 3))), "same dimension"),
        (lambda: solve_sample([0], [1], p=0.5), "p must be"),
        (lambda: solve_sample([0], [1], period=0), "period must be"),
        (lambda: solve_sample([0], [1], period=[1, 2]), "period has 2 lengths"),
        (lambda: solve_sample([0], [1e200]), "overflows"),
        (lambda: solve_sample([0, 1e9], [1e-9, 1e9], p=60), "underflow"),
        (lambda: solve_sample(np.zeros(10_000_001), [1]), "over the limit.*Subsample"),
        (lambda: solve_sample(np.zeros(10**6), np.zeros(10**6), pricing=False), "GB.*pricing=True"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_unknown_option_lists_the_known_ones():
    with pytest.raises(TypeError, match="'blur'.*block_size"):
        solve(np.eye(2), blur=0.1)
