"""The published algorithms, and the mathematics around them."""

import numpy as np
import ot
import pytest
import scipy.sparse

from rbcd_torch import round_plan, solve, solve_sample
from rbcd_torch.conformal import conformal_realization, elementary_matrix, is_conformal
from rbcd_torch.datasets import large_line, paper_dataset, paper_pair
from rbcd_torch.solver.descent import published, working_sets

from ..certificate import cost_matrix, verify
from ..references import by_pot, uniform

METHODS = ["rbcd0", "rbcd-db", "rbcd-sdb", "arbcd"]


def problem(rng, n, m):
    return rng.random((n, m)), rng.dirichlet(np.ones(n)), rng.dirichlet(np.ones(m))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pricing", [False, True])
@pytest.mark.parametrize("backend", ["simplex", "highs"])
@pytest.mark.parametrize("shape", [(9, 9), (7, 11), (11, 7)])
def test_every_method_descends_to_the_optimum(rng, method, pricing, backend, shape):
    C, a, b = problem(rng, *shape)
    solution = solve(
        C, a, b, method=method, pricing=pricing, backend=backend, block_size=7, init="product"
    )
    verify(solution, C, a, b)
    assert solution.value == pytest.approx(by_pot(C, a, b), rel=1e-9)
    assert (np.diff([step.cost for step in solution.history]) <= 1e-12).all()


@pytest.mark.parametrize("method", METHODS)
def test_both_backends_reach_the_same_subproblem_optimum(rng, method):
    C, a, b = problem(rng, 40, 30)
    options = {"method": method, "pricing": False, "block_size": 12, "max_iter": 12, "seed": 1}
    ours, theirs = (
        solve(C, a, b, backend=name, **options).history for name in ("simplex", "highs")
    )
    assert ours[-1].cost < ours[0].cost
    np.testing.assert_allclose([s.cost for s in ours[:6]], [s.cost for s in theirs[:6]], rtol=1e-9)


def test_a_published_step_solves_its_submatrix_and_touches_nothing_else(rng):
    C, a, b = problem(rng, 30, 25)
    plan = solve(
        C, a, b, pricing=False, block_size=6, band_probability=0, max_iter=1
    ).plan.toarray()
    changed = np.abs(plan - np.outer(a, b)) > 1e-14
    block = np.ix_(changed.any(1), changed.any(0))
    assert plan[block].shape == (6, 6)
    before = np.outer(a, b)[block]
    assert (plan * C)[block].sum() == pytest.approx(by_pot(C[block], before.sum(1), before.sum(0)))


def test_history_describes_the_iterates_and_a_callback_stops_them(rng):
    C, a, b = problem(rng, 30, 25)
    solution = solve(
        C, 2 * a, 2 * b, pricing=False, block_size=8, callback=lambda step: step.iteration == 25
    )
    first, last = solution.history[0], solution.history[-1]
    assert (solution.iterations, solution.converged, len(solution.history)) == (25, False, 26)
    assert (first.cost, first.nonzeros) == (pytest.approx(2 * a @ C @ b), 750)
    assert (last.cost, last.nonzeros) == (pytest.approx(solution.value), solution.plan.nnz)
    assert last.gap == pytest.approx(solution.value - 2 * by_pot(C, a, b))
    assert last.feasibility < 1e-14
    assert last.time > first.time


def test_a_seed_repeats_a_run(rng):
    C = rng.random((30, 30))
    values = [
        solve(C, pricing=False, block_size=8, max_iter=30, seed=seed).value for seed in (1, 1, 2)
    ]
    assert values[0] == values[1] != values[2]


def test_momentum_draws_from_what_has_moved_since_the_last_momentum_step(rng, monkeypatch):
    plans, draws, improve = [], [], published.PublishedIterate.improve

    def watched(self, draw):
        plans.append(self._entries.read(np.arange(1600)))
        draws.append(draw.keys)
        improve(self, draw)

    monkeypatch.setattr(published.PublishedIterate, "improve", watched)
    solve(rng.random((40, 40)), pricing=False, block_size=8, momentum_interval=5, max_iter=10)
    for start, end in ((0, 4), (5, 9)):
        assert len(set(draws[end])) == 64
        assert (plans[end] != plans[start])[draws[end]].all()


