"""Gromov-Wasserstein, against the sum that defines it and against POT."""

import pickle
import tracemalloc

import numpy as np
import ot
import pytest
import scipy.sparse
import torch
from scipy.spatial.distance import cdist
from scipy.stats import ortho_group

from benchmarks import workloads
from benchmarks.peers import distances
from rbcd_torch import GromovWassersteinLoss, gromov_wasserstein

from ..references import by_pot, uniform


def leaves(*arrays):
    return [torch.tensor(array, dtype=torch.float64, requires_grad=True) for array in arrays]


def gradient_at(A, B, P):
    """Give the gradient of the defining sum in the plan. The sum is half its product with that."""
    terms = np.square(A[:, None, :, None] - B[None, :, None, :])
    return np.einsum("ijkl,kl->ij", terms, P) + np.einsum("klij,kl->ij", terms, P)


def within(x, metric):
    if callable(metric):
        return metric(*[torch.from_numpy(x)[None]] * 2)[0].numpy()
    return x if metric == "precomputed" else distances(x, x, metric) * (1 - np.eye(len(x)))


def uphill(x, y):
    return (y[:, None] - x[:, :, None]).exp().sum(-1)


METRICS = ["sqeuclidean", "precomputed", "euclidean", "cityblock", "chebyshev", "cosine"]
METRICS += ["angular", "haversine", uphill]


def spaces(rng, metric, n, m):
    if metric == "precomputed":
        return rng.random((n, n)), rng.random((m, m))
    return rng.uniform(-1, 1, (n, 2)), rng.uniform(-1, 1, (m, 2 if metric == "haversine" else 3))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("fused", [False, True])
def test_the_plan_is_feasible_and_stationary_and_has_the_value(rng, metric, fused):
    (x, y), a = spaces(rng, metric, 14, 11), rng.dirichlet(np.ones(14))
    C, alpha = (rng.random((14, 11)), 0.7) if fused else (None, 1.0)
    value, plan = gromov_wasserstein(x, y, 3 * a, metric=metric, C=C, alpha=0.7, return_plan=True)
    P, linear = plan.to_dense().numpy(), (1 - alpha) * C if fused else 0
    np.testing.assert_allclose(np.append(P.sum(1), P.sum(0)), np.append(a, uniform(11)))
    slopes = alpha * gradient_at(within(x, metric), within(y, metric), P)
    assert value.item() == pytest.approx(((slopes / 2 + linear) * P).sum(), rel=1e-9)
    assert by_pot(slopes + linear, a) == pytest.approx(((slopes + linear) * P).sum(), rel=1e-3)


@pytest.mark.parametrize("metric", ["sqeuclidean", "precomputed", "euclidean", "angular", uphill])
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("count", [1, 2])
def test_gradients_are_those_of_finite_differences(rng, metric, fused, count):
    x, y = spaces(rng, metric, 6, 5)
    if metric == "precomputed":  # These are not symmetric, but near enough to distances.
        x, y = cdist(x, x) + 0.1 * x, cdist(y, y) + 0.1 * y
    given = leaves(x, y, rng.random((count, 6)) + 0.2, rng.random(5) + 0.2, rng.random((6, 5)))

    def loss(x, y, a, b, C):
        return gromov_wasserstein(x, y, a, b, metric=metric, C=C if fused else None) + 0 * C.sum()

    assert torch.autograd.gradcheck(loss, given)
    expected = torch.autograd.grad(loss(*given), given)
    torch.testing.assert_close(torch.func.grad(loss, tuple(range(5)))(*given), expected)


@pytest.mark.parametrize(("n", "m"), [(60, 60), (300, 340)])
def test_values_are_no_worse_than_pots(rng, n, m):
    x, y = workloads.spirals(rng, n, m)
    for metric in ("sqeuclidean", "euclidean"):
        A, B, C = cdist(x, x, metric), cdist(y, y, metric), cdist(x, y[:, :2])
        plain = ot.gromov.gromov_wasserstein2(A, B)
        assert gromov_wasserstein(x, y, metric=metric) <= 1.01 * plain
        assert gromov_wasserstein(A, B, metric="precomputed") <= 1.01 * plain
        fused = ot.gromov.fused_gromov_wasserstein2(C, A, B, alpha=0.3)
        assert gromov_wasserstein(x, y, metric=metric, C=C, alpha=0.3) <= 1.01 * fused


def test_a_root_at_zero_and_padding_leave_the_gradients_finite(rng):
    def root(x, y):
        x, y = (z / z.norm(dim=-1, keepdim=True) for z in (x, y))
        return (x[:, :, None] - y[:, None]).square().sum(-1).sqrt()

    def chord(x, y):
        return torch.cdist(*(z / z.norm(dim=-1, keepdim=True) for z in (x, y)))

    x, y = leaves(np.vstack([rng.normal(size=(8, 3)), np.zeros(3)]), rng.normal(size=(7, 2)))
    a = [1] * 8 + [0]
    slopes = [torch.autograd.grad(gromov_wasserstein(x, y, a, metric=f), x) for f in (root, chord)]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "chebyshev", "haversine"])
