"""Differentiable selections and sums, by NumPy's indices."""

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Ints
from ..._common.devices import widest_dtype


def sum_by_group(values: Tensor, group: Ints, count: int) -> Tensor:
    """Add up the values of each of `count` groups."""
    return values.new_zeros(count).index_add(0, torch.from_numpy(group), values)


def select_rows(tensor: Tensor, places: Ints) -> Tensor:
    """Give `tensor[places]` in float64, so that the gradients of repeated places add up in that.

    The result is on the CPU. Only the selected rows leave a device, and their gradients return.
    """
    if tensor.dtype == torch.float64 and tensor.is_cpu:
        return tensor.index_select(0, torch.from_numpy(places))
    distinct, repeated = map(torch.from_numpy, np.unique(places, return_inverse=True))
    rows = tensor.index_select(0, distinct.to(tensor.device))
    return rows.cpu().double().index_select(0, repeated)


def select_on_device(tensor: Tensor, places: Ints) -> Tensor:
    """Give `tensor[places]` on the tensor's own device, in the widest dtype that it has."""
    if tensor.is_cpu:
        return select_rows(tensor, places)
    wide = tensor.to(widest_dtype(tensor.device))
    return wide.index_select(0, torch.from_numpy(places).to(tensor.device))


def change_of(tensor: Tensor) -> Tensor:
    """Give zeros that have the derivatives of `tensor`."""
    return tensor - tensor.detach()
