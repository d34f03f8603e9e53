"""Every route ends in the same certificate, cold and warm."""

import tracemalloc

import numpy as np
import ot
import pytest

from benchmarks import stress, workloads
from rbcd_torch import solve, solve_sample
from rbcd_torch._common.arrays import copied, ids
from rbcd_torch.solver import route
from rbcd_torch.solver.costs.matrix import MatrixCosts
from rbcd_torch.solver.descent.plans import Masses, greedy_plan
from rbcd_torch.solver.descent.spanning import tree_of
from rbcd_torch.solver.ground.euclidean import Euclidean
from rbcd_torch.solver.kernels import pieces
from rbcd_torch.solver.kernels.basis_tree import tree_arcs
from rbcd_torch.solver.kernels.eager import empty_thread, pivot_eagerly

from ..certificate import cost_matrix, verify, verify_large, verify_penalised
from ..references import by_pot


@pytest.mark.parametrize(
    ("n", "m", "d", "p", "start", "pricing"),
    [
        (50, 40, 1, 2, "sorted", "line"),
        (50, 40, 2, 2, "greedy", "rows"),
        (250, 200, 1, 2, "sorted", "line"),
        (50, 50, 2, 2, "dense matching", "rows"),
        (600, 600, 2, 2, "matching by levels", "index"),
        (1300, 1300, 2, 1, "matching by levels", "index"),
        (800, 800, 3, 2.7, "matching by levels", "index"),
        (600, 600, 6, 1, "dense matching", "rows"),
        (800, 800, 6, 1, "auction", "rows"),
        (600, 600, 50, 1, "auction", "products"),
        (2600, 2600, 2, 2, "matching by levels", "index"),
        (2600, 300, 2, 1, "coarse to fine", "index"),
        (1700, 1500, 2, 1.5, "coarse to fine", "index"),
        (600, 500, 50, 2, "greedy", "products"),
    ],
)
def test_a_route_is_named_and_exact_and_can_be_resumed(rng, n, m, d, p, start, pricing):
    x, y = rng.normal(size=(n, d)), rng.random((m, d))
    found = solve_sample(x, y, p=p, max_iter=999 if d == 1 else None)  # A line has a kernel.
    assert found.route.startswith(f"start: {start}; pricing: {pricing}; rule: arbcd")
    assert found.route in repr(found)
    verify(found, cost_matrix(x, y, p))
    x += 1e-4 * rng.normal(size=x.shape)
    found = solve_sample(x, y, p=p, init=found)
    assert found.route.startswith("start: warm") == (n > 256)
    verify(found, cost_matrix(x, y, p))


def test_blocks_sweep_a_large_weighted_problem_alike_on_any_threads(rng):
    x, y = workloads.PLANES["Gaussians to moons"](rng, 7000, 6500)
    a, b = workloads.weights(rng, 7000, "Dirichlet"), workloads.weights(rng, 6500, "mild")
    one, two = (solve_sample(x, y, a, b, threads=threads) for threads in (1, 2))
    assert one.route.endswith("and blocks")
    verify_large(one, x, y, a, b)
    assert (one.plan != two.plan).nnz == 0


@pytest.mark.parametrize("mass", [None, 0.8])
def test_large_blocks_alone_lead_to_the_same_optimum(rng, monkeypatch, mass):
    x, y = workloads.PLANES["Gaussians to moons"](rng, 7000, 6500)
    expected = solve_sample(x, y, mass=mass)
    monkeypatch.setattr(route, "SWEPT", np.inf)
    found = solve_sample(x, y, mass=mass)
    assert found.route.endswith("and blocks")
    assert found.value == pytest.approx(expected.value, rel=1e-12)
    if mass is None:
        verify_large(found, x, y)


