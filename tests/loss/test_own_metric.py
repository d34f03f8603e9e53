"""A user's function as the metric."""

import copy
import functools

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.utils.checkpoint import checkpoint

from rbcd_torch import (
    GromovWassersteinLoss,
    W2Loss,
    WassersteinLoss,
    optimal_pairs,
    pairwise_wasserstein,
    transport_cost,
    w2_distance,
)

from ..references import by_highs, by_pot


def uphill(x, y):
    """It is not symmetric, and its root has no slope at zero."""
    moves = y[:, None] - x[:, :, None]
    return moves.square().sum(-1).sqrt() + moves[..., 0].relu()


def same_class(x, y):
    return torch.cdist(x[..., 1:], y[..., 1:]).where(x[..., :1] == y[..., 0][:, None], torch.inf)


class Learned(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encode = torch.nn.Linear(2, 3, bias=False).double()

    def forward(self, x, y):
        return uphill(self.encode(x), self.encode(y))


def clouds(n, m):
    return torch.randn(n, 2).double().requires_grad_(), torch.rand(m, 2).double()


@pytest.mark.parametrize("memory", [0.125, 1e-5, 0])
@pytest.mark.parametrize(("n", "m"), [(6, 9), (400, 400), (280, 390)])
@pytest.mark.parametrize("options", [{"p": 1}, {"p": 2, "mass": 0.6}, {"p": 2}])
def test_value_and_gradients_are_those_of_the_whole_matrix(rng, memory, n, m, options):
    (x, y), metric = clouds(n, m), Learned()
    a = None if n == m else (torch.rand(n).double() + 0.1).requires_grad_()
    leaves = [x, metric.encode.weight] + [a] * (n != m)
    found = WassersteinLoss(metric=metric, table_memory=memory, **options)(x, y, a)
    C = metric(x[None], y[None])[0] ** options["p"]
    expected = transport_cost(C, a, mass=options.get("mass")) ** (1 / options["p"])
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(value, leaves) for value in (found, expected)))


def test_only_the_arcs_get_a_graph_and_blocks_stay_small(rng):
    (x, y), seen = clouds(1500, 1500), {True: [], False: []}

    def metric(x, y):
        seen[torch.is_grad_enabled()].append(len(x) * x.shape[1] * y.shape[1])
        return torch.cdist(x, y)

    found = W2Loss(metric=metric, table_memory=1e-5)(x, y)
    torch.testing.assert_close(found, W2Loss()(x, y))
    assert seen[True] == [1500] and max(seen[False]) <= 1 << 18


def test_second_derivatives_and_transforms_reach_the_parameters(rng):
    (x, y), a = clouds(5, 4), (torch.rand(5).double() + 0.2).requires_grad_()

    def loss(x, a, scale):
        return w2_distance(x, y, a, metric=lambda x, y: uphill(x * scale, y * scale))

    given = x, a, torch.tensor([0.7, 1.4]).double().requires_grad_()
    assert torch.autograd.gradgradcheck(loss, given)
    expected = torch.autograd.grad(loss(*given), given)
    for transform in (torch.func.grad, torch.func.jacfwd):
        torch.testing.assert_close(transform(loss, (0, 1, 2))(*given), expected)


def test_a_module_is_trained_saved_and_warm(rng, cold_starts):
    loss, (x, y) = W2Loss(True, metric=Learned()), clouds(300, 280)
    optimiser, x = torch.optim.SGD(loss.parameters(), 1e-5), x.detach()
    for _ in range(3):
        optimiser.zero_grad()
        (value := loss(x, y)).backward()
        C = loss.metric(x[None], y[None])[0].detach().square().numpy()
        assert value.item() == pytest.approx(by_pot(C), rel=1e-11)
        optimiser.step()
    assert len(cold_starts) == 1 and list(loss.state_dict()) == ["metric.encode.weight"]
    twin = copy.deepcopy(loss)
    assert twin(x, y) == loss(x, y) and twin.metric is not loss.metric
    assert next(twin.parameters()) is twin.metric.encode.weight
    loss.metric = "euclidean"
    assert not list(loss.parameters())


