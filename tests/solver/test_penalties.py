"""Prices for staying and KL penalties, against dual bounds, HiGHS and closed forms."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from benchmarks import stress, workloads
from rbcd_torch import solve, solve_sample

from ..certificate import cost_matrix, verify_penalised
from ..references import by_pot, transport_constraints

KINDS = ["unmatched", "unbalanced"]
#: A limit keeps a small problem out of its kernel.
PATHS = [{}, {"max_iter": 10**9}]


def by_highs_at_prices(C, a, b, first, second):
    n, m = C.shape
    prices, weights = np.append(np.resize(first, n), np.resize(second, m)), np.append(a, b)
    A = scipy.sparse.hstack([transport_constraints(n, m), scipy.sparse.eye(n + m)]).tocsc()
    costs = np.append(C, prices)
    allowed = costs < np.inf
    return scipy.optimize.linprog(costs[allowed], A_eq=A[:, allowed], b_eq=weights).fun


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("seed", range(12))
def test_prices_agree_with_highs(seed, path):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 25, 2)
    C, a, b = rng.normal(1, 1, (n, m)), rng.random(n), 2 * rng.random(m)
    a[1:2], C[rng.random((n, m)) < 0.3 * (seed % 3 == 0)] = 0, np.inf
    prices = rng.random(n), [0.0, 0.4, 50.0, rng.random(m)][seed % 4]
    if seed % 3 == 1:
        a[0], prices[0][0] = b.sum() / 2, np.inf
    found = solve(C, a, b, unmatched=prices, **path)
    verify_penalised(found, C, a, b, unmatched=prices)
    assert found.value == pytest.approx(by_highs_at_prices(C, a, b, *prices), abs=1e-8)


@pytest.mark.parametrize(("rho", "other"), [(0.3, 0.3), (2.0, 0.1), (np.inf, 0.5)])
def test_one_pair_under_kl_has_a_closed_form(rho, other):
    a, b, c = 0.7, 2.5, 1.3
    mass = a if rho == np.inf else np.exp((rho * np.log(a) + other * np.log(b) - c) / (rho + other))
    found = solve([[c]], [a], [b], unbalanced=(rho, other))
    assert found.plan.sum() == pytest.approx(mass, rel=1e-13)
    verify_penalised(found, np.array([[c]]), [a], [b], unbalanced=(rho, other))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.01, 0.3, 10])
@pytest.mark.parametrize(
    ("n", "m", "d"), [(40, 30, 2), (700, 800, 2), (3100, 1600, 2), (500, 450, 30)]
)
def test_each_route_is_certified_cold_and_warm(rng, kind, share, n, m, d):
    (x, y), a = workloads.cells(rng, n, m, d), 1.4 * workloads.weights(rng, n, "mild")
    penalty = {kind: share * np.median(C := cost_matrix(x, y))}
    first = solve_sample(x, y, a, **penalty)
    verify_penalised(first, C, a, None, **penalty)
    verify_penalised(solve(C, a, **penalty), C, a, None, **penalty)
    moved, a = x + 1e-4 * rng.normal(size=x.shape), a * 1.001
    second = solve_sample(moved, y, a, init=first, **penalty)
    verify_penalised(second, cost_matrix(moved, y), a, None, **penalty)
    assert n < 100 or second.route.startswith("start: warm")


def test_large_problems_with_dummies_use_blocks(rng):
    x, y = workloads.PLANES["normal to shifted"](rng, 3300, 3000)
    for option in ({"mass": 0.9}, {"unmatched": 3.0}):
        assert solve_sample(x, y, **option).route.endswith("and blocks")
    assert solve_sample(x[:50], y[:50], unmatched=1).route.endswith("in one kernel")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [20, 300])
def test_extreme_penalties_tend_to_moving_all_or_nothing(rng, kind, n):
    x, y = workloads.cells(rng, n, n + 7, 2)
    C, b = cost_matrix(x, y), rng.dirichlet(np.ones(n + 7))
    for huge in (1e9, 1e13, 1e30, 1e300, np.inf):
        found = solve_sample(x, y, None, b, **{kind: huge})
        assert found.value == pytest.approx(by_pot(C, None, b), rel=1e-7)
        assert found.converged and found.gap <= 1e-9 * found.value
    for tiny in (1e-9, 1e-100):
        found = solve_sample(x, y, None, 3 * b, **{kind: tiny})
        verify_penalised(found, C, None, 3 * b, **{kind: tiny})
        assert found.value == pytest.approx(4 * tiny) and found.plan.sum() == 0
    found = solve_sample(x, y, None, 3 * b, **{kind: 1e12})
    verify_penalised(found, C, None, 3 * b, **{kind: 1e12})
    moved = 1 if kind == "unmatched" else 3**0.5
    assert found.plan.sum() == pytest.approx(moved)


def test_an_outlier_keeps_a_mass_that_all_but_underflows(rng):
    x, y = rng.random((2, 400, 2))
    x[0], x[1] = (4.5, 0.5), (60, 0)
    found = solve_sample(x, y, unbalanced=0.05)
    verify_penalised(found, cost_matrix(x, y), None, None, unbalanced=0.05)
    shipped = found.plan.sum(axis=1)
    assert 0 < shipped[0] < 1e-100 and shipped[1] == 0
    np.testing.assert_allclose(shipped, np.exp(-found.u / 0.05) / 400, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_ties_and_repeated_points(rng, kind):
    x, y = rng.integers(4, size=(2, 600, 2)).astype(float)
    a, prices = rng.random(600) * (rng.random(600) < 0.8), (rng.integers(3, size=600) / 2, 0.3)
    penalty = {kind: prices if kind == "unmatched" else 0.5}
    for metric in ("euclidean", "cityblock"):
        found = solve_sample(x, y + 0.5, a, p=1, metric=metric, **penalty)
        verify_penalised(found, cost_matrix(x, y + 0.5, 1, metric=metric), a, None, **penalty)


@pytest.mark.parametrize("kind", KINDS)
def test_a_side_may_be_empty_or_weigh_nothing(rng, kind):
    x, a, penalty = rng.random((5, 2)), np.array([1, 0, 2, 0.5, 0]), {kind: (0.3, 2.0)}
    for y, b in ((np.empty((0, 2)), None), ([], None), (x[:3] + 1, np.zeros(3))):
        C = cost_matrix(x, y) if len(y) else np.empty((5, 0))
        found = solve_sample(x, y, a, b, **penalty)
        verify_penalised(found, C, a, b, **penalty)
        assert found.value == pytest.approx(0.3 * 3.5)
        assert solve(C.T, b, a, **penalty).value == pytest.approx(2.0 * 3.5)
    assert solve(np.empty((0, 0)), **penalty).value == 0
    with pytest.raises(ValueError, match="must be shipped"):
        solve_sample(x, [], **{kind: np.inf})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1e-4, 1e3])
def test_sparse_costs_may_leave_a_point_without_partners(rng, kind, size):
    C, a, b = workloads.neighbours(rng, 400, 380, 4, True)
    C = C.tolil()
    C[:3] = 0
    dense = np.where(C.toarray() > 0, C.toarray(), np.inf)
    verify_penalised(solve(C, a, b, **{kind: size}), dense, a, b, **{kind: size})
    with pytest.raises(ValueError, match="no plan of finite cost"):
        solve(C, a, 2 * b, **{kind: (np.inf, size)})


@pytest.mark.parametrize("kind", KINDS)
def test_the_solver_options_serve(rng, kind):
    x, y = workloads.cells(rng, 300, 260, 2)
    b, penalty = np.full(260, 1 / 200), {kind: 3.0}
    best, steps = solve_sample(x, y, None, b, **penalty), []
    starts = best.plan, best.plan.toarray(), pickle.loads(pickle.dumps(best)), "product"
    for options in ({"backend": "highs", "callback": steps.append}, *({"init": s} for s in starts)):
        found = solve_sample(x, y, None, b, **penalty, **options)
        assert found.value == pytest.approx(best.value, rel=1e-11)
    assert steps[-1].cost == pytest.approx(best.value)
    assert all(step.cost - step.gap <= best.value * (1 + 1e-12) for step in steps)
    for limit in ({"max_iter": 0}, {"time_limit": 0}, {"rtol": 0.1}):
        found = solve_sample(x, y, None, b, **penalty, **limit)
        assert found.value - found.gap <= best.value * (1 + 1e-12) <= found.value * (1 + 2e-12)


@pytest.mark.parametrize("seed", [523, 1623, 1638, 6508, 7178, 200898])
def test_light_points_beside_huge_costs_and_penalties(seed):
    stress.check(seed, large=False)


def test_light_points_among_merged_ones_ship_their_mass_under_kl():
    stress.check(1228, large=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unmatched": -1}, "unmatched must be at least 0"),
        ({"unmatched": ([1, np.nan], 1)}, r"unmatched\[0\] must be at least 0.*NaN at \[1\]"),
        ({"unmatched": ([1, 2, 3], 1)}, r"unmatched\[0\] must have shape \(2,\)"),
        ({"unmatched": np.ones(2)}, "one number, or a tuple"),
        ({"unbalanced": 0}, "unbalanced must be above 0"),
        ({"unbalanced": (1, np.nan)}, "unbalanced must be above 0"),
        ({"unbalanced": ([1, 2], 1)}, "one for each side"),
        ({"unbalanced": 1, "mass": 0.5}, "mass and unbalanced exclude"),
        ({"unbalanced": 1, "unmatched": 1}, "unmatched and unbalanced exclude"),
        ({"unbalanced": np.inf, "a": [1, 1]}, "must be shipped"),
        ({"unbalanced": 1, "pricing": False}, "needs pricing=True"),
        ({"unbalanced": 1e-4}, "mass overflows"),
    ],
)
def test_bad_penalties_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        solve(-np.eye(2), **options)
