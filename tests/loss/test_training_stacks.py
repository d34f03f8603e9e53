"""The loss among torch's transforms, threads and processes."""

import os
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from rbcd_torch import W2Loss, solve_sample, w2_distance
from rbcd_torch._common import budget
from rbcd_torch.solver.costs import products
from rbcd_torch.solver.kernels import simplex
from rbcd_torch.solver.starts import auction

from ..certificate import cost_matrix
from ..references import by_pot


def exact(x, y):
    return pytest.approx(by_pot(cost_matrix(x.detach(), y)) ** 0.5, rel=1e-6)


def test_functional_gradients_equal_autograds(rng):
    x, y, a = torch.randn(20, 2), torch.randn(30, 2), torch.rand(20)
    found = torch.func.grad(lambda x, a: W2Loss()(x, y, a), (0, 1))(x, a)
    x, a = x.requires_grad_(), a.requires_grad_()
    torch.testing.assert_close(found, torch.autograd.grad(W2Loss()(x, y, a), (x, a)))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_training_goes_on_after_a_call_without_gradients(rng, mode):
    loss, x, y = W2Loss(), torch.randn(20, 2, requires_grad=True), torch.randn(30, 2)
    with mode():
        assert loss(x * 1, y).item() == exact(x, y)
    loss(x, y).backward()
    torch.testing.assert_close(x.grad, torch.func.grad(w2_distance)(x, y))


def test_a_compiled_training_step_equals_the_eager_one(rng):
    layer, loss = torch.nn.Linear(2, 2), W2Loss()

    def step(z, y):
        return 2 * loss(layer(z).tanh(), y)

    compiled = torch.compile(step, backend="aot_eager")
    for _ in range(3):
        z, y = torch.randn(2, 50, 2)
        gradients = [torch.autograd.grad(f(z, y), layer.weight) for f in (compiled, step)]
        torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_step_may_call_backward_and_the_solver(rng, backend):
    if backend == "inductor" and not shutil.which(os.environ.get("CXX", "g++")):
        pytest.skip("torch.compile's default backend needs a C++ compiler")
    loss, y = W2Loss(), torch.randn(30, 2)

    def step(x, logits):
        loss(2 * x, y, logits.softmax(0)).backward()
        return x.grad, logits.grad, solve_sample(x.detach().numpy(), y.numpy()).value

    compiled = torch.compile(step, backend=backend)
    for _ in range(2):
        inputs = torch.randn(20, 2), torch.randn(20)
        found = [f(*(t.clone().requires_grad_() for t in inputs)) for f in (compiled, step)]
        torch.testing.assert_close(*found)


def test_several_forward_calls_share_one_backward(rng):
    loss, x, targets = W2Loss(), torch.randn(40, 2, requires_grad=True), torch.randn(3, 40, 2)
    sum(loss(x, y) for y in targets).backward()
    torch.testing.assert_close(x.grad, sum(torch.func.grad(w2_distance)(x, y) for y in targets))


def test_it_repeats_bit_for_bit_and_leaves_global_random_state_alone(rng):
    x, y = torch.randint(9, (2, 3, 500, 2)).double()

    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002

    def gradient(threads):
        return torch.func.grad(lambda x: W2Loss(init="product", threads=threads)(x, y[:, :90]))(x)

    before = states()
    assert torch.equal(gradient(1), gradient(2))
    assert states() == before


def test_it_uses_no_more_threads_than_torch_does(rng, monkeypatch):
    submitted, submit = [], budget._workers.submit
    monkeypatch.setattr(budget._workers, "submit", lambda *job: submitted.append(1) or submit(*job))
    x, y, before = torch.randn(4, 1500, 2), torch.randn(1500, 2), torch.get_num_threads()
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            w2_distance(x, y)
            assert len(submitted) == threads - 1
    finally:
        torch.set_num_threads(before)


def test_threads_can_share_one_loss(rng):
    loss, y, base = W2Loss(), torch.randn(300, 2), torch.randn(300, 2)
    clouds = [base + 0.02 * torch.randn(300, 2) for _ in range(24)]
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda x: loss(x, y).item(), clouds))
    assert values == [exact(x, y) for x in clouds]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_it_works_in_forked_loader_workers(rng):
    loss, pairs = W2Loss(threads=2), list(torch.randn(4, 2, 1100, 2))
    expected = [loss(*pair).item() for pair in pairs]
    loader = torch.utils.data.DataLoader(
        pairs,
        None,
        num_workers=2,
        collate_fn=lambda pair: loss(*pair),
        multiprocessing_context="fork",
    )
    assert [value.item() for value in loader] == expected


@pytest.mark.parametrize(
    ("module", "kernel", "shape", "weighted"),
    [
        (auction, "bid_on_arcs", (1, 50_000, 2), False),
        (auction, "bid_on_arcs", (2, 50_000, 2), False),
        (simplex, "pivot", (1, 50_000, 2), True),
        (products, "products", (1, 20_000, 200), False),
    ],
)
def test_an_interrupt_ends_a_long_solve_and_the_loss_still_works(
    rng, monkeypatch, ctrl_c, module, kernel, shape, weighted
):
    loss, (x, y) = W2Loss(threads=2), torch.randn(2, *shape)
    calls, compiled = [], getattr(module, kernel)

    def interrupted(*arguments):
        calls.append(kernel)
        if len(calls) == 12:
            ctrl_c()
        return compiled(*arguments)

    monkeypatch.setattr(module, kernel, interrupted)
    with pytest.raises(KeyboardInterrupt):
        loss(x, y, torch.rand(shape[1]) if weighted else None)
    assert len(calls) < 30  # A whole solve makes over 100.
    x, y = x[0, :300, :2], y[0, :300, :2]
    assert loss(x, y).item() == exact(x, y)


def test_two_processes_give_the_loss_and_gradients_of_the_joined_batch(python, tmp_path):
    printed = python(
        "-m",
        "tests.ranks",
        "tests.loss.two_ranks",
        2,
        tmp_path / "rendezvous",
        GLOO_SOCKET_IFNAME="lo",
    )
    assert printed.count("agrees") == 2


def test_three_ranks_join_uneven_shards_and_share_any_error(python, tmp_path):
    printed = python(
        "-m",
        "tests.ranks",
        "tests.loss.three_ranks",
        3,
        tmp_path / "meeting",
        GLOO_SOCKET_IFNAME="lo",
    )
    assert printed.count("agrees") == 3


OUTLIVING = """
import threading, torch
from rbcd_torch import w2_distance

def late():
    threading.main_thread().join()
    x = torch.randn(4, 600, 2)
    print(round(w2_distance(x, x + 1, squared=True, threads=2).item(), 3))

threading.Thread(target=late).start()
"""


def test_it_works_in_a_thread_that_outlives_the_main_one(python):
    assert python("-c", OUTLIVING).split()[0] == "2.0"