def test_batches_lists_and_all_pairs_need_no_symmetry(rng):
    xs = [torch.randn(n, 2).double() for n in (4, 9, 4, 300)]
    expected = torch.tensor(
        [[by_pot(uphill(x[None], y[None])[0].numpy()) for y in xs] for x in xs], dtype=torch.float64
    )
    torch.testing.assert_close(pairwise_wasserstein(xs, p=1, metric=uphill), expected)
    with torch.no_grad():
        torch.testing.assert_close(pairwise_wasserstein(xs, p=1, metric=uphill), expected)
    found = WassersteinLoss(1, reduction="none", metric=uphill)(xs, xs[3])
    torch.testing.assert_close(found, expected[:, 3])


def test_all_pairs_call_a_network_in_its_own_dtype(rng):
    metric, xs = Learned().float(), [torch.randn(5, 2), torch.randn(7, 2)]
    values = pairwise_wasserstein(xs, metric=metric)[0, 1], w2_distance(*xs, metric=metric)
    torch.testing.assert_close(*(torch.autograd.grad(v, metric.encode.weight) for v in values))


def test_equal_clouds_are_at_zero_with_no_gradient(rng):
    x = torch.randn(50, 2, requires_grad=True)
    for metric in (torch.cdist, uphill):
        (value := w2_distance(x, x.detach().flip(0), metric=metric)).backward()
        assert value == 0 and not x.grad.any()


@pytest.mark.parametrize(("n", "memory"), [(12, 0.125), (270, 0.125), (270, 0)])
def test_infinity_forbids_a_pair(rng, n, memory):
    x, y = (torch.cat([torch.arange(n)[:, None] % 3, side], 1).detach() for side in clouds(n, n))
    C = same_class(x[None], y[None])[0].square().numpy()
    found = w2_distance(x, y, squared=True, metric=same_class, table_memory=memory)
    assert found.item() == pytest.approx(by_highs(C), rel=1e-8)
    i, j = optimal_pairs(x, y, metric=same_class)
    assert C[i, j].sum() == pytest.approx(C[scipy.optimize.linear_sum_assignment(C)].sum())
    y[0, 0] = 1
    with pytest.raises(ValueError, match="no plan of finite cost"):
        w2_distance(x, y, metric=same_class, table_memory=memory)
    with pytest.raises(ValueError, match="the metric is infeasible"):
        optimal_pairs(x, y, metric=same_class)


@pytest.mark.parametrize(("n", "memory"), [(5, 0.125), (300, 0.125), (300, 0)])
def test_bad_distances_are_named_unless_they_are_padding(rng, n, memory):
    x, y = (side.detach() for side in clouds(n, n))
    loss = W2Loss(metric=uphill, table_memory=memory)
    cases = {
        r"must map \(B, n, d\).*gives torch.float64 of shape": lambda x, y: uphill(x, y)[0],
        "must map.*gives ndarray": lambda x, y: uphill(x, y).numpy(),
        "negative distance -.* between x": lambda x, y: uphill(x, y) - 1,
        "gives NaN between x": lambda x, y: (uphill(x, y) - 1).sqrt(),
        "overflow": lambda x, y: 1e200 * uphill(x, y),
        "underflow": lambda x, y: 1e-200 * uphill(x, y),
    }
    for message, metric in cases.items():
        with pytest.raises(ValueError, match=message):
            W2Loss(metric=metric, table_memory=memory)(x, y)
    expected, x[0], a = loss(x[1:], y), np.nan, torch.ones(n).index_fill(0, torch.tensor(0), 0)
    (found := loss(x, y, a.requires_grad_())).backward()
    assert found.item() == pytest.approx(expected.item()) and a.grad[0] == 0
    loss.nan_policy = "propagate"
    loss(x, y.requires_grad_()).backward()
    assert y.grad.isnan().all()


def test_a_random_metric_is_refused(rng):
    def noisy(x, y):
        return torch.nn.functional.dropout(uphill(x, y), 0.5)

    for memory in (0.125, 0):
        with pytest.raises(ValueError, match="different distances"):
            w2_distance(*clouds(300, 290), metric=noisy, table_memory=memory)


def test_a_metric_that_mixes_points_is_refused(rng):
    def centred(x, y):
        return torch.cdist(x - x.mean(1, keepdim=True), y)

    with pytest.raises(ValueError, match="different distances.*mixes points"):
        optimal_pairs(*clouds(60, 60), metric=centred)


def in_float32(x, y):
    """Like a network, it refuses float64."""
    return torch.cdist(x @ torch.eye(2), y @ torch.eye(2))


def paired(x, y, metric):
    i, j = optimal_pairs(x, y, metric=metric)
    return (x[i] - y[j]).square().sum(1).mean().sqrt()


