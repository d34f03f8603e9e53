"""Three gloo processes on loopback with uneven shards, for `test_training_stacks.py`."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy.optimize import linear_sum_assignment

from benchmarks import workloads
from rbcd_torch import W2Loss, WassersteinLoss, optimal_pairs
from rbcd_torch.loss import pairing

N, RANKS = 450, 3
#: The rows of x and of y on each rank. Rank 0 chooses the pairs, even where it holds nothing.
SPLITS = [([150] * 3, [150] * 3), ([0, 350, 100], [250, 0, 200]), ([449, 1, 0], [0, 0, 450])]


def derivatives(loss, x, y, a, wanted):
    """Give the value, and the gradients in the `wanted` inputs without a graph and with one."""
    given = [
        t if t is None else t.clone().requires_grad_(k in wanted) for k, t in enumerate((x, y, a))
    ]
    value, leaves = loss(*given), [given[k] for k in wanted]
    return (
        value,
        torch.autograd.grad(value, leaves, retain_graph=True),
        torch.autograd.grad(value, leaves, create_graph=True),
    )


def check(rank, rendezvous):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{rendezvous}", world_size=RANKS, rank=rank)
    rng = np.random.default_rng(0)
    x, y = (torch.from_numpy(z).double() for z in workloads.noise_to_patches(rng, N, side=12))
    y += 1e-3 * torch.from_numpy(rng.normal(size=y.shape))  # A repeated patch would make a tie.
    a = torch.from_numpy(rng.random(N) + 0.1)

    cases = [({}, None, [0]), ({"p": 1}, None, [0, 1]), ({"mass": 0.8}, a, [0, 2])]
    for (rows, cols), (options, weights, wanted) in zip(SPLITS, cases, strict=True):
        splits, own = (rows, cols, rows), (x.split(rows)[rank], y.split(cols)[rank])
        own_weights = None if weights is None else weights.split(rows)[rank]
        found = derivatives(WassersteinLoss(gather=True, **options), *own, own_weights, wanted)
        value, whole, _ = derivatives(WassersteinLoss(**options), x, y, weights, wanted)
        expected = tuple(
            RANKS * g.split(splits[k])[rank] for k, g in zip(wanted, whole, strict=True)
        )
        torch.testing.assert_close(found, (value, expected, expected))

        # Images, images in unequal numbers, and points in the plane.
        for items, keep in (((3, 12, 12), N), ((432,), N - 100), ((2,), N)):
            sides = [z[:, : np.prod(items)].reshape(-1, *items).float() for z in (x, y)]
            shards = sides[0].split(rows)[rank], sides[1].split(cols)[rank]
            shards = shards[0], shards[1][: max(keep - sum(cols[:rank]), 0)]
            C = torch.cdist(sides[0].flatten(1).double(), sides[1][:keep].flatten(1).double())
            C, everyone = C.square().numpy(), [None] * RANKS
            i, j = (side.tolist() for side in optimal_pairs(*shards, gather=True))
            dist.all_gather_object(everyone, (i, j))
            assert everyone == [(i, j)] * RANKS and len(set(i)) == len(set(j)) == keep
            assert C[i, j].sum() == pytest.approx(C[linear_sum_assignment(C)].sum(), rel=1e-12)

    labels = torch.arange(N) ** 2 % 7
    shards = [side.chunk(RANKS)[rank] for side in (x, y, labels)]
    j = optimal_pairs(*shards[:2], labels=shards[2], gather=True)[1]
    assert torch.equal(j, optimal_pairs(x, y, labels=labels)[1])
    with pytest.raises(ValueError, match="on every rank or on none"):
        optimal_pairs(*shards[:2], labels=shards[2] if rank else None, gather=True)

    own, loss = (x.chunk(RANKS)[rank], y.chunk(RANKS)[rank]), W2Loss(gather=True)
    whole = torch.func.grad(W2Loss())(x, y).chunk(RANKS)[rank]
    torch.testing.assert_close(torch.func.grad(lambda x: loss(x, own[1]))(own[0]), RANKS * whole)
    with pytest.raises(ValueError, match="x must be finite"):
        loss(own[0] * (np.nan if rank == 2 else 1), own[1])
    with pytest.raises(ValueError, match="p must be.*on rank 1"):
        optimal_pairs(*own, p=0 if rank == 1 else 2, gather=True)
    failing = patch.object(pairing, "pair_points", side_effect=MemoryError)
    with failing, pytest.raises(ValueError, match="MemoryError.*on rank 0"):
        optimal_pairs(*own, gather=True)
    torch.testing.assert_close(loss(*own), W2Loss()(x, y))
    print(f"rank {rank} agrees")
    dist.destroy_process_group()
