"""`Coupling.transform` against brute force, POT and known maps."""

import tracemalloc

import numpy as np
import ot
import pytest
import torch
from numpy.testing import assert_allclose

from benchmarks import workloads
from rbcd_torch import Coupling, w2_distance
from rbcd_torch.methods.coupling import new_points

from .coupled import NORMS, STAYING, costs, problem


def short_moves(x, y, options):
    """Give the move from each point of x to each point of y, or of its own row of y."""
    moves = y - x[:, None]
    lengths = np.resize(options.get("period", np.inf), x.shape[1])
    return moves - np.rint(moves / lengths) * np.nan_to_num(lengths, posinf=0)


def moved_by_brute_force(coupling, y, points, options):
    """Give the means of the best targets, and the least value of each point."""
    received = coupling.plan.to_dense().numpy().sum(0)
    values = np.where(received > 0, costs(points, y, options) - coupling.v.numpy(), np.inf)
    count = min(8, -(-np.count_nonzero(received) // 8))
    best = values.argsort(1)[:, :count]
    weights = received[best] / np.arange(1, count + 1)
    moves = short_moves(points, y[best], options)
    return points + (weights[..., None] * moves).sum(1) / weights.sum(1)[:, None], values.min(1)


def test_the_sources_move_as_in_pot(rng):
    x, y = rng.normal(size=(60, 3)), rng.normal(size=(45, 3))
    theirs = ot.da.EMDTransport().fit(Xs=x, Xt=y)
    coupling = Coupling(x, y)
    assert_allclose(coupling.transform(), theirs.transform(Xs=x), atol=1e-12)
    assert_allclose(coupling.inverse().transform(), theirs.inverse_transform(Xt=y), atol=1e-12)


@pytest.mark.parametrize("staying", STAYING, ids=str)
@pytest.mark.parametrize("options", NORMS, ids=str)
def test_points_move_as_by_brute_force(rng, options, staying):
    x, y, a, b = problem(rng, 150, 170)
    coupling = Coupling(x, y, a, b, **options, **staying)
    P = coupling.plan.to_dense().numpy()
    shares = P / np.maximum(P.sum(1, keepdims=True), 1e-300)
    expected = x + (shares[..., None] * short_moves(x, y, options)).sum(1)
    assert_allclose(coupling.transform(), expected, atol=1e-12)

    points = 3 * rng.random((700, 2)) - 1
    means, least = moved_by_brute_force(coupling, y, points, options)
    limit = coupling.u[1:].max().item() if "mass" in staying else staying.get("unmatched", np.inf)
    if "unbalanced" in staying:
        limit = 0.05 * np.log(1e12)
    expected = np.where(least[:, None] > limit, points, means)
    assert_allclose(coupling.transform(points), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("m", "d", "p"), [(1, 2, 2), (5, 2, 2), (20, 1, 2), (900, 1, 3), (900, 3, 2), (300, 40, 2),
                      (300, 40, 1), (70, 300, 2), (300, 40, 6)]
)  # fmt: skip
@pytest.mark.parametrize("offset", [0, 1e4])
def test_every_search_finds_the_best_targets_in_blocks(rng, monkeypatch, m, d, p, offset):
    monkeypatch.setattr(new_points, "_BLOCK_POINTS", 500)
    x, y, points = (rng.normal(size=(count, d)) + offset for count in (m + 9, m, 1001))
    points[7] += 100
    coupling = Coupling(x, y, p=p)
    expected, _ = moved_by_brute_force(coupling, y, points, {"p": p})
    assert_allclose(coupling.transform(points), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_repeated_colours_move_within_the_palette(rng, metric):
    x, y, points = (rng.integers(4, size=(count, 3)) for count in (900, 800, 5000))
    moved = Coupling(x, y + 10.0, p=1, metric=metric).transform(points)
    assert moved.min() >= 10 and moved.max() <= 13


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_new_points_move_alike_at_any_scale(rng, scale):
    x, y, points = rng.random((3, 300, 2))
    moved = Coupling(scale * x, scale * y, p=4).transform(scale * points) / scale
    assert (moved - Coupling(x, y, p=4).transform(points)).abs().mean() < 0.01


def test_new_points_follow_a_known_map_more_closely_than_in_pot(rng):
    x, unmapped_y, points = rng.normal(size=(3, 500, 4))
    y, truth = 2 * np.tanh(unmapped_y), 2 * np.tanh(points)
    ours = Coupling(x, y).transform(points).numpy()
    theirs = ot.da.EMDTransport().fit(Xs=x, Xt=y).transform(Xs=points)
    assert np.linalg.norm(ours - truth) < 0.75 * np.linalg.norm(theirs - truth)


@pytest.mark.parametrize("d", [3, 30])
def test_moving_points_takes_no_matrix_and_shows_progress(rng, capsys, d):
    x, y, points = (rng.random((count, d)) for count in (1500, 1500, 70_000))
    coupling = Coupling(x, y)
    coupling.transform(points[:5000])
    assert capsys.readouterr().err == ""
    tracemalloc.start()
    coupling.transform(points, progress=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(points) * len(y) / 10
    assert "70000/70000" in capsys.readouterr().err


@pytest.mark.parametrize("staying", [{"mass": 0.9}, {"unmatched": 5.0}, {"unbalanced": 1.0}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_outliers_stay_and_attract_nothing(rng, staying, dtype):
    x, y = torch.rand(2, 100, 2, dtype=dtype)
    x[90:] += 8
    y[90:] -= 8
    coupling = Coupling(x, y, **staying)
    assert torch.equal(coupling.transform()[90:], x[90:])
    assert torch.equal(coupling.inverse().transform()[90:], y[90:])
    points = torch.cat([torch.rand(200, 2, dtype=dtype), x[90:] + 3])
    moved = coupling.transform(points)
    assert torch.equal(moved[200:], points[200:])
    assert moved[:200].min() >= 0 and moved[:200].max() <= 1
    assert (moved[:200] != points[:200]).float().mean() > 0.95
    assert max(indices.max() for indices in coupling.sample(1000)) < 90


def test_a_new_point_has_the_penalty_of_the_nearest_source():
    coupling = Coupling([0.0, 10.0], [1.0, 11.0], unmatched=([0.0, 50.0], 0.0))
    assert coupling.transform().tolist() == [0, 11]
    assert coupling.transform([4.9, 9.0]).tolist() == [4.9, 11]


@pytest.mark.parametrize("options", [{}, {"period": 1.0}, {"unbalanced": 0.5}, {"p": 1}], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_repeated_source_goes_to_the_mean_of_all_its_partners(rng, options, dtype):
    x, y = 0.4 * rng.random((2, 600, 2))
    x[:300] = 0.1, 0
    y = torch.tensor(y, requires_grad=True)
    coupling = Coupling(x, y, **options)
    masses = coupling.plan.to_dense()[:300].sum(0)
    expected = masses @ y / masses.sum()
    (moved,) = coupling.transform(torch.tensor([[0.1, -0.0]], dtype=dtype))
    torch.testing.assert_close(moved, expected.to(dtype))
    torch.testing.assert_close(*(torch.autograd.grad(end.sum(), y) for end in (moved, expected)))


def test_a_heavy_source_goes_where_the_plan_sends_it(rng):
    x, y = rng.random((5, 2)), rng.random((400, 2))
    coupling = Coupling(x, y, [10, 1, 1, 1, 1])
    assert_allclose(coupling.transform(x), coupling.transform(), atol=1e-12)


def test_a_photograph_with_a_black_region_ends_as_near_its_target_as_in_pot(rng):
    pixels, palette = workloads.photographs().reshape(2, -1, 3)[:, ::40]
    pixels[: len(pixels) // 3] = 0
    x, y = rng.choice(pixels, 600), rng.choice(palette, 600)
    ours = Coupling(x, y).transform(pixels)
    theirs = ot.da.EMDTransport().fit(Xs=x, Xt=y).transform(Xs=pixels, batch_size=8192)
    assert w2_distance(ours, palette) < 1.01 * w2_distance(theirs, palette)


@pytest.mark.parametrize(("d", "p"), [(1, 2), (2, 2), (3, 2), (2, 4), (3, 10), (30, 2)])
def test_the_best_targets_are_found_under_heavy_tails(rng, d, p):
    for _ in range(4):
        x, y, points = rng.standard_t(1 if p < 10 else 3, (3, 500, d))
        coupling = Coupling(x, y, p=p)
        expected, _ = moved_by_brute_force(coupling, y, points, {"p": p})
        assert_allclose(coupling.transform(points), expected, rtol=1e-7, atol=1e-7)
