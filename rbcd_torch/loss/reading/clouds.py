"""Reading point clouds: one pair, a batch of pairs, or two sets."""

from collections.abc import Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._common.checks import check_dimensions
from ...solver.ground.named import FunctionMetric, Metric
from ..faint_weights import Probes
from .inputs import Inputs, Sizes
from .placement import move_to_cpu, place_points
from .tensors import (
    WORKING_DTYPES,
    Argument,
    as_matrices,
    as_tensor,
    is_list_of,
    join_tensors,
    read_argument,
    result_dtype,
    unpack_container,
)
from .weights import read_weights


class _CloudArgument(NamedTuple):
    """The argument x or y, with all that its container told."""

    points: Argument
    sizes: Sizes
    #: The number of clouds, if they came as a list.
    listed: int | None
    holds_tensors: bool
    #: Like a Python scalar, a Python list takes the dtype of the other side.
    adapts_dtype: bool


def read_clouds(x: Any, y: Any, a: Any, b: Any) -> Inputs:
    if a is None and b is None and _is_ready(x) and _is_ready(y) and x.dtype == y.dtype:
        # The usual call skips the steps below, which would add a tenth to a small problem's time.
        return Inputs(_with_axes("x", x), _with_axes("y", y), None, None, x.dtype, x.device)
    source = _read_side("x", x)
    target = _read_side("y", y)
    x = _with_axes("x", source.points.tensor)
    y = _with_axes("y", target.points.tensor)
    a, a_probes = read_weights("a", a, x.shape[-2], source.sizes)
    b, b_probes = read_weights("b", b, y.shape[-2], target.sizes)
    is_ragged = source.sizes or target.sizes
    if is_ragged and source.listed and target.listed and source.listed != target.listed:
        raise ValueError(
            f"x and y must list equally many clouds, but x has {source.listed} and y has "
            f"{target.listed}: the one at index {min(source.listed, target.listed)} has no partner"
        )
    dtype, device = _result_type(source, target)
    sizes = source.sizes, target.sizes
    return Inputs(x, y, a, b, dtype, device, sizes, probes=a_probes + b_probes)


def read_sets(xs: Any, ys: Any, a: Any, b: Any) -> Inputs:
    """Read two sets of clouds, each end to end. Without `ys`, the second is the first."""
    if ys is None and b is not None:
        raise ValueError("b weighs the clouds of ys, but ys is not given")
    source = _read_side("xs", xs)
    x, a, n, a_probes = _flatten_set("xs", source, "a", a)
    target = source if ys is None else _read_side("ys", ys)
    y, b, m, b_probes = (x, a, n, ()) if ys is None else _flatten_set("ys", target, "b", b)
    check_dimensions(("xs", "ys"), x.shape[1], y.shape[1])
    dtype, device = _result_type(source, target)
    return Inputs(x, y, a, b, dtype, device, (n, m), probes=a_probes + b_probes)


def embed_points(
    inputs: Inputs, metric: Metric | FunctionMetric | None, names: tuple[str, str] = ("x", "y")
) -> Inputs:
    """Put the points where the metric measures them.

    That is the device of a function, or else the CPU, and there a sphere for the cosine distance.
    """
    if metric is None:
        return inputs
    if not isinstance(metric, Metric):
        return place_points(inputs, metric.function)
    inputs = move_to_cpu(inputs)
    if not metric.moves_points or inputs.y is None:
        return inputs
    x = metric.embed(names[0], inputs.x, inputs.a)
    y = metric.embed(names[1], inputs.y, inputs.b)
    return inputs._replace(x=x, y=y)


def _is_ready(value: Any) -> bool:
    """Tell whether this is a tensor that the solver can read as it is."""
    is_cpu_tensor = isinstance(value, Tensor) and value.is_cpu and not value.is_nested
    return is_cpu_tensor and value.dtype in WORKING_DTYPES and value.layout is torch.strided