FAR_CALLS = {
    "loss": lambda x, y, metric: W2Loss(metric=metric)(x, y),
    "no table": lambda x, y, metric: W2Loss(metric=metric, table_memory=0)(x, y),
    "penalty": lambda x, y, metric: W2Loss(metric=metric, unmatched=1.0)(x, y),
    "list": lambda x, y, metric: W2Loss(metric=metric)([x - x[0], x[:40]], [y - x[0], y[:40]]),
    "debias": lambda x, y, metric: W2Loss(metric=metric, debias=True)(x, y),
    "all pairs": lambda x, y, metric: pairwise_wasserstein([x], [y], metric=metric).sum(),
    "pairs": paired,
}


@pytest.mark.parametrize("call", FAR_CALLS)
@pytest.mark.parametrize(
    ("metric", "offset", "dtype"),
    [
        (torch.cdist, 1000, torch.float32),
        (torch.cdist, 1e8, torch.float64),
        (in_float32, 1000, torch.float32),
    ],
)
def test_cdist_far_from_the_origin_gives_the_euclidean_loss(rng, call, metric, offset, dtype):
    x, y = torch.rand(2, 310, 2, dtype=dtype) + offset
    x.requires_grad_()
    values = [FAR_CALLS[call](x, y, each) for each in (metric, "euclidean")]
    torch.testing.assert_close(*values, rtol=1e-5, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(value, x) for value in values))


def test_a_formula_that_cancels_in_float32_is_right_in_float64(rng):
    def expanded(x, y):
        return x.square().sum(-1)[..., None] + y.square().sum(-1)[:, None] - 2 * x @ y.mT

    x, y = torch.rand(2, 200, 2) + 1000
    expected = by_pot(torch.cdist(x.double() - 1000, y.double() - 1000).square().numpy())
    assert WassersteinLoss(1, metric=expanded)(x, y).item() == pytest.approx(expected, rel=1e-5)


def test_a_network_between_clouds_that_nearly_coincide_is_not_refused(rng):
    encode = torch.nn.Sequential(torch.nn.Linear(5, 64), torch.nn.Tanh(), torch.nn.Linear(64, 8))
    x = torch.randn(200, 5)
    y = x + 1e-6 * torch.randn(200, 5)
    value = W2Loss(metric=lambda x, y: torch.cdist(encode(x), encode(y)))(x, y)
    assert value.item() == pytest.approx((encode(x) - encode(y)).norm().item() / 200**0.5, rel=0.2)


@pytest.mark.parametrize("n", [300, 290])
@pytest.mark.parametrize("make", [W2Loss, GromovWassersteinLoss])
def test_a_checkpoint_keeps_the_plans_of_two_calls_with_repeated_targets(rng, make, n):
    x = torch.randn(2, 300, 2, dtype=torch.float64, requires_grad=True)
    y = torch.randn(60, 2, dtype=torch.float64)[torch.randint(60, (n,))]

    def gradient(run):
        loss = make(metric=torch.cdist)
        moved = x[0] + 1e-2 * x[1]
        return torch.autograd.grad(run(loss, x[0], y) + run(loss, moved, y), x)

    checkpointed = gradient(functools.partial(checkpoint, use_reentrant=False))
    torch.testing.assert_close(checkpointed, gradient(lambda loss, x, y: loss(x, y)))


def test_dropout_is_refused_in_many_dimensions_too(rng):
    dropout = torch.nn.Dropout(0.1)
    loss = W2Loss(metric=lambda x, y: torch.cdist(dropout(x), dropout(y)))
    for n in (8, 40) * 10:
        with pytest.raises(ValueError, match="dropout"):
            loss(torch.randn(n, 512), torch.randn(n, 512))


def test_calls_without_a_graph_leave_autocast_s_cache_alone(rng):
    """On torch 2.9, a weight whose cast was cached under `no_grad` gets no gradient."""
    encode, seen = torch.nn.Linear(2, 3), set()

    def metric(x, y):
        seen.add((torch.is_grad_enabled(), torch.is_autocast_cache_enabled()))
        return (encode(x)[:, :, None] - encode(y)[:, None]).float().norm(dim=-1)

    with torch.autocast("cpu"):
        W2Loss(metric=metric)(torch.randn(30, 2), torch.randn(30, 2)).backward()
    assert seen == {(False, False), (True, True)} and encode.weight.grad.any()
