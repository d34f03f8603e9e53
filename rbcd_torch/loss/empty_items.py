"""`skip_empty`: leaving out the problems of a batch in which a side has no mass."""

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, Ints
from ..solver.spans import Spans
from .reading.inputs import Inputs

#: An error about a side without mass ends with this.
ADVICE = "To give such an item the loss 0, pass skip_empty=True."


def problems_with_mass(spans: Spans, a: Floats | None, b: Floats | None) -> Ints:
    """List the problems with mass on both sides. A bad weight counts, and so gets its error."""
    has_mass = (spans.n > 0) & (spans.m > 0)
    for weights, first, count in ((a, spans.a, spans.n), (b, spans.b, spans.m)):
        if weights is not None:
            weighed_so_far = np.append(0, np.cumsum(weights != 0))
            has_mass &= weighed_so_far[first + count] > weighed_so_far[first]
    return np.flatnonzero(has_mass).astype(np.int64)


def zero_loss(inputs: Inputs) -> Tensor:
    """Give a zero on the CPU whose gradient in every input is zero, even in one that is NaN."""
    given = [tensor for tensor in inputs.tensors if tensor is not None]
    return torch.stack([tensor.flatten()[:0].sum().cpu().double() for tensor in given]).sum()


def among_zeros(losses: Tensor, solved: Ints, count: int) -> Tensor:
    """Put the losses of the `solved` problems at their places in a batch of `count`."""
    places = torch.from_numpy(solved).to(losses.device)
    return losses.new_zeros(count).index_add(0, places, losses)