def _with_axes(name: str, points: Tensor) -> Tensor:
    """Give points on a line their one axis, and refuse any shape that is not of points."""
    if not 1 <= points.ndim <= 3:
        raise ValueError(
            f"{name} must have shape (n, d), (B, n, d) or (n,), not {tuple(points.shape)}. "
            "To compare images or heat maps by moving their mass, use GridWassersteinLoss. If each "
            "point is an image, flatten it with .flatten(1). If there are several batch axes, join "
            "them with .flatten(0, -3)."
        )
    return points[:, None] if points.ndim == 1 else points


def _read_side(name: str, value: Any) -> _CloudArgument:
    if isinstance(value, Tensor) and value.is_nested and value.ndim == 2:
        value = [cloud[:, None] for cloud in value.unbind()]  # These are clouds on a line.
    value = unpack_container(value)
    is_list = isinstance(value, list | tuple)
    holds_tensors = isinstance(value[0] if is_list and value else value, Tensor)
    adapts_dtype = is_list and not holds_tensors
    if is_list_of(value, 2):
        points, sizes = _read_listed_clouds(name, value)
        return _CloudArgument(points, sizes, len(value), holds_tensors, adapts_dtype)
    if is_list_of(value, 1):
        points = _read_listed_rows(name, value)
    else:
        points = read_argument(name, value, keep_device=True)
    return _CloudArgument(points, None, None, holds_tensors, adapts_dtype)


def _read_listed_clouds(name: str, items: Any) -> tuple[Argument, Sizes]:
    """A list of clouds that are all of one size is an ordinary batch."""
    clouds = as_matrices(name, items, "(n, d)")
    d = clouds[0].shape[1]
    for k, cloud in enumerate(clouds):
        if cloud.shape[1] != d:
            check_dimensions((f"{name}[0]", f"{name}[{k}]"), d, cloud.shape[1])
    sizes = tuple(cloud.shape[0] for cloud in clouds)
    if len(set(sizes)) == 1:
        return _stack(clouds), None
    return join_tensors(clouds, keep_device=True), sizes


def _read_listed_rows(name: str, rows: Any) -> Argument:
    """Read one cloud that is given as a list of its points."""
    if len({len(row) for row in rows if isinstance(row, Sized)}) > 1:
        raise ValueError(
            f"the rows of {name} differ in length. If they are clouds on a line, give each the "
            "shape (n, 1)."
        )
    if all(isinstance(row, Tensor) and row.ndim == 1 for row in rows):
        return _stack([as_tensor(name, row) for row in rows])
    return read_argument(name, rows)


def _stack(tensors: list[Tensor]) -> Argument:
    joined = join_tensors(tensors, keep_device=True)
    return joined._replace(tensor=joined.tensor.unflatten(0, (len(tensors), len(tensors[0]))))


def _result_type(x: _CloudArgument, y: _CloudArgument) -> tuple[torch.dtype, torch.device]:
    dtype = torch.promote_types(x.points.dtype, y.points.dtype)
    for side, other in ((x, y), (y, x)):
        if side.adapts_dtype and other.points.dtype.is_floating_point:
            dtype = other.points.dtype
    device = x.points.device if x.holds_tensors else y.points.device
    return result_dtype(dtype, device), device


def _flatten_set(
    name: str, side: _CloudArgument, weights_name: str, weights: Any
) -> tuple[Tensor, Tensor | None, Sizes, Probes]:
    """Give the points and the weights of a set of clouds end to end, and the clouds' sizes."""
    points = side.points.tensor
    if side.sizes is not None:
        weights, probes = read_weights(weights_name, weights, 0, side.sizes)
        return points, weights, side.sizes, probes
    if points.shape[:1] == (0,):
        raise ValueError(f"{name} is empty: it needs at least one cloud")
    if points.ndim != 3:
        raise ValueError(
            f"{name} must be a batch (B, n, d) or a list of (n, d) clouds, not of shape "
            f"{tuple(points.shape)}. Put a single cloud in a list; on a line, d is 1."
        )
    count, n, _ = points.shape
    weights, probes = read_weights(weights_name, weights, n, None)
    if weights is not None:
        if weights.ndim == 2 and len(weights) not in (1, count):
            raise ValueError(f"{weights_name} has {len(weights)} weight vectors for {count} clouds")
        weights = weights.expand(count, n).reshape(-1)
    return points.flatten(0, 1), weights, (n,) * count, probes
