import copy
import gc
import pickle
import tracemalloc
import weakref

import pytest
import torch

from rbcd_torch import TransportLoss, W2Loss, transport_cost
from rbcd_torch.solver.starts import warm

from ..certificate import cost_matrix
from ..references import by_pot


def clouds(n=400, m=400):
    return torch.randn(n, 2).double().requires_grad_(), torch.rand(m, 2).double()


def test_warm_values_are_exact_whatever_changes(rng):
    loss, (x, y), a = W2Loss(squared=True), clouds(), torch.rand(400).double()
    problems = [(x + 0.01 * torch.randn(400, 2), y, None) for _ in range(3)]
    problems += [(x.flip(0), y.flip(0), None), (*clouds(), None), (*clouds(300, 500), None)]
    problems += [
        (x, y, a),
        (x, y, a + 0.001),
        (x, y, a * (a > 0.5)),
        (0 * x, y, None),
        (x, y, None),
    ]
    for x, y, a in problems:
        expected = by_pot(cost_matrix(x.detach(), y), None if a is None else (a / a.sum()).numpy())
        assert loss(x, y, a).item() == pytest.approx(expected, rel=1e-12)


def test_moved_and_reweighed_samples_start_warm_and_reshuffled_ones_cold(rng, cold_starts):
    (x, y), a, loss = clouds(), torch.rand(400), W2Loss()
    for moved in (x, x + 1e-3 * torch.randn(400, 2), x.flip(0)):
        loss(moved, y)
    for weights in (a, a + 1e-4):
        loss(x, y, weights, key="weighted")
    assert len(cold_starts) == 3


def test_a_stale_pool_is_renewed_and_the_value_stays_exact(rng, cold_starts, monkeypatch):
    renewals, find = [], warm._best_arcs
    monkeypatch.setattr(warm, "_best_arcs", lambda *given: renewals.append(1) or find(*given))
    loss, (x, y) = W2Loss(squared=True), clouds(800, 800)
    for k in range(4):
        moved = x.detach() + 0.02 * k * torch.sin(3 * x.detach().flip(1))
        assert loss(moved, y).item() == pytest.approx(by_pot(cost_matrix(moved, y)), rel=1e-12)
    assert renewals and len(cold_starts) == 1


@pytest.mark.parametrize("options", [{}, {"mass": 0.7}, {"unmatched": 0.4}, {"unbalanced": 1.0}])
@pytest.mark.parametrize("m", [300, 340])
def test_the_matrix_module_is_transport_cost_with_warm_starts(rng, cold_starts, options, m):
    loss, (x, y) = pickle.loads(pickle.dumps(TransportLoss(**options))), clouds(300, m)
    matrices = [torch.cdist(x + 1e-3 * k * x.flip(1), y).square() for k in range(3)]
    values = [loss(C, key="kept") for C in matrices]
    assert len(cold_starts) == 1
    for C, value in zip(matrices, values, strict=True):
        expected = transport_cost(C, **options)
        torch.testing.assert_close(value, expected, rtol=1e-12, atol=0)
        torch.testing.assert_close(*(torch.autograd.grad(v, C) for v in (value, expected)))
    loss.reduction = "none"
    assert loss(torch.stack(matrices)).shape == (3,) and "reduction='none'" in repr(loss)


def test_keys_and_validation_leave_a_warm_start_alone(rng, cold_starts):
    loss, first, second = W2Loss(), clouds(), clouds()
    for _ in range(3):
        loss(*first)
        loss(*second, key=torch.tensor(1))
    with torch.no_grad():
        loss(*clouds())
    loss(*first)
    assert len(cold_starts) == 3
    loss.reset()
    loss(*first)
    assert len(cold_starts) == 4


def test_copies_and_pickles_work_and_carry_no_warm_state(rng):
    loss, (x, y) = W2Loss(squared=True, period=3.0), clouds()
    blank = pickle.dumps(loss)
    value = loss(x, y)
    assert pickle.dumps(loss) == blank
    assert loss.state_dict() == {}
    assert copy.deepcopy(loss)(x, y) == pickle.loads(blank)(x, y) == value


def test_warm_state_holds_no_tensor(rng):
    loss, (x, y) = W2Loss(), clouds()
    moved = x + 1
    loss(moved, y)
    alive = weakref.ref(moved)
    del moved
    assert alive() is None


def test_memory_is_bounded_over_many_steps_and_keys(rng):
    loss, (x, y) = W2Loss(), clouds(210, 200)

    def held_after(keys):
        for key in keys:
            loss(x + 0.01 * torch.randn(210, 2), y, key=key).backward()
            loss(x + 0.01 * torch.randn(210, 2), y).backward()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    loss(x, y), loss(x, y)
    tracemalloc.start()
    early, late = held_after(range(100)), held_after(range(100, 300))
    tracemalloc.stop()
    assert late < 1.2 * early
