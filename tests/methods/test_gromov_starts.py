"""Where Gromov-Wasserstein starts: equal and symmetric spaces, and the option `starts`."""

import pickle
from functools import partial

import numpy as np
import ot
import pytest
import torch
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from benchmarks import workloads
from rbcd_torch import GromovWassersteinLoss, gromov_wasserstein

from ..conftest import ROOT
from .graphs import cube, defining_sum, path, petersen, product, ring, shuffle

pytestmark = pytest.mark.filterwarnings("error:Gromov-Wasserstein reached max_iter")

gw = partial(gromov_wasserstein, metric="precomputed")
GRAPHS = {
    "ring": ring(10),
    "cube": cube(4),
    "grid": product(path(5), path(5)),
    "torus": product(ring(5), ring(6)),
    "petersen": petersen(),
    "long ring": ring(150),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("form", [np.array, shortest_path])
def test_equal_inputs_give_zero_and_no_gradient(rng, name, form):
    A = torch.tensor(form(GRAPHS[name]), requires_grad=True)
    a = torch.tensor(rng.integers(0, 3, len(A)) * 1.0, requires_grad=True)
    for value in (gw(A, A), gw(A, A, a, a), gw(A.float(), A), gw([A, A[:4, :4]], [A, A[:4, :4]])):
        assert value == 0
    assert not any(slope.any() for slope in torch.autograd.grad(gw(A, A, a, a), (A, a)))
    assert gw(A, A, C=np.zeros(A.shape)) == 0
    loss = GromovWassersteinLoss(metric="precomputed")
    loss(A, shuffle(rng, A.detach().numpy()))
    assert loss(A, A) == 0


def test_equal_spaces_still_follow_the_costs_between_them():
    A = shortest_path(ring(8))
    assert gw(A, A, C=1 - np.roll(np.eye(8), 3, 1)) == 0


@pytest.mark.parametrize("name", GRAPHS)
def test_shuffled_path_lengths_of_a_symmetric_graph_give_zero(rng, name):
    A = shortest_path(GRAPHS[name])
    assert gw(A, [shuffle(rng, A) for _ in range(3)]) == 0


@pytest.mark.parametrize("name", ["ring", "cube", "grid", "petersen"])
def test_more_starts_find_a_shuffled_adjacency(rng, name):
    A = GRAPHS[name]
    assert gw(A, [shuffle(rng, A) for _ in range(3)], starts=8) == 0


def test_steps_that_zigzag_settle_soon(rng):
    """Between rings, many minima lie inside a face. Plain steps need thousands to get there."""
    for _ in range(10):
        init = np.eye(10)[rng.permutation(10)] + 0.1
        value, plan = gw(ring(10), ring(10), init=init, max_iter=100, return_plan=True)
        torch.testing.assert_close(value, defining_sum(ring(10), ring(10), plan))


def test_the_default_start_is_no_worse_than_pots_in_the_mean(rng):
    A, B = ([workloads.graph_distances(rng, n) for _ in range(20)] for n in (30, 36))
    by_pot = np.array(list(map(ot.gromov.gromov_wasserstein2, A, B)))
    assert np.mean(gw(A, B, reduction="none").numpy() / by_pot) <= 1
    assert np.max(gw(A, B, starts=2, reduction="none").numpy() / by_pot) <= 1.001
    from_product = gw(A, B, init=np.ones((30, 36)), reduction="none")
    np.testing.assert_allclose(from_product, by_pot, rtol=1e-3)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("fused", [False, True])
def test_more_starts_keep_the_lowest_minimum_alone_and_in_a_batch(rng, metric, fused):
    xs = [rng.normal(size=(n, 4)) for n in (14, 20, 17, 20)]
    ys = [rng.normal(size=(m, 3)) for m in (16, 15, 17, 20)]
    a = [rng.random(len(x)) + 0.5 for x in xs]
    Cs = [0.1 * rng.random((len(x), len(y))) for x, y in zip(xs, ys, strict=True)]
    solve = partial(gromov_wasserstein, metric=metric, reduction="none", return_plan=True)
    state = torch.get_rng_state()
    runs = [solve(xs, ys, a, C=Cs if fused else None, starts=count) for count in (1, 3, 6, 6)]
    values = torch.stack([value for value, _ in runs])
    assert (values.diff(dim=0) <= 0).all() and (values[2] < 0.999 * values[0]).any()
    assert torch.equal(values[2], values[3]) and torch.equal(state, torch.get_rng_state())
    for x, y, weights, C, value, plan in zip(xs, ys, a, Cs, *runs[-1], strict=True):
        expected = defining_sum(cdist(x, x, metric), cdist(y, y, metric), plan)
        expected = (expected + (plan.to_dense().numpy() * C).sum()) / 2 if fused else expected
        torch.testing.assert_close(value, expected)
        torch.testing.assert_close(value, solve(x, y, weights, C=C if fused else None, starts=6)[0])


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_gradients_belong_to_the_lowest_minimum(rng, metric):
    solve = partial(gromov_wasserstein, metric=metric)
    draws = (
        (rng.normal(size=(7, 3)), rng.normal(size=(6, 3)), rng.random(7) + 0.5) for _ in range(50)
    )
    improved = next(draw for draw in draws if solve(*draw, starts=4) < 0.99 * solve(*draw))
    given = [torch.tensor(z, requires_grad=True) for z in improved]
    assert torch.autograd.gradcheck(partial(solve, starts=4), given)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_init_and_a_warm_key_take_the_place_of_the_first_start(rng, metric):
    x, y = rng.normal(size=(2, 8, 25, 4))
    solve = partial(gromov_wasserstein, x, y, metric=metric, reduction="none")
    best, plans = solve(starts=8, return_plan=True)
    assert (best < 0.999 * solve(starts=2)).any()
    torch.testing.assert_close(solve(starts=2, init=plans.to_dense()), best)

    loss = GromovWassersteinLoss(metric=metric, starts=8, reduction="none")
    torch.testing.assert_close(loss(x, y, key="kept"), best)
    loss.starts = 1
    torch.testing.assert_close(loss(x, y, key="kept"), best)
    torch.testing.assert_close(loss(x, y, key="new"), solve())
    loss.starts = 8
    torch.testing.assert_close(loss(x, y, key="new"), best)


def test_the_module_checks_shows_and_stores_its_starts():
    loss = pickle.loads(pickle.dumps(GromovWassersteinLoss(starts=4)))
    assert repr(loss) == "GromovWassersteinLoss(starts=4)"
    with pytest.raises(ValueError, match="starts must be an integer of at least 1"):
        loss.starts = 0
    assert loss.starts == 4
    released = ROOT / "tests" / "released" / "ccae1e9" / "gromov_loss.pickle"
    assert pickle.loads(released.read_bytes()).starts == 1
