"""Reading histograms and images: their entries weigh the points of one grid."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common import checks
from ..empty_items import ADVICE
from ..transforms import arrays_of, untransformed
from .inputs import Inputs
from .tensors import as_tensor, join_tensors, result_dtype
from .weights import read_weights


def check_spacing(spacing: Any, ndim: int) -> tuple[float, ...]:
    """Give the distance between neighbours along each axis."""
    if getattr(spacing, "requires_grad", False):
        raise ValueError("spacing gets no gradient, so it must not require one: use .detach()")
    steps = checks.real_array(
        "spacing", spacing.tolist() if isinstance(spacing, Tensor) else spacing
    )
    if steps.shape not in ((), (ndim,)) or not ((steps > 0) & (steps < math.inf)).all():
        raise ValueError(
            f"spacing must be one positive number, or one for each of the {ndim} axes, "
            f"not {spacing!r}"
        )
    return tuple(np.broadcast_to(steps, ndim).tolist())


def read_grids(a: Any, b: Any, spacing: tuple[float, ...]) -> tuple[Inputs, torch.Size]:
    """Give the grid as both clouds, with a row of weights for each item. Also give a's shape."""
    first = _as_one_tensor("a", a)
    second = _as_one_tensor("b", b)
    shape = first.shape
    ndim = len(spacing)
    if second.shape != shape:
        raise ValueError(
            f"a and b must have one shape, but a has {tuple(shape)} and b has "
            f"{tuple(second.shape)}. To share one between the items of a batch, use .expand_as()."
        )
    if len(shape) < ndim or 0 in shape:
        raise ValueError(
            f"a and b must end in the grid's {ndim} axes, and no axis may be empty, but they have "
            f"the shape {tuple(shape)}"
        )
    count = math.prod(shape[-ndim:])
    checks.check_size("the grid", count)
    if count == 1:
        raise ValueError(
            f"the grid is the last {ndim} of the axes {tuple(shape)}, so it has one cell, and no "
            "mass could move. Drop a last axis of length 1 with .squeeze(-1), or raise ndim."
        )
    points = untransformed(lambda: _grid_points(tuple(shape[-ndim:]), spacing))
    flat_shape = (-1, count) if len(shape) > ndim else (count,)
    # Like a Python scalar, a Python list takes the dtype of the other side.
    typed = [t for t, given in ((first, a), (second, b)) if not _is_plain_list(given)]
    typed = typed or [first, second]
    dtype = torch.promote_types(typed[0].dtype, typed[-1].dtype)
    device = second.device if first.is_cpu and not isinstance(a, Tensor) else first.device
    a, a_probes = read_weights("a", first.reshape(flat_shape), count, None)
    b, b_probes = read_weights("b", second.reshape(flat_shape), count, None)
    dtype = result_dtype(dtype, device)
    return Inputs(points, points, a, b, dtype, device, probes=a_probes + b_probes), shape


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and not (value and isinstance(value[0], Tensor))


def _as_one_tensor(name: str, value: Any) -> Tensor:
    """A list of tensors is a batch, and keeps their gradients."""
    if not isinstance(value, list | tuple) or _is_plain_list(value):
        return as_tensor(name, value)
    items = [as_tensor(f"{name}[{k}]", item) for k, item in enumerate(value)]
    for k, item in enumerate(items):
        if item.shape != items[0].shape:
            raise ValueError(
                f"the items of {name} must have one shape, but {name}[0] has "
                f"{tuple(items[0].shape)} and {name}[{k}] has {tuple(item.shape)}"
            )
    joined = join_tensors([item[None] for item in items], keep_device=True)
    return joined.tensor.to(joined.dtype)


@lru_cache(8)
def _grid_points(shape: tuple[int, ...], spacing: tuple[float, ...]) -> Tensor:
    with torch.inference_mode(False):  # A later call may save the points for its backward pass.
        indices = np.indices(shape).reshape(len(shape), -1).T
        return torch.from_numpy(np.ascontiguousarray(indices * np.array(spacing)))


def check_entries(
    name: str, weights: Any, shape: torch.Size, ndim: int, may_be_empty: bool, may_be_nan: bool
) -> None:
    """Refuse the first bad entry or item, by its index in the user's `shape`."""
    entries = arrays_of(weights)[0].reshape(*shape[:-ndim], -1)
    least = entries.min(-1)
    greatest = entries.max(-1)
    is_finite = np.isfinite(least) & np.isfinite(greatest)
    if not may_be_nan and not is_finite.all():
        checks.refuse_not_finite(name, entries.reshape(shape))
    is_negative = is_finite & (least < 0)
    if is_negative.any():
        index = np.argwhere((is_negative[..., None] & (entries < 0)).reshape(shape))[0]
        value = entries.reshape(shape)[tuple(index)]
        raise ValueError(
            f"{name} has a negative entry: {_indexed(name, index)} is {value:g}. If it holds "
            "logits, take their softmax over the grid first."
        )
    is_empty = is_finite & (greatest == 0)
    if not may_be_empty and is_empty.any():
        raise ValueError(
            f"{_indexed(name, np.argwhere(is_empty)[0])} has no mass: at least one entry must be "
            f"positive. {ADVICE} Or let mass stay, with unmatched= or unbalanced=."
        )


def _indexed(name: str, index: Any) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


def flatten_penalty(name: str, value: Any, shape: torch.Size, ndim: int) -> Any:
    """Flatten a penalty for each entry as the weights are. A number is returned as it is."""
    if not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0:
        return value
    tensor = as_tensor(name, value)
    if tensor.shape == shape[-ndim:]:
        return tensor.flatten()
    if tensor.shape != shape:
        raise ValueError(
            f"{name} must be a number, or have the shape of the grid or of a, which is "
            f"{tuple(shape)}, not {tuple(tensor.shape)}"
        )
    return tensor.reshape(-1, math.prod(shape[-ndim:]))
