"""The kernel for small problems, and ragged lists."""

import copy

import numpy as np
import pytest
import torch

from benchmarks import stress, workloads
from rbcd_torch import W2Loss, WassersteinLoss, transport_cost, w2_distance
from rbcd_torch.solver import batch

from ..certificate import cost_matrix
from ..references import by_pot

#: Any limit sends a problem down the general path.
GENERAL = {"max_iter": 10**9}


@pytest.fixture
def general_solves(monkeypatch):
    calls, solve_one = [], batch._solve_one
    monkeypatch.setattr(batch, "_solve_one", lambda *given: calls.append(1) or solve_one(*given))
    return calls


def leaves(*arrays):
    return [None if array is None else torch.tensor(array, requires_grad=True) for array in arrays]


def outcome(loss, *arrays):
    tensors = leaves(*arrays)
    value = loss(*tensors)
    given = [tensor for tensor in tensors if tensor is not None]
    return value, torch.autograd.grad(value, given, torch.ones_like(value).cumsum(0))


@pytest.mark.parametrize("seed", range(60))
def test_the_kernel_gives_the_values_and_gradients_of_the_general_path(seed, general_solves):
    rng = np.random.default_rng(seed)
    n, m, d = rng.integers(2, 50), rng.integers(2, 50), rng.choice([1, 2, 3, 20])
    x, y = rng.normal(size=(4, n, d)), rng.normal(size=(4, m if seed % 3 else n, d))
    a, b = (rng.exponential(size=z.shape[:2]) ** 2 if seed % 3 else None for z in (x, y))
    if seed % 3 == 2:
        a[:, : n // 2], y = 0, y[0]
    p = rng.choice([1.5, 2, 3] if d == 1 else [1, 1.5, 2, 3])
    options = {"reduction": "none", "mass": 0.7 if seed % 4 == 0 else None}
    on_points = {"period": rng.choice([None, 2.5]), "power": seed % 5 == 0, **options}
    C = np.stack([cost_matrix(cloud, y.reshape(-1, *y.shape[-2:])[0], p) - 1 for cloud in x])

    def both(**limit):
        on_costs = outcome(lambda *given: transport_cost(*given, **options, **limit), C, a, b)
        return outcome(WassersteinLoss(p, **on_points, **limit), x, y, a, b), on_costs

    fast = both()
    assert general_solves == []
    torch.testing.assert_close(fast, both(**GENERAL), rtol=1e-9, atol=1e-11)
    assert len(general_solves) == 8


@pytest.mark.parametrize("first", range(0, 1200, 200))
def test_the_two_paths_agree_on_degenerate_problems(first):
    for seed in range(first, first + 200):
        problem, C = next(stress.chain(seed))
        if C.size > 120**2:
            continue
        mass = 0.6 if seed % 4 == 0 else None
        weights = [
            np.full(k, 1 / k) if problem[w] is None else problem[w]
            for w, k in zip("ab", C.shape, strict=True)
        ]

        def solve(problem=problem, C=C, mass=mass, **limit):
            a, b = problem["a"], problem["b"]
            if "C" in problem:
                return transport_cost(C, a, b, mass=mass, return_plan=True, **limit)
            options = {name: problem[name] for name in ("p", "period", "metric") if name in problem}
            loss = WassersteinLoss(power=True, mass=mass, **options, **limit)
            return loss(problem["x"], problem["y"], a, b, return_plan=True)

        (value, plan), (expected, _) = solve(), solve(**GENERAL)
        (row, col), moved = plan.indices().numpy(), plan.values().numpy()
        assert abs(value - expected) <= 1e-9 * moved @ np.abs(C[row, col]), seed
        for ends, own in zip((row, col), weights, strict=True):
            excess = np.bincount(ends, moved, len(own)) - own
            assert ((excess if mass else abs(excess)) <= 1e-9 * own).all(), seed


def test_spiky_weights_and_junk_padding_stay_in_the_kernel(rng, general_solves):
    (x, a), (y, b) = workloads.events(rng, 30, 300), workloads.events(rng, 30, 300)
    x[:, 60:], a[:, 60:], y[:, 90:], b[:, 90:] = np.nan, 0, np.inf, 0
    moving = torch.tensor(x, requires_grad=True)
    values = WassersteinLoss(1, reduction="none")(moving, y, a, b)
    values.sum().backward()
    assert general_solves == []
    assert (moving.grad[:, 60:] == 0).all()
    expected = by_pot(
        cost_matrix(x[7, :60], y[7, :90], 1), a[7, :60] / a[7].sum(), b[7, :90] / b[7].sum()
    )
    assert values[7].item() == pytest.approx(expected, rel=1e-9)


def test_one_bad_problem_among_thousands_is_named_or_propagated(rng):
    x, y = torch.randn(2, 3000, 5, 2)
    x[2345, 3, 1] = torch.nan
    with pytest.raises(
        ValueError, match=r"x must be finite, but has NaN at \[3, 1\].*problem 2345"
    ):
        w2_distance(x, y)
    values = w2_distance(x.requires_grad_(), y, reduction="none", nan_policy="propagate")
    values.sum().backward()
    assert values.isnan().nonzero().tolist() == [[2345]]
    assert x.grad.isnan().all(2).all(1).nonzero().tolist() == [[2345]]


def test_threads_change_nothing(rng):
    x, y = torch.randn(2, 600, 32, 2)
    one, two = (w2_distance(x, y, reduction="none", return_plan=True, threads=k) for k in (1, 2))
    torch.testing.assert_close(one, two, rtol=0, atol=0)


@pytest.mark.parametrize("p", [1, 2, 2.5])
@pytest.mark.parametrize("power", [False, True])
def test_the_compiled_gradient_is_the_differentiable_one(rng, p, power):
    x, y = leaves(rng.normal(size=(3, 9, 2)), rng.normal(size=(7, 2)))
    value = WassersteinLoss(p, power, period=(np.inf, 2))(x, y)
    plain = torch.autograd.grad(value, (x, y), retain_graph=True)
    twice = torch.autograd.grad(value, (x, y), create_graph=True)
    (mapped,) = torch.autograd.grad(value, x, torch.ones(2).double(), is_grads_batched=True)
    torch.testing.assert_close(plain, twice)
    torch.testing.assert_close(mapped[1], plain[0])


def ragged(rng, sizes, d=2):
    return leaves(*(rng.normal(size=(n, d)) for n in sizes))


def test_a_ragged_batch_is_its_problems_one_by_one(rng):
    xs, ys = ragged(rng, (5, 300, 1, 40)), ragged(rng, (7, 280, 3, 40))
    a = leaves(rng.random(5), None, [2.0], rng.random(40))
    loss, given = WassersteinLoss(1.5, reduction="none"), [*xs, *ys, a[0], a[3]]
    values, plans = loss(xs, ys, a, return_plan=True)
    alone = [loss(*problem, return_plan=True) for problem in zip(xs, ys, a, strict=True)]
    expected = torch.stack([value for value, _ in alone])
    torch.testing.assert_close(values, expected)
    torch.testing.assert_close([p.to_dense() for p in plans], [p.to_dense() for _, p in alone])
    torch.testing.assert_close(
        *(torch.autograd.grad(v.square().sum(), given) for v in (values, expected))
    )


def test_a_list_may_face_one_shared_cloud_or_a_batch(rng):
    xs, y = ragged(rng, (4, 6)), torch.randn(2, 5, 2).double()
    for target, each in ((y[0], (y[0], y[0])), (y, y), (list(y), y)):
        expected = sum(map(w2_distance, xs, each))
        torch.testing.assert_close(w2_distance(xs, target, reduction="sum"), expected)
        torch.testing.assert_close(w2_distance(target, tuple(xs), reduction="sum"), expected)


def test_ragged_inputs_pass_gradcheck_twice(rng):
    given = [*ragged(rng, (3, 5, 4, 2)), *leaves(rng.random(3), rng.random(5))]

    def loss(*t):
        return w2_distance(t[:2], t[2:4], t[4:], reduction="none")

    assert torch.autograd.gradcheck(loss, given)
    assert torch.autograd.gradgradcheck(loss, given)


def test_a_list_of_cost_matrices_gets_its_plans_as_gradients(rng):
    costs, b = leaves(rng.random((3, 4)), rng.random((6, 2))), [None, [1, 3]]
    total, plans = transport_cost(costs, None, b, reduction="sum", return_plan=True)
    expected = by_pot(costs[0].detach()) + by_pot(
        costs[1].detach().numpy(), None, np.array([0.25, 0.75])
    )
    assert total.item() == pytest.approx(expected)
    torch.testing.assert_close(torch.autograd.grad(total, costs), [p.to_dense() for p in plans])


def test_lists_of_rows_and_of_equal_clouds_mean_what_they_did():
    assert w2_distance([[0, 0], [1, 0]], [torch.ones(2), torch.tensor([0.0, 1])]) == 1
    values, plan = w2_distance(
        [[[0.0]], [[1.0]]], [np.full((1, 1), 3)], reduction="none", return_plan=True
    )
    assert (values.tolist(), plan.shape) == ([3, 2], (2, 1, 1))


def test_each_problem_of_a_list_keeps_its_warm_start(rng, cold_starts):
    loss, xs, ys = W2Loss(), ragged(rng, (300, 9, 400)), ragged(rng, (350, 9, 400))
    for step in range(3):
        loss([x + 1e-3 * step * x.flip(1) for x in xs], ys)
    assert len(cold_starts) == 2


A, B = torch.ones(3, 2), torch.ones(4, 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([], [A]), "x is empty"),
        (([A, B], [A, B, A]), "x has 2 and y has 3.*index 2"),
        (([A, B], torch.ones(3, 4, 2)), "x has 2, y has 3"),
        (([A, B, A[:0]], A), "x is empty.*problem 2"),
        (([A, B[:, :1]], A), r"x\[0\] has 2 and x\[1\] has 1"),
        (([A, B[0]], A), r"x\[1\] must have shape \(n, d\)"),
        (([A, None], A), r"x\[1\] must hold real numbers"),
        (([A[:, 0], B[:, 0]], A), r"give each the shape \(n, 1\)"),
        (([A, B], A, [A[:, 0]]), "1 weight vectors for 2 clouds"),
        (([A, B], A, [A[:, 0], A[:, 0]]), r"a\[1\] must have shape \(4,\)"),
        (([A, B], A, torch.ones(2, 4)), "a must be a list"),
        (([A, B], A, [None, -B[:, 0]]), "negative weight.*problem 1"),
    ],
)
def test_a_bad_list_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        w2_distance(*given)


