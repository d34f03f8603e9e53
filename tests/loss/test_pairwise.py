import socket
import tracemalloc

import numpy as np
import pytest
import torch

from benchmarks import workloads
from rbcd_torch import pairwise_wasserstein
from rbcd_torch.solver import in_kernel

from ..certificate import cost_matrix
from ..references import by_pot


@pytest.mark.parametrize(
    ("p", "power", "period"), [(2, False, None), (1, False, 2.0), (3, True, None)]
)
def test_each_entry_is_pots_distance(rng, p, power, period):
    xs, ys = [rng.normal(size=(n, 2)) for n in (4, 260, 17)], rng.normal(size=(2, 230, 2))
    a = [rng.dirichlet(np.ones(len(x))) for x in xs]
    found = pairwise_wasserstein(xs, ys, a, p=p, power=power, period=period)
    costs = [
        [by_pot(cost_matrix(x, y, p, period), w) for y in ys] for x, w in zip(xs, a, strict=True)
    ]
    np.testing.assert_allclose(found, np.array(costs) ** (1 if power else 1 / p), rtol=1e-9)


def test_within_one_set_each_pair_is_solved_once(rng, capsys):
    x, a = workloads.events(rng, 200, 6)
    within = pairwise_wasserstein(x, a=a, p=1, progress=True)
    assert "19900/19900" in capsys.readouterr().err
    assert (within == within.T).all() and (within.diagonal() == 0).all()
    torch.testing.assert_close(within, pairwise_wasserstein(x, x, a, a, p=1))


def test_gradients_reach_points_and_weights(rng):
    shapes = (3, 2), (5, 2), (4, 2), (3,), (5,), (4,), (2, 4, 2)
    given = [torch.tensor(rng.random(shape), requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(lambda *t: pairwise_wasserstein(t[:3], a=t[3:6]), given[:6])
    assert torch.autograd.gradcheck(
        lambda *t: pairwise_wasserstein(t[:3], t[6], t[3:6], t[5], p=1), given
    )


def test_one_cloud_is_at_distance_zero_from_itself():
    x = torch.tensor([[[0.0], [1], [torch.nan]]], requires_grad=True)
    found = pairwise_wasserstein(x, a=[1, 1, 0])
    found.sum().backward()
    assert (found.tolist(), found.dtype, x.grad.any()) == ([[0]], torch.float32, False)


def test_without_gradients_no_plan_is_kept(rng):
    x, a = workloads.events(rng, 400, 12)
    pairwise_wasserstein(x[:3], a=a[:3])
    tracemalloc.start()
    found = pairwise_wasserstein(x, x + 1, a, a)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < found.numel() * 23 * 8 / 3  # The plans' masses alone would take three times this.


def test_an_interrupt_ends_it_early(rng, monkeypatch, ctrl_c):
    calls, kernel = [], in_kernel.solve_small

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            ctrl_c()
        return kernel(*arguments)

    monkeypatch.setattr(in_kernel, "solve_small", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pairwise_wasserstein(torch.randn(2000, 60, 2))
    assert len(calls) < 30


def test_two_ranks_under_torchrun_share_out_the_pairs(python):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    printed = python(
        *launch, f"--master-port={port}", "tests/loss/shared_pairs.py", GLOO_SOCKET_IFNAME="lo"
    )
    assert printed.count("agrees") == 2


def spoilt(value):
    clouds = torch.ones(2000, 3, 2)
    clouds[1234, 1, 0] = value
    return clouds


A = torch.ones(2, 3, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pairwise_wasserstein([]), "xs is empty"),
        (lambda: pairwise_wasserstein(A, A[:0]), "ys is empty"),
        (lambda: pairwise_wasserstein(A[0]), r"batch \(B, n, d\) or a list"),
        (lambda: pairwise_wasserstein([A[0], A[0, :0]]), r"xs\[1\] is empty"),
        (lambda: pairwise_wasserstein(A, spoilt(np.nan)), r"ys\[1234\] must be finite.*\[1, 0\]"),
        (
            lambda: pairwise_wasserstein(spoilt(1), a=spoilt(-1)[..., 0]),
            r"a\[1234\] has a negative",
        ),
        (lambda: pairwise_wasserstein(A, a=[[1, 1, 1], [0, 0, 0]]), r"a\[1\] sums to zero"),
        (lambda: pairwise_wasserstein(A, a=torch.ones(3, 3)), "3 weight vectors for 2 clouds"),
        (lambda: pairwise_wasserstein(A, b=torch.ones(3)), "ys is not given"),
        (lambda: pairwise_wasserstein(A, A[..., :1]), "xs has 2 and ys has 1"),
        (lambda: pairwise_wasserstein(A, period=[1, 2, 3]), "period has 3 lengths"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
