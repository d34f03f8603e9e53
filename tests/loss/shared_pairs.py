"""One rank under torchrun, for `test_pairwise.py`."""

import pytest
import torch
import torch.distributed as dist

from rbcd_torch import W2Loss, pairwise_wasserstein
from rbcd_torch.loss import all_pairs

dist.init_process_group("gloo")
rank, solved, solve = dist.get_rank(), [], all_pairs.solve_and_measure
all_pairs.solve_and_measure = lambda batch, *rest, **named: (
    solved.append(batch.spans.size) or solve(batch, *rest, **named)
)
torch.manual_seed(0)
xs = [torch.randn(n, 2).double().requires_grad_() for n in (5, 9, 3, 7, 8, 6)]
a = [torch.rand(len(x)).double().requires_grad_() for x in xs]

for ys, count in ((None, 15), (torch.randn(3, 4, 2).double(), 18)):
    for training in (False, True):
        with torch.set_grad_enabled(training):
            shared, alone = (pairwise_wasserstein(xs, ys, a, gather=g) for g in (True, False))
        assert solved[-2:] == [(count + 1 - rank) // 2, count]
        torch.testing.assert_close(shared, alone, rtol=0, atol=0)
    torch.testing.assert_close(
        *(torch.autograd.grad(m.square().sum(), xs + a) for m in (shared, alone))
    )
assert pairwise_wasserstein(xs[:2], gather=True)[0, 1] == pairwise_wasserstein(xs[:2])[0, 1]

with pytest.raises(ValueError, match="the same clouds"):
    pairwise_wasserstein([x + rank for x in xs], gather=True)
with pytest.raises(ValueError, match=r"xs\[0\] must be finite.*on rank 1"):
    pairwise_wasserstein([x / (1 - rank) for x in xs], gather=True)

# The losses join ragged lists cloud by cloud, even if one rank's happen to be of one size.
own = [x[2:] if rank else x[:2] for x in xs]
joined = W2Loss(reduction="none", gather=True)(own, xs[0][:0] if rank else xs[0] + 1)
torch.testing.assert_close(joined, W2Loss(reduction="none")(xs, xs[0] + 1))
print(f"rank {rank} agrees")
dist.destroy_process_group()
