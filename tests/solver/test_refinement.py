"""Huge costs that must be paid, and points too light for the solver's units."""

import numpy as np
import pytest
import scipy.optimize

from benchmarks import stress
from rbcd_torch import linear_sum_assignment, solve, solve_sample, transport_cost

from ..certificate import cost_matrix, verify, verify_partial
from ..references import by_pot

#: A stand-in for a huge cost, which is small enough for SciPy and POT to resolve the others.
LARGE = 1e4


def mask(rng, kind, n, m):
    masked = np.zeros((n, m), bool)
    if kind in ("row", "both"):
        masked[1] = True
    if kind in ("column", "both"):
        masked[:, 2:5] = True
    if kind == "most rows":
        masked[5:] = True
    if kind == "gate":
        masked = rng.random((n, m)) > 1.5 / m
    return masked


@pytest.mark.parametrize("huge", [1e12, 3e38, 1e300])
@pytest.mark.parametrize("kind", ["row", "column", "both", "most rows", "gate"])
@pytest.mark.parametrize(("n", "m"), [(12, 12), (60, 50), (300, 300), (280, 310)])
def test_a_huge_cost_that_must_be_paid_does_not_spoil_the_other_pairs(rng, huge, kind, n, m):
    small, masked = rng.random((n, m)), mask(rng, kind, n, m)
    C, stand_in, rest = (np.where(masked, cost, small) for cost in (huge, LARGE, 0))
    i, j = linear_sum_assignment(C)
    best = stand_in[scipy.optimize.linear_sum_assignment(stand_in)].sum()
    assert stand_in[i, j].sum() == pytest.approx(best, abs=1e-7, rel=0)
    a = rng.dirichlet(np.ones(n))
    for weights in (None, a):
        found, best = solve(C, weights), by_pot(stand_in, weights)
        verify(found, C, weights)
        for plan in (
            found.plan.toarray(),
            transport_cost(C, weights, return_plan=True)[1].to_dense(),
        ):
            assert (np.asarray(plan) * stand_in).sum() == pytest.approx(best, abs=1e-9, rel=0)
    found, best = solve(C, a, mass=0.9999), solve(stand_in, a, mass=0.9999)
    verify_partial(found, C, a, None, 0.9999)
    assert (found.plan * rest).sum() == pytest.approx((best.plan * rest).sum(), abs=1e-9, rel=0)


@pytest.mark.parametrize("n", [10, 300])
def test_masks_of_several_sizes_and_added_ones_leave_the_rest_optimal(rng, n):
    small = rng.integers(2**20, size=(n, n)) / 2**20
    C = small.copy()
    small[:3], C[:3] = 0, [[3e38], [1e30], [-1e20]]
    C[3:, 4] += 2.0**31
    C[:3, 4] = np.inf
    stand_in = np.where(np.inf == C, LARGE, small)
    assert (solve(C).plan * small).sum() == pytest.approx(by_pot(stand_in), abs=1e-12, rel=0)


@pytest.mark.parametrize("mask", [3e38, -3e38])
@pytest.mark.parametrize("n", [4, 300])
def test_a_single_gain_is_found_beside_a_masked_column(n, mask):
    for row in range(4):
        C = np.zeros((n, n))
        C[:, 0], C[row, 2] = mask, -1
        assert linear_sum_assignment(C)[1][row] == 2
        assert solve(C).plan[row, 2] == pytest.approx(1 / n)


def bump(t, mean, deviation):
    density = np.exp(-(((t - mean) / deviation) ** 2) / 2)
    return density / density.sum()


@pytest.mark.parametrize("given", ["line", "plane", "matrix"])
def test_the_lightest_points_follow_the_monotone_map(given):
    t = np.arange(60.0)
    a, b, C = bump(t, 20, 2), bump(t, 35, 3), cost_matrix(t, t)
    points = t if given == "line" else np.column_stack([t, np.cos(t) / 100])
    found = solve(C, a, b) if given == "matrix" else solve_sample(points, points, a, b)
    verify(found, C if given != "plane" else cost_matrix(points, points), a, b)

    def from_the_near_end(a, b, t):
        """Each point's mean target under the north-west corner rule."""
        upper, lower = (np.cumsum(w) for w in (a, b)), (np.cumsum(w) - w for w in (a, b))
        overlap = np.minimum.outer(*upper) - np.maximum.outer(*lower)
        return overlap.clip(0) @ t / a

    left, right = from_the_near_end(a, b, t), from_the_near_end(a[::-1], b[::-1], t[::-1])[::-1]
    np.testing.assert_allclose(found.plan @ t / a, np.where(t <= 20, left, right), rtol=1e-6)


@pytest.mark.parametrize("mass", [None, 0.9])
def test_every_arc_between_narrow_bumps_on_a_grid_is_tight(mass):
    t, grid = np.arange(24.0), np.indices((24, 24)).reshape(2, -1).T
    a, b = (
        np.outer(bump(t, i, s), bump(t, j, s)).ravel() for i, j, s in ((6, 9, 1), (15, 12, 1.3))
    )
    found, C = solve_sample(grid, grid, a, b, mass=mass), cost_matrix(grid, grid)
    row, col = found.plan.nonzero()
    assert a.min() < 1e-100
    assert np.abs(C[row, col] - found.u[row] - found.v[col]).max() < 1e-9
    verify_partial(found, C, a, b, mass) if mass else verify(found, C, a, b)


def test_a_light_outlier_does_not_widen_the_gap():
    stress.check(13052, large=False)


def test_light_points_keep_tight_duals_where_the_value_is_below_every_gap():
    stress.check(5036, large=False)