@pytest.mark.parametrize(("n", "m"), [(20, 20), (20, 50), (50, 20), (2, 9)])
def test_a_band_has_the_papers_width_and_covers_every_line(rng, n, m):
    counts = np.bincount(working_sets.band(rng, n, m, 10), minlength=n * m).reshape(n, m)
    assert counts.max() == 1
    assert (counts.sum(int(n >= m)) == min(max(3, 100 // max(n, m)), n, m)).all()
    assert counts.sum(int(n < m)).min() >= 3


def test_submatrices_stay_stuck_on_the_counterexample_and_the_band_escapes():
    stay, far, near = 1.01**2, 1.99**2, 0.99**2
    C = np.array([[stay, far, near], [near, stay, far], [far, near, stay]])
    options = {"method": "rbcd-sdb", "pricing": False, "block_size": 2, "init": np.eye(3) / 3}
    stuck = solve(C, band_probability=0, max_iter=300, **options)
    assert (stuck.value, stuck.converged) == (pytest.approx(stay), False)
    freed = solve(C, band_probability=0.1, max_iter=300, **options)
    assert (freed.value, freed.converged) == (pytest.approx(near), True)


def test_the_line_problem_has_the_papers_optimum_and_starting_gap():
    start = solve_sample(*paper_pair(1), pricing=False, max_iter=0)
    assert start.value - start.gap == pytest.approx(0.00197677180789, rel=1e-9)
    assert start.gap == pytest.approx(0.62365, abs=1e-5)


@pytest.mark.parametrize(("number", "d"), list(enumerate([1, 1, 2, 3, 3, 4, 10, 3], 1)))
def test_datasets_are_seeded_and_solved_exactly(rng, number, d):
    measure = rng.random((500, 2))
    first, again, other = (paper_dataset(number, 300, seed=s, measure=measure) for s in (1, 1, 2))
    assert first.x.shape == first.y.shape == (300, d)
    assert all(map(np.array_equal, first, again))
    assert all(map(np.array_equal, first, other)) == (number == 1)
    verify(solve_sample(*first), cost_matrix(first.x, first.y), first.a, first.b)


def test_the_other_problems_match_pot():
    for x, y, a, b in (large_line(400), paper_pair(2, 100), paper_pair(3, 100)):
        assert solve_sample(x, y, a, b).value == pytest.approx(by_pot(cost_matrix(x, y), a, b))


@pytest.mark.parametrize("pricing", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_unfinished_sinkhorn_plan_is_rounded_and_serves_as_a_start(rng, pricing, form):
    C, a, b = problem(rng, 12, 15)
    rough = ot.sinkhorn(a, b, C, 0.05, numItermax=6, warn=False)
    error = np.abs(rough.sum(1) - a).sum() + np.abs(rough.sum(0) - b).sum()
    rounded = round_plan(form(rough), a, b)
    assert 1e-3 < np.abs(rounded - rough).sum() <= 2 * error
    np.testing.assert_allclose(
        np.append(rounded.sum(1), rounded.sum(0)), np.append(a, b), atol=1e-15
    )
    assert rounded.min() >= 0
    start = solve(C, a, b, init=form(rough), pricing=pricing, max_iter=0)
    verify(start, C, a, b, optimal=False)
    assert start.value <= (rough * C).sum() + 2 * error
    verify(solve(C, a, b, init=form(rough), pricing=pricing), C, a, b)


def test_the_elementary_matrix_is_the_papers():
    expected = [[1, 0, -1, 0], [-1, 1, 0, 0], [0, -1, 1, 0]]
    assert elementary_matrix(range(3), range(3), (3, 4)).toarray().tolist() == expected


@pytest.mark.parametrize("shape", [(2, 2), (6, 6), (9, 14)])
def test_a_null_space_matrix_is_a_sum_of_conformal_cycles(rng, shape):
    D = solve(rng.random(shape)).plan.toarray() - np.outer(*map(uniform, shape))
    parts = [part.toarray() for part in conformal_realization(D)]
    np.testing.assert_allclose(sum(parts), D, atol=1e-14)
    assert len(parts) <= D.size - 3
    for part in parts:
        assert is_conformal(part, D)
        assert not is_conformal(-part, D)
        assert len(np.unique(np.abs(part[part != 0]))) == 1
        for axis in (0, 1):
            assert set(np.count_nonzero(part, axis)) <= {0, 2}
            assert not part.sum(axis).any()
    with pytest.raises(ValueError, match="sum to zero"):
        conformal_realization(D + 1)


def test_the_experiments_run_in_their_quick_setting(python, tmp_path):
    python("-m", "benchmarks.paper", "--quick", "--out", tmp_path)
    assert "RBCD-DB" in (tmp_path / "results.md").read_text()
    assert len(list(tmp_path.glob("*.png"))) >= 4
