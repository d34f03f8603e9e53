"""Differentiable selections and sums, by NumPy's indices."""

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Ints


def sum_by_group(values: Tensor, group: Ints, count: int) -> Tensor:
    """Add up the values of each of `count` groups."""
    return values.new_zeros(count).index_add(0, torch.from_numpy(group), values)


def select_rows(tensor: Tensor, places: Ints) -> Tensor:
    """Give `tensor[places]` in float64, so that the gradients of repeated places add up in that."""
    if tensor.dtype == torch.float64:
        return tensor.index_select(0, torch.from_numpy(places))
    distinct, repeated = map(torch.from_numpy, np.unique(places, return_inverse=True))
    return tensor.index_select(0, distinct).double().index_select(0, repeated)


def change_of(tensor: Tensor) -> Tensor:
    """Give zeros that have the derivatives of `tensor`."""
    return tensor - tensor.detach()