def greedy_tree(seed, square=False):
    """Whole-numbered costs, full of ties for an odd seed; a tree on them; and all arcs."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(20, 90, 2)
    m = n if square else m
    C = rng.integers(5 if seed % 2 else 10**6, size=(n, m)).astype(float)
    supply, demand = np.full(n, m), np.full(m, n)
    costs, (row, col) = MatrixCosts(C), np.indices((n, m), np.uint32).reshape(2, -1)
    return (
        C,
        tree_of(costs, greedy_plan(row, col, Masses(supply, demand, n * m))),
        costs.arcs(row, col),
    )


@pytest.mark.parametrize("square", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_eager_pivots_reach_the_optimum_and_leave_a_whole_tree_at_every_pause(seed, square):
    C, tree, arcs = greedy_tree(seed, square)
    start, root = 0, len(tree.order)
    for _ in range(C.size):
        start = pivot_eagerly(tree, empty_thread(tree), arcs, start, 30, 500)
        rank = np.append(np.argsort(tree.order), -1)
        assert np.array_equal(np.sort(tree.order), np.arange(root))
        assert (rank[tree.parent[:-1]] < rank[:-1]).all()
        below = np.bincount(tree.parent[:-1], tree.size[:-1], root + 1)
        assert np.array_equal(tree.size, 1 + below)
        columns = np.arange(tree.n, root)
        assert tree.flow[columns[tree.parent[columns] != root]].all(), "pivots could cycle"
        if start < 0:
            break
    plan = tree_arcs(tree, 1)[0]
    assert start < 0
    assert plan.mass @ C[plan.row, plan.col] / C.size == pytest.approx(by_pot(C), rel=1e-12)


@pytest.mark.parametrize("most", [3, 200])
@pytest.mark.parametrize("seed", range(6))
def test_pivots_by_pieces_alone_reach_the_optimum(seed, most):
    C, tree, arcs = greedy_tree(seed)
    (n, m), (row, col, _) = C.shape, arcs
    sifted, which = copied(arcs), row.copy()
    state = pieces.empty_pieces(tree, most)
    for _ in range(n * m):
        listed = which[: pieces.sift(tree, state, arcs, np.inf, sifted, which)]
        if not pieces.pivot_in_pieces(tree, state, arcs, sifted, listed, 30, 1 << 20):
            break
        # Whole numbers do not round, so each piece must have moved by just its shift.
        first = slice(len(listed))
        moved = (
            state.shift[state.piece_at[sifted.col[first]]]
            - state.shift[state.piece_at[sifted.row[first]]]
        )
        reduced = arcs.cost + tree.potential[n + col] - tree.potential[row]
        assert np.array_equal(np.rint(sifted.cost[first] + moved), reduced[listed])
    plan, cost, _ = tree_arcs(tree, 1)
    assert plan.mass @ cost / (n * m) == pytest.approx(by_pot(C), rel=1e-12)


def test_a_matching_large_enough_to_be_priced_amid_its_auction(rng):
    x, y = workloads.PLANES["normal to uniform"](rng, 51_000, 51_000)
    assert route.reprices(len(x), "index", True, False)
    verify_large(solve_sample(x, y), x, y)


@pytest.mark.parametrize(("move", "start"), [(1e-4, "warm"), (1e-2, "warm duals")])
def test_a_large_matching_keeps_its_tree_unless_it_has_moved_far(rng, move, start):
    x, y = workloads.PLANES["normal to uniform"](rng, 9000, 9000)
    moved = x + move * np.sin(3 * x[:, ::-1])
    found = solve_sample(moved, y, init=solve_sample(x, y))
    assert found.route.startswith(f"start: {start};")
    verify_large(found, moved, y)


@pytest.mark.parametrize(("d", "start"), [(2, "matching by levels"), (50, "auction")])
def test_a_large_matrix_goes_by_levels_only_if_few_coordinates_explain_it(rng, d, start):
    C = cost_matrix(*workloads.cells(rng, 1400, 1400, d), 2)
    found = solve(C)
    assert found.route.startswith(f"start: {start}; pricing: matrix")
    verify(found, C)
    C += 1e-5 * rng.random(C.shape)
    verify(solve(C, init=found), C)


@pytest.mark.parametrize(("m", "mass"), [(4100, None), (4000, None), (4100, 0.9)])
def test_large_clusters_are_priced_by_tiles_cold_and_warm(rng, m, mass):
    (x, y), found = workloads.atlas(rng, 4100, m, 12), None
    for _ in ("cold", "warm"):
        x += 1e-4 * rng.standard_normal(x.shape, np.float32)
        found, C = (
            solve_sample(x, y, mass=mass, init=found),
            ot.dist(x.astype(float), y.astype(float)),
        )
        assert "pricing: tiles" in found.route
        assert (found.u[:, None] + found.v - C).max() < 1e-11
        assert found.gap < 1e-11 * found.value
        assert (found.plan * C).sum() == pytest.approx(found.value, rel=1e-11)


def test_one_unlucky_sample_of_the_costs_does_not_change_the_start():
    x, y = workloads.cells(np.random.default_rng(0), 638, 638)
    a = workloads.weights(np.random.default_rng(0), 638, "mild")
    found = solve_sample(x, y, a)
    assert found.route.startswith("start: coarse to fine")
    verify(found, cost_matrix(x, y, 2), a)


@pytest.mark.parametrize(("step", "start"), [(1e-4, "warm"), (0.02, "coarse to fine")])
def test_a_weighted_problem_that_has_moved_far_starts_cold(rng, step, start):
    x, y = workloads.PLANES["normal to uniform"](rng, 3000, 2500)
    moved = x + step * np.sin(3 * x[:, ::-1])
    found = solve_sample(moved, y, init=solve_sample(x, y))
    assert found.route.startswith(f"start: {start};")
    verify_large(found, moved, y)


def test_blocks_do_not_hang_the_tree_from_a_light_outlier():
    arguments, C = next(stress.chain(392, large=True))
    found = solve_sample(**arguments)
    assert found.route.endswith("and blocks") and found.gap < 1e-9 * found.value
    verify(found, C, arguments["a"], arguments["b"])


@pytest.mark.parametrize("n", [100, 400])
@pytest.mark.parametrize("p", [1, 2])
def test_float32_photographs_get_the_float64_optimum(rng, n, p):
    x, y = workloads.noise_to_patches(rng, n, side=12)
    found, C = solve_sample(x, y, p=p), cost_matrix(x, y, p)
    verify(found, C)
    assert found.value == pytest.approx(by_pot(C), rel=1e-12)


def test_table_memory_bounds_the_table_and_changes_no_value(rng):
    x, y = rng.normal(size=(2, 6000, 20))
    peaks, values = [], []
    for share in (0, 0, 0.125):
        tracemalloc.start()
        values.append(solve_sample(x, y, table_memory=share).value)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert values[1] == pytest.approx(values[2], rel=1e-13)
    assert peaks[1] < 2 * 6000**2 < 4 * 6000**2 < peaks[2]


@pytest.mark.parametrize("kind", ["uniform", "mild", "spiky"])
@pytest.mark.parametrize("m", [300, 211])
@pytest.mark.parametrize("limit", [None, 999])
def test_w1_on_a_circle_has_a_plan_and_duals(rng, kind, m, limit):
    x, y = rng.vonmises(0, 2, 300), rng.vonmises(2, 1, m)
    a, b = workloads.weights(rng, 300, kind), workloads.weights(rng, m, kind)
    found = solve_sample(x, y, a, b, 1, 2 * np.pi, max_iter=limit)
    assert found.route.startswith("start: sorted; pricing: circle")
    verify(found, cost_matrix(x, y, 1, 2 * np.pi), a, b)


@pytest.mark.parametrize("p", [1, 1.01, 1.5, 2.7, 3, 17, 100])
def test_the_vector_power_agrees_with_numpy_over_the_whole_range(rng, p):
    x = np.append(10.0 ** (rng.uniform(-145, 145, 1001) / max(p / 2, 1)), [0, 1])[:, None]
    costs = Euclidean(float(p), np.empty(0)).pairs(x, x, ids(1003), np.full(1003, 1001, np.uint32))
    np.testing.assert_allclose(costs, np.square(x[:, 0]) ** (p / 2), rtol=4e-16 * max(p, 4))


@pytest.mark.parametrize(("n", "m", "d"), [(9000, 9000, 2), (9000, 8000, 2), (2000, 2000, 50)])
@pytest.mark.parametrize("seconds", [0, 0.01, 0.05])
def test_a_time_limit_leaves_a_feasible_plan_and_a_true_bound(rng, n, m, d, seconds):
    x, y = rng.normal(size=(n, d)), rng.random((m, d))
    stopped, best = solve_sample(x, y, time_limit=seconds), solve_sample(x, y).value
    np.testing.assert_allclose(stopped.plan.sum(axis=0), 1 / m)
    np.testing.assert_allclose(stopped.plan.sum(axis=1), 1 / n)
    assert stopped.value - stopped.gap <= best * (1 + 1e-12) <= stopped.value * (1 + 2e-12)


@pytest.mark.parametrize("p", [1, 2])
def test_levels_that_leave_rows_unfinished_end_exactly(rng, p):
    x, y = workloads.PLANES["Gaussians to moons"](rng, 11_001, 11_001)
    verify_large(solve_sample(x, y, p=p), x, y, p=p)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_kl_levels_that_leave_outliers_single_end_exactly(rng, as_matrix):
    x, y = rng.normal(size=(1701, 2)), rng.normal(size=(1600, 2)) + 3
    C = cost_matrix(x, y)
    found = solve(C, unbalanced=1.0) if as_matrix else solve_sample(x, y, unbalanced=1.0)
    assert found.route.startswith("start: coarse to fine")
    verify_penalised(found, C, None, None, unbalanced=1.0)


@pytest.mark.parametrize("most_touched", [0, 30])
@pytest.mark.parametrize("p", [1, 2])
def test_shared_searches_leave_the_descent_nothing_to_do(rng, monkeypatch, p, most_touched):
    monkeypatch.setattr(route, "longest_search", lambda n, m: most_touched)
    monkeypatch.setattr(route, "LAST_ROWS", 0)
    for make in workloads.PLANES.values():
        x, y = make(rng, 700, 700)
        found = solve_sample(x, y, p=p)
        verify(found, cost_matrix(x, y, p), w1=p == 1)
        assert found.iterations <= (p == 1)  # Under W1, rounding can break a tie.