@pytest.mark.parametrize("twice", [False, True])
@pytest.mark.parametrize("scale", [1e-170, 1e160])
def test_w1_as_a_power_keeps_its_gradient_at_any_scale(scale, twice):
    (x,) = leaves(scale * np.array([[3.0, 4.0]]))
    value = WassersteinLoss(1, power=True)(x, np.zeros((1, 2)))
    assert torch.autograd.grad(value, x, create_graph=twice)[0][0].tolist() == pytest.approx(
        [0.6, 0.8]
    )


def test_the_items_of_a_batch_s_plan_give_their_indices(rng, tmp_path):
    x, y = torch.randn(2, 3, 6, 2)
    _, plan = W2Loss()(x, y, return_plan=True)
    for k in range(3):
        _, alone = W2Loss()(x[k], y[k], return_plan=True)
        for item in (plan[k], list(plan)[k], plan.select(0, k), plan.cpu().double()[k]):
            assert type(item) is torch.Tensor and torch.equal(item.indices(), alone.indices())
    assert repr(plan).startswith("tensor(") and copy.deepcopy(plan)[0].is_coalesced()
    torch.save(plan, tmp_path / "plan.pt")
    assert b"rbcd_torch" not in (tmp_path / "plan.pt").read_bytes()
    torch.testing.assert_close(torch.load(tmp_path / "plan.pt").to_dense(), plan.to_dense())
