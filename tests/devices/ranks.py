"""`gather=True` with tensors on a device, in a group of this process alone."""

import contextlib
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist

from rbcd_torch import W2Loss, optimal_pairs, pairwise_wasserstein
from rbcd_torch.loss.ranks.messages import exchange_arrays


@contextlib.contextmanager
def group_of_one(backend):
    dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    try:
        yield
    finally:
        dist.destroy_process_group()


def gathered_calls(t, backend="gloo"):
    with group_of_one(backend):
        return _gathered_calls(t)


def _gathered_calls(t):
    metric = t.metric()
    return [
        W2Loss(gather=True)(t(9, 2), t(7, 2, dtype=torch.bfloat16), t(9)),
        W2Loss(gather=True, metric=metric)(t.clouds(4, 6), t(7, 2)),
        optimal_pairs(t(6, 2), t(8, 2), metric=metric, gather=True),
        pairwise_wasserstein(t.clouds(4, 6), metric=metric, gather=True),
    ]


def check_group_without_cpu(device):
    """A plain `init_process_group()` on a GPU host serves only the GPU, and has no name."""
    own = np.arange(6.0).reshape(3, 2) / 7
    other = np.arange(4.0).reshape(2, 2) / 3

    def broadcast(tensor, source, async_op):
        assert tensor.device.type == device.type
        if source == 1:
            tensor.copy_(torch.from_numpy(other).flatten().view(tensor.dtype).view(tensor.shape))
        return mock.Mock()

    with mock.patch.multiple(
        dist,
        get_backend=lambda: "undefined",
        get_backend_config=lambda: f"{device.type}:nccl",
        get_rank=lambda: 0,
        broadcast=broadcast,
    ):
        found = exchange_arrays(own, [((3, 2), "float64"), ((2, 2), "float64")])
    np.testing.assert_array_equal(np.vstack(found), np.vstack([own, other]))