def test_second_derivatives_in_the_points(rng, metric):
    given = leaves(*spaces(rng, metric, 5, 5))
    assert torch.autograd.gradgradcheck(lambda x, y: gromov_wasserstein(x, y, metric=metric), given)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "chebyshev", "cosine", "angular"])
def test_large_clouds_have_the_same_distances_as_scipys(rng, metric):
    x, y = workloads.embeddings(rng, 90, 80, 12)
    expected = gromov_wasserstein(within(x, metric), within(y, metric), metric="precomputed")
    torch.testing.assert_close(gromov_wasserstein(x, y, metric=metric), expected)


def circle(n):
    return np.column_stack([f(2 * np.pi * np.arange(n) / n) for f in (np.cos, np.sin)])


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("shape", ["generic", "circle", "grid", "cube", "twins"])
@pytest.mark.parametrize("seed", range(3))
def test_a_rotated_shuffled_copy_is_at_zero_even_if_it_is_symmetric(metric, shape, seed):
    rng = np.random.default_rng(seed)
    blob = rng.normal(size=(40 + 100 * seed, 3))
    x = {
        "generic": blob,
        "circle": circle(len(blob)),
        "grid": np.indices((6 + 3 * seed,) * 2).reshape(2, -1).T * 1.0,
        "cube": np.indices((3 + seed,) * 3).reshape(3, -1).T * 1.0,
        "twins": np.vstack([blob + 5, -blob - 5]),
    }[shape]
    order = rng.permutation(len(x))
    y = x[order] @ ortho_group.rvs(x.shape[1], random_state=seed) + 7
    size = np.square(cdist(x, x, metric)).mean()
    for init in (None, np.ones((len(x), len(x)))):
        value, plan = gromov_wasserstein(x, y, metric=metric, init=init, return_plan=True)
        assert 0 <= value <= 1e-12 * size
    assert shape != "generic" or np.array_equal(plan.to_dense().argmax(0), order)


@pytest.mark.parametrize("metric", ["sqeuclidean", "precomputed"])
def test_the_objective_never_rises_and_a_cap_warns(rng, metric):
    x, y = spaces(rng, metric, 150, 140)
    with pytest.warns(RuntimeWarning, match=r"reached max_iter=\d "):
        values = [gromov_wasserstein(x, y, metric=metric, max_iter=k).item() for k in range(1, 9)]
    assert values == sorted(values, reverse=True) and values[-1] < values[0]


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "precomputed"])
def test_ragged_lists_and_padding_give_each_problem_its_own_value(rng, metric):
    pairs = [workloads.spirals(rng, n, m) for n, m in ((9, 12), (140, 30), (11, 8), (1, 4))]
    if metric == "precomputed":
        pairs = [(cdist(x, x), cdist(y, y)) for x, y in pairs]
    xs, ys = map(list, zip(*pairs, strict=True))
    a = [rng.random(len(x)) + 0.1 for x in xs]
    values, plans = gromov_wasserstein(xs, ys, a, metric=metric, reduction="none", return_plan=True)
    for x, y, own, value, plan in zip(xs, ys, a, values, plans, strict=True):
        alone = gromov_wasserstein(x, y, own, metric=metric, return_plan=True)
        torch.testing.assert_close((value, plan.to_dense()), (alone[0], alone[1].to_dense()))
    torch.testing.assert_close(
        gromov_wasserstein(xs, ys, a, metric=metric, init=plans), values.mean()
    )
    (junk,) = leaves(
        np.pad(xs[0], ((0, 2), (0, 2 * (metric == "precomputed"))), constant_values=np.nan)
    )
    value = gromov_wasserstein(junk, ys[0], np.append(a[0], [0, 0]), metric=metric)
    torch.testing.assert_close(value, values[0])
    assert torch.autograd.grad(value, junk)[0].isfinite().all()


def test_large_clouds_need_no_matrix(rng):
    x, y = (
        torch.from_numpy(z).float().requires_grad_() for z in workloads.spirals(rng, 6000, 6000)
    )
    gromov_wasserstein(x[:600], y[:600])
    tracemalloc.start()
    (value := gromov_wasserstein(x, y)).backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 and value.dtype == torch.float32 and x.grad.any()


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_the_module_follows_its_minimum_and_starts_cold_on_fresh_samples(rng, metric):
    x, y = workloads.spirals(rng, 250, 250)
    loss = pickle.loads(pickle.dumps(GromovWassersteinLoss(metric=metric)))
    best, backwards = (
        loss(x, y),
        np.eye(250)[np.argsort(np.argsort(-y[:, 2]))].T[np.argsort(np.argsort(np.hypot(*x.T)))],
    )
    worse = loss(x, y, init=backwards, key="other")
    assert worse > 1.01 * best
    torch.testing.assert_close((loss(x, y), loss(x, y, key="other")), (best, worse))
    fresh = workloads.spirals(rng, 250, 250)
    torch.testing.assert_close(loss(*fresh), gromov_wasserstein(*fresh, metric=metric))
    a = 1 + 0.1 * rng.random(250)
    last = loss(*fresh)
    assert loss(*fresh, a).item() == pytest.approx(last.item(), rel=0.1)
    loss.reset()
    torch.testing.assert_close(loss(x, y, key="other"), best)


