"""Two gloo processes on loopback, for `test_training_stacks.py`."""

import copy

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from rbcd_torch import W2Loss


def check(rank, rendezvous):
    dist.init_process_group("gloo", f"file://{rendezvous}", world_size=2, rank=rank)
    torch.manual_seed(0)
    alone = torch.nn.Linear(2, 3).double()
    shared, loss = DistributedDataParallel(copy.deepcopy(alone)), W2Loss(gather=True)
    z, y = torch.randn(50, 2).double(), torch.randn(40, 2).double()
    ours, target = z.split([13, 37])[rank], y.split([40, 0])[rank]

    for spoilt, message in [
        ((ours * torch.nan, target), "x must be finite"),
        ((ours[None, None], target), r"x must have shape.*on rank 1"),
        ((ours[:, :1], target), "x may differ between ranks only"),
        ((ours, target, torch.ones(37)), "a must be given on every rank"),
    ]:
        with pytest.raises(ValueError, match=message):
            loss(*(spoilt if rank == 1 else (ours, target)))

    values = []
    for model, criterion, noise, goal in ((shared, loss, ours, target), (alone, W2Loss(), z, y)):
        out = model(noise)
        values.append(criterion(out[:, :2], goal, out[:, 2].exp()))
        values[-1].backward()
    torch.testing.assert_close(*values)
    torch.testing.assert_close(shared.module.weight.grad, alone.weight.grad)
    own, whole = torch.func.grad(loss)(ours, target), torch.func.grad(W2Loss())(z, y)
    torch.testing.assert_close(own, 2 * whole.split([13, 37])[rank])

    def curvature(criterion, x, goal, direction):
        x = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(criterion(x, goal), x, create_graph=True)
        return torch.autograd.grad(slope, x, direction)[0]

    direction = torch.ones_like(z)
    direction.split([13, 37])[1 - rank].zero_()
    own = curvature(loss, ours, target, torch.ones_like(ours))
    torch.testing.assert_close(own, 2 * curvature(W2Loss(), z, y, direction).split([13, 37])[rank])
    with pytest.raises(ValueError, match="on rank 1"):
        torch.func.grad(loss)(ours[None, None] if rank == 1 else ours, target)

    for metric in ("cosine", "angular"):
        own = torch.func.grad(W2Loss(gather=True, metric=metric))(ours, target)
        whole = torch.func.grad(W2Loss(metric=metric))(z, y)
        torch.testing.assert_close(own, 2 * whole.split([13, 37])[rank])
    with pytest.raises(ValueError, match="zero vector.*on rank 1"):
        W2Loss(gather=True, metric="cosine")(ours * (1 - rank), target)

    def learned(scale, x, goal, gather):
        return W2Loss(gather=gather, metric=lambda x, y: torch.cdist(x * scale, y * scale))(x, goal)

    slopes, scale = torch.func.grad(learned, (0, 1)), torch.tensor([0.5, 2.0]).double()
    own, whole = slopes(scale, ours, target, True), slopes(scale, z, y, False)
    torch.testing.assert_close(own, (whole[0], 2 * whole[1].split([13, 37])[rank]))

    def priced(price, x, prices, goal, gather):
        return W2Loss(gather=gather)(x, goal, unmatched=(prices, price))

    slopes, prices = torch.func.grad(priced, (0, 1, 2)), torch.rand(50).double()
    own = slopes(scale[0], ours, prices.split([13, 37])[rank], target, True)
    whole = slopes(scale[0], z, prices, y, False)
    torch.testing.assert_close(own, (whole[0], *(2 * g.split([13, 37])[rank] for g in whole[1:])))
    torch.testing.assert_close(
        W2Loss(gather=True, unbalanced=1)(ours, target), W2Loss(unbalanced=1)(z, y)
    )
    print(f"rank {rank} agrees")
    dist.destroy_process_group()
