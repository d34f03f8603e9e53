"""From the shapes of a loss's inputs to its problems."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from ..._common.checks import check_dimensions, check_size
from ...solver.spans import Spans, firsts
from .inputs import Inputs, Sizes

#: The shapes of x, y, a and b, with None for each that is not given.
_Shapes = tuple[Any, Any, Any, Any]
#: So few points in so many dimensions are more likely a cloud whose two axes are swapped.
_CHANNELS = (2, 3)
_LEAST_POINTS_OF_CHANNEL = 64
_TRANSPOSE_ADVICE = (
    ". If the coordinates come first, as in (B, 3, n), swap the last two axes with .mT."
)


def is_channel_first(shape: tuple[int, ...]) -> bool:
    return shape[-2] in _CHANNELS and shape[-1] >= _LEAST_POINTS_OF_CHANNEL


def warn_if_channel_first(inputs: Inputs) -> bool:
    """Warn of clouds that look like (B, 3, n), as a `Conv1d` gives them. Tell whether they do."""
    x = inputs.x.shape
    if inputs.y is None or x[-2:] != inputs.y.shape[-2:] or not is_channel_first(x):
        return False
    warnings.warn(
        f"x has the shape {tuple(x)}, which is read as {x[-2]} points of {x[-1]} coordinates"
        f"{_TRANSPOSE_ADVICE}",
        stacklevel=2,
    )
    return True


def spans_of(inputs: Inputs, may_be_empty: bool = False) -> tuple[Spans, bool]:
    """Locate the problems, and tell whether they are a batch."""
    x, y, a, b = inputs.tensors
    shapes = (
        x.shape if inputs.pattern is None else inputs.pattern.shape,
        None if y is None else y.shape,
        None if a is None else a.shape,
        None if b is None else b.shape,
    )
    is_ragged = inputs.sizes != (None, None)
    locate = _locate_problems if is_ragged else _locate_regular_problems
    return locate(shapes, inputs.sizes, may_be_empty or inputs.penalties is not None)


def _locate_problems(
    shapes: _Shapes, sizes: tuple[Sizes, Sizes], may_be_empty: bool
) -> tuple[Spans, bool]:
    """A tensor that has no batch axis, or a batch of 1, is shared by all problems."""
    x, y, a, b = shapes
    n = sizes[0] or x[-2]
    # For each tensor: its shape, the ndim of a batch, whether it is ragged, and a problem's length.
    if y is None:
        m = sizes[1] or x[-1]
        layouts = {"C": (x, 3, sizes[0], np.multiply(n, m, dtype=np.int64))}
    else:
        m = sizes[1] or y[-2]
        check_size("x", int(np.max(n)), empty=True)
        check_size("y", int(np.max(m)), empty=True)
        if not (may_be_empty and 0 in (x[-2], y[-2])):  # An empty list has no dimension to compare.
            check_size("x", min(x[-2], 1))
            check_size("y", min(y[-2], 1))
            is_transposed = x[-2] == y[-2] and is_channel_first(x) and is_channel_first(y)
            check_dimensions(("x", "y"), x[-1], y[-1], _TRANSPOSE_ADVICE if is_transposed else "")
        layouts = {"x": (x, 3, sizes[0], n), "y": (y, 3, sizes[1], m)}
    layouts |= {"a": (a, 2, sizes[0], n), "b": (b, 2, sizes[1], m)}
    counts = {}
    offsets: dict[str, Any] = dict.fromkeys("xyab", 0)
    for name, (shape, batch_ndim, is_ragged, length) in layouts.items():
        field = "x" if name == "C" else name
        if shape is not None and is_ragged:
            counts[name] = len(length)
            offsets[field] = firsts(length)
        elif shape is not None and len(shape) == batch_ndim:
            counts[name] = shape[0]
            offsets[field] = np.arange(shape[0], dtype=np.int64) * length
    if 0 in counts.values() or len(set(counts.values()) - {1}) > 1:
        listing = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"batch sizes must agree and not be empty, but {listing}")
    return Spans(max(counts.values(), default=1), **offsets, n=n, m=m), bool(counts)


_locate_regular_problems = lru_cache(32)(_locate_problems)
