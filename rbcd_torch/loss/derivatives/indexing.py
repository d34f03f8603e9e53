"""Differentiable selections and sums, by NumPy's indices."""

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Ints
from ..._common.devices import widest_dtype
from ...solver.batch_result import BatchResult
from ..reading.inputs import Pattern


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


def cost_entries(result: BatchResult, pattern: Pattern | None) -> Ints:
    """Give the place of each arc among all given costs, or among the stored ones."""
    spans = result.spans
    problem = result.arc_problem
    row, col, _ = result.plan
    keys: Ints = np.asarray(spans.x.take(problem) + spans.m.take(problem) * row + col, np.int64)
    if pattern is None:
        return keys
    # A failed problem's arcs need not be stored. Their NaN goes to entries of its own that are,
    # or to the spare value after the last.
    first = np.searchsorted(pattern.keys, spans.x)[problem]
    stop = np.searchsorted(pattern.keys, spans.x + spans.n * spans.m)[problem]
    nearest = np.minimum(np.searchsorted(pattern.keys, keys), stop - 1)
    return np.where(first < stop, nearest, len(pattern.keys))