@pytest.mark.parametrize("autocast", [False, True])
def test_a_cosine_distance_that_rounds_below_zero_is_taken(rng, autocast):
    def cosine(x, y):
        x, y = (z / z.norm(dim=-1, keepdim=True) for z in (x, y))
        return 1 - x @ y.mT

    x = torch.from_numpy(rng.normal(size=(40, 16))).float()
    y = torch.from_numpy(rng.normal(size=(30, 8))).float()
    assert cosine(x, x).min() < 0
    with torch.autocast("cpu", enabled=autocast):
        value = gromov_wasserstein(x, y, metric=cosine)
        A, B = (cosine(z[None], z[None])[0].float() for z in (x, y))
    torch.testing.assert_close(value, gromov_wasserstein(A, B, metric="precomputed"))


def test_a_learned_metric_gets_its_gradient_under_autocast(rng):
    layer = torch.nn.Linear(3, 4)

    def metric(x, y):
        return (layer(x)[:, :, None] - layer(y)[:, None]).square().sum(-1)

    x, y = torch.from_numpy(rng.normal(size=(2, 9, 3))).float()
    with torch.autocast("cpu"):
        value = gromov_wasserstein(x, y, metric=metric)
    assert torch.autograd.grad(value, layer.weight)[0].any()


@pytest.mark.parametrize(
    "sparse",
    [
        scipy.sparse.csr_array,
        lambda A: scipy.sparse.coo_matrix(A > 0),
        lambda A: torch.from_numpy(A).to_sparse(),
    ],
)
def test_a_sparse_adjacency_has_zeros_for_its_missing_entries(rng, sparse):
    A, B, other = (1.0 * (rng.random((n, n)) < 0.3) for n in (9, 7, 5))
    for dense, given in ((A, sparse(A)), ([A, other], [sparse(A), sparse(other)])):
        value = gromov_wasserstein(given, B, metric="precomputed")
        torch.testing.assert_close(value, gromov_wasserstein(dense, B, metric="precomputed"))


def test_the_stored_entries_of_a_sparse_matrix_get_their_gradient(rng):
    (A,) = leaves(rng.random((8, 8)) * (rng.random((8, 8)) < 0.4))
    B = rng.random((6, 6))
    (expected,) = torch.autograd.grad(gromov_wasserstein(A, B, metric="precomputed"), A)
    (found,) = torch.autograd.grad(gromov_wasserstein(A.to_sparse(), B, metric="precomputed"), A)
    torch.testing.assert_close(found.to_dense(), expected * (A > 0))


ONE = np.arange(6.0).reshape(3, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": ONE * np.nan}, "x must be finite"),
        ({"y": [ONE, ONE[:0]]}, r"y is empty.*problem 1 of the batch"),
        ({"a": [1, -1, 1]}, "a has a negative weight"),
        ({"b": [1, 1]}, r"b must have shape \(3,\)"),
        ({"C": np.ones((3, 4))}, r"C must have shape \(3, 3\)"),
        ({"C": np.full((3, 3), np.inf)}, "C must be finite"),
        ({"C": np.ones((2, 3, 3)), "x": np.ones((3, 3, 2))}, "batch sizes must agree"),
        ({"metric": "precomputed"}, "x must hold square matrices"),
        ({"metric": "manhattan"}, "metric must be one of"),
        ({"metric": "cosine", "x": 0 * ONE}, "zero vector"),
        ({"metric": lambda x, y: x}, "the metric must map"),
        ({"metric": lambda x, y: -torch.cdist(x, y)}, "negative distance"),
        ({"alpha": 2}, "alpha must be"),
        *[({"starts": bad}, "starts must be an integer") for bad in (0, -1, 2.0, True, None, "3")],
        ({"x": scipy.sparse.eye(3)}, 'x is sparse.*metric="precomputed"'),
        ({"C": scipy.sparse.eye(3)}, "C is sparse"),
        ({"x": scipy.sparse.eye(3, 4), "metric": "precomputed"}, "x must hold square matrices"),
        ({"x": np.ones((2, 3, 2)), "b": np.ones((3, 3))}, "x has 2, b has 3"),
        ({"x": np.ones((3, 0))}, "no coordinates"),
        ({"x": 1e200 * ONE @ ONE.T, "y": np.eye(2), "metric": "precomputed"}, "overflow"),
        ({"init": np.ones((2, 2))}, "init must have shape"),
        ({"x": 1e100 * ONE}, "overflow"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        gromov_wasserstein(**{"x": ONE, "y": ONE} | options)
