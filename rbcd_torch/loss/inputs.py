"""A loss's arguments as CPU tensors of agreeing shapes. The solver checks their values."""

import math
from collections.abc import Callable, Sequence, Sized
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from .._common.checks import check_dimensions
from ..solver.ground.named import FunctionMetric, Metric
from .sparse import Pattern, holds_sparse, read_entries, read_listed
from .tensors import Read, end_to_end, is_list_of, is_ready, read, read_list, result_dtype, unpacked
from .weights import read_weights

#: A tensor, or whatever NumPy reads as an array.
Values = Tensor | ArrayLike
#: One length, or one for each axis.
Period = float | Sequence[float] | NDArray[Any] | Tensor | None
#: The name of a distance, or a function from (B, n, d) and (B, m, d) to distances (B, n, m).
Distance = str | Callable[[Tensor, Tensor], Tensor]
#: A number, which may be a 0-d tensor or array.
Number = float | Tensor | NDArray[Any]
#: One number, or a tuple for the two sides. A price may also be given for each point.
Penalties = Number | tuple[Any, Any] | None
#: A cloud, a batch of clouds, or a list of them, which is a ragged batch.
Clouds = Values | Sequence[Values] | nn.ParameterList
Weights = Values | Sequence[Values | None] | nn.ParameterList | None
#: The sizes of a ragged side's clouds, or None if the side is not ragged.
Sizes = tuple[int, ...] | None


class Rows(NamedTuple):
    """Where ranks price their own rows of x, this rank has the rows `own` of `n`."""

    own: range
    n: int
    #: Whether x holds the rows of all ranks, and not only these.
    joined: bool


class Inputs(NamedTuple):
    """Each tensor has a leading batch axis or none, or holds a ragged side's clouds end to end.

    `y` is None if `x` is a cost tensor.
    """

    x: Tensor
    y: Tensor | None
    a: Tensor | None
    b: Tensor | None
    #: The dtype and the device of the results.
    dtype: torch.dtype
    device: torch.device
    sizes: tuple[Sizes, Sizes] = (None, None)
    #: The number of ranks whose shards have been joined.
    ranks: int = 1
    rows: Rows | None = None
    #: If there is a pattern, `x` holds the stored values of sparse costs.
    pattern: Pattern | None = None
    #: Under a penalty, that of the rows and that of the columns. Each is 0-d, or is like weights.
    penalties: tuple[Tensor, Tensor] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """This is the shape of x, or that of the costs whose stored values it holds."""
        return self.x.shape if self.pattern is None else self.pattern.shape

    @property
    def tensors(self) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
        return self.x, self.y, self.a, self.b


def _points(name: str, tensor: Tensor) -> Tensor:
    if not 1 <= tensor.ndim <= 3:
        raise ValueError(
            f"{name} must have shape (n, d), (B, n, d) or (n,), not {tuple(tensor.shape)}. "
            "If each point is an image, flatten it with .flatten(1). If there are several batch "
            "axes, join them with .flatten(0, -3)."
        )
    return tensor[:, None] if tensor.ndim == 1 else tensor


def _clouds(value: Any) -> Any:
    """Unpack a container of clouds. The items of a nested tensor are clouds even on a line."""
    if isinstance(value, Tensor) and value.is_nested and value.ndim == 2:
        return [cloud[:, None] for cloud in value.unbind()]
    return unpacked(value)


def _stacked(items: list[Read]) -> Read:
    joined = end_to_end(items)
    return joined._replace(tensor=joined.tensor.unflatten(0, (len(items), len(items[0].tensor))))


def _read_side(name: str, value: Any) -> tuple[Read, Sizes]:
    """A list of clouds that are all of one size is an ordinary batch."""
    if is_list_of(value, 1):
        if len({len(row) for row in value if isinstance(row, Sized)}) > 1:
            raise ValueError(
                f"the rows of {name} differ in length. If they are clouds on a line, give each the "
                "shape (n, 1)."
            )
        if all(isinstance(row, Tensor) and row.ndim == 1 for row in value):
            return _stacked([read(name, row) for row in value]), None
    if not is_list_of(value, 2):
        return read(name, value), None
    clouds = read_list(name, value, "(n, d)")
    sizes, dims = zip(*(cloud.tensor.shape for cloud in clouds), strict=True)
    if len(set(dims)) > 1:
        k = next(k for k, d in enumerate(dims) if d != dims[0])
        check_dimensions((f"{name}[0]", f"{name}[{k}]"), dims[0], dims[k])
    return (_stacked(clouds), None) if len(set(sizes)) == 1 else (end_to_end(clouds), sizes)


def _holds_tensors(value: Any) -> bool:
    listed = isinstance(value, list | tuple) and len(value) > 0
    return isinstance(value[0] if listed else value, Tensor)


def _result_type(given: tuple[Any, Any], x: Read, y: Read) -> tuple[torch.dtype, torch.device]:
    dtype = x.dtype if x.dtype == y.dtype else torch.promote_types(x.dtype, y.dtype)
    if isinstance(given[0], Tensor) and isinstance(given[1], Tensor):
        return result_dtype(dtype, x.device), x.device
    device = x.device if _holds_tensors(given[0]) else y.device
    for plain, other in zip(given, (y, x), strict=True):  # Like scalars, lists adapt to a tensor.
        if isinstance(plain, list | tuple) and not _holds_tensors(plain):
            dtype = other.dtype if other.dtype.is_floating_point else dtype
    return result_dtype(dtype, device), device


