"""From the shapes of a loss's inputs to its problems."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from .._common.checks import check_dimensions, check_size
from ..solver.spans import Spans, firsts, single
from .inputs import Inputs, Sizes


def spans_of(inputs: Inputs) -> tuple[Spans, bool]:
    """Locate the problems, and tell whether they are a batch."""
    if inputs.rows is not None and inputs.y is not None:
        return single(inputs.rows.n, len(inputs.y)), False
    shapes: tuple[Any, ...] = tuple(
        [None if tensor is None else tensor.shape for tensor in inputs.tensors]
    )
    if inputs.pattern is not None:
        shapes = inputs.pattern.shape, *shapes[1:]
    if inputs.sizes == (None, None):
        return _regular(shapes, inputs.penalties is not None)
    return _spans(shapes, inputs.sizes, inputs.penalties is not None)


@lru_cache(32)
def _regular(shapes: tuple[Any, ...], empty: bool) -> tuple[Spans, bool]:
    return _spans(shapes, (None, None), empty)


def _spans(shapes: tuple[Any, ...], sizes: tuple[Sizes, Sizes], empty: bool) -> tuple[Spans, bool]:
    """A tensor that has no batch axis, or a batch of 1, is shared. A cloud may be `empty`."""
    given = shapes[1] is None
    names = ("C" if given else "x", "y", "a", "b")
    if not given and not (empty and 0 in (shapes[0][-2], shapes[1][-2])):
        for name, shape in zip("xy", shapes, strict=False):
            check_size(name, min(shape[-2], 1))  # An empty list has no dimension to compare.
        check_dimensions(("x", "y"), shapes[0][-1], shapes[1][-1])
    counts, offsets = {}, []
    for name, shape, ndim, listed in zip(names, shapes, (3, 3, 2, 2), sizes * 2, strict=True):
        offset: Any = 0
        if shape is not None and listed is not None:
            counts[name] = len(listed)
            offset = firsts(np.prod(sizes, 0) if name == "C" else np.array(listed))  # type: ignore[arg-type]
        elif shape is not None and len(shape) == ndim:
            counts[name] = shape[0]
            offset = np.arange(shape[0]) * (math.prod(shape[1:]) if name == "C" else shape[1])
        offsets.append(offset)
    size = max(counts.values(), default=1)
    if 0 in counts.values() or len(set(counts.values()) - {1}) > 1:
        listing = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"batch sizes must agree and not be empty, but {listing}")
    n = sizes[0] or shapes[0][-2]
    m = sizes[1] or (shapes[0][-1] if given else shapes[1][-2])
    x, y, a, b = offsets
    return Spans(size, x, y, a, b, n, m), bool(counts)