def read_clouds(x: Any, y: Any, a: Any, b: Any) -> Inputs:
    if is_ready(x) and is_ready(y) and x.dtype == y.dtype and a is None and b is None:
        # The usual call skips the steps below, which would add a tenth to a small problem's time.
        return Inputs(_points("x", x), _points("y", y), None, None, x.dtype, x.device)
    given = _clouds(x), _clouds(y)
    (source, n), (target, m) = _read_side("x", given[0]), _read_side("y", given[1])
    x, y = _points("x", source.tensor), _points("y", target.tensor)
    a, b = read_weights("a", a, x.shape[-2], n), read_weights("b", b, y.shape[-2], m)
    if n or m:
        _check_lengths(x=given[0], y=given[1])
    return Inputs(x, y, a, b, *_result_type(given, source, target), (n, m))


def _check_lengths(**sides: Any) -> None:
    lengths = {name: len(side) for name, side in sides.items() if is_list_of(side, 2)}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"x and y must list equally many clouds, but x has {lengths['x']} and y has "
            f"{lengths['y']}: the one at index {min(lengths.values())} has no partner"
        )


def read_sets(xs: Any, ys: Any, a: Any, b: Any) -> Inputs:
    """Read two sets of clouds, each end to end. Without `ys`, the second is the first."""
    if ys is None and b is not None:
        raise ValueError("b weighs the clouds of ys, but ys is not given")
    xs, ys = _clouds(xs), _clouds(ys)
    first = _read_set("xs", xs, "a", a)
    (x, a, n), (y, b, m) = first, first if ys is None else _read_set("ys", ys, "b", b)
    check_dimensions(("xs", "ys"), x.tensor.shape[1], y.tensor.shape[1])
    kind = _result_type((xs, xs if ys is None else ys), x, y)
    return Inputs(x.tensor, y.tensor, a, b, *kind, (n, m))


def _read_set(name: str, value: Any, weights_name: str, given: Any) -> tuple[Read, Any, Sizes]:
    side, sizes = _read_side(name, value)
    if sizes is not None:
        return side, read_weights(weights_name, given, 0, sizes), sizes
    points = side.tensor
    if points.shape[:1] == (0,):
        raise ValueError(f"{name} is empty: it needs at least one cloud")
    if points.ndim != 3:
        raise ValueError(
            f"{name} must be a batch (B, n, d) or a list of (n, d) clouds, not of shape "
            f"{tuple(points.shape)}. Put a single cloud in a list; on a line, d is 1."
        )
    count, n = points.shape[:2]
    if (weights := read_weights(weights_name, given, n, None)) is not None:
        if weights.ndim == 2 and len(weights) not in (1, count):
            raise ValueError(f"{weights_name} has {len(weights)} weight vectors for {count} clouds")
        weights = weights.expand(count, n).reshape(-1)
    return side._replace(tensor=points.flatten(0, 1)), weights, (n,) * count


def read_costs(C: Any, name: str = "C") -> Inputs:
    """Read a matrix, a batch of them, or a list. Matrices of one shape are an ordinary batch."""
    keys, n, m = None, None, None
    if holds_sparse(C := unpacked(C)) and not isinstance(C, list | tuple):
        costs, (keys, shape) = read_entries(name, C)
    elif holds_sparse(C) or is_list_of(C, 2):
        if holds_sparse(C):
            costs, keys, shapes = read_listed(name, C)
        else:
            matrices = read_list(name, C, "(n, m)")
            costs, shapes = (
                end_to_end(matrices, flat=True),
                [each.tensor.shape for each in matrices],
            )
        if len(set(shapes)) == 1:
            shape = (len(shapes), *shapes[0])
        else:
            shape, (n, m) = (sum(map(math.prod, shapes)), 1), zip(*shapes, strict=True)
    else:
        costs = read(name, C)
        shape = costs.tensor.shape
    if len(shape) not in (2, 3):
        advice = " Join several batch axes with .flatten(0, -3)." if len(shape) > 3 else ""
        raise ValueError(
            f"{name} must have shape (n, m) or (B, n, m), not {tuple(shape)}, or be a list of "
            f"matrices.{advice}"
        )
    x, kind = costs.tensor, (result_dtype(costs.dtype, costs.device), costs.device)
    if keys is None:
        return Inputs(x if x.shape == shape else x.view(shape), None, None, None, *kind, (n, m))
    # A last, spare value stands for any pair that is not stored.
    x, pattern = torch.cat([x, x.new_zeros(1)]), Pattern(keys, shape)
    return Inputs(x, None, None, None, *kind, (n, m), pattern=pattern)


def read_matrix(C: Any, a: Any, b: Any, name: str = "C") -> Inputs:
    inputs = read_costs(C, name)
    (n, m), (rows, cols) = inputs.sizes, inputs.shape[-2:]
    return inputs._replace(a=read_weights("a", a, rows, n), b=read_weights("b", b, cols, m))


def placed(inputs: Inputs, metric: Metric | FunctionMetric | None, names: str = "x y") -> Inputs:
    """Put the points where the metric measures them."""
    if not (isinstance(metric, Metric) and metric.moves_points and inputs.y is not None):
        return inputs
    first, second = names.split()
    x = metric.placed(first, inputs.x, inputs.a)
    return inputs._replace(x=x, y=metric.placed(second, inputs.y, inputs.b))
