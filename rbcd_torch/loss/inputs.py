"""A loss's arguments as CPU tensors of agreeing shapes. The solver checks their values."""

from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from .tensors import as_tensor, is_list_of, on_cpu, read_list, result_dtype

#: A tensor, or whatever NumPy reads as an array.
Values = Tensor | ArrayLike
#: One length, or one for each axis.
Period = float | Sequence[float] | NDArray[Any] | Tensor | None
#: Those, or a list of them: a ragged batch.
Clouds = Values | Sequence[Values]
Weights = Values | Sequence[Values | None] | None
#: The sizes of a ragged side's clouds.
Sizes = tuple[int, ...] | None


class Inputs(NamedTuple):
    """Each tensor has a leading batch axis or none, or holds a ragged side's clouds end to end.

    `y` is None if `x` is a cost tensor.
    """

    x: Tensor
    y: Tensor | None
    a: Tensor | None
    b: Tensor | None
    dtype: torch.dtype  # With `device`, where the results go.
    device: torch.device
    sizes: tuple[Sizes, Sizes] = (None, None)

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
    return on_cpu(tensor[:, None] if tensor.ndim == 1 else tensor)


def read_side(name: str, value: Any) -> tuple[Tensor, Sizes]:
    """A list of clouds that are all of one size is an ordinary batch."""
    if isinstance(value, Tensor):
        return as_tensor(name, value), None
    if not is_list_of(value, 2):
        if is_list_of(value, 1) and len({len(row) for row in value if isinstance(row, Sized)}) > 1:
            raise ValueError(
                f"the rows of {name} differ in length. If they are clouds on a line, give each the "
                "shape (n, 1)."
            )
        rows = is_list_of(value, 1) and all(isinstance(row, Tensor) for row in value)
        return as_tensor(name, torch.stack(tuple(value)) if rows else value), None
    clouds = read_list(name, value, "(n, d)")
    sizes, dims = zip(*(cloud.shape for cloud in clouds), strict=True)
    if len(set(dims)) > 1:
        k = next(k for k, d in enumerate(dims) if d != dims[0])
        raise ValueError(
            f"the clouds must have the same dimension, but {name}[0] has {dims[0]} and "
            f"{name}[{k}] has {dims[k]}"
        )
    return (torch.stack(clouds), None) if len(set(sizes)) == 1 else (torch.cat(clouds), sizes)


def read_weights(name: str, value: Any, count: int, sizes: Sizes) -> Tensor | None:
    """For clouds of `count` points, or of `sizes`. In a list, None stands for uniform weights."""
    if value is None:
        return None
    if is_list_of(value, 1):
        if sizes is not None and len(value) != len(sizes):
            raise ValueError(f"{name} lists {len(value)} weight vectors for {len(sizes)} clouds")
        counts = sizes or [count] * len(value)
        parts = [_own_weights(f"{name}[{k}]", item, counts[k]) for k, item in enumerate(value)]
        return torch.cat(parts) if sizes else torch.stack(parts)
    if sizes is not None:
        raise ValueError(f"{name} must be a list with one weight vector for each cloud of the list")
    tensor = as_tensor(name, value)
    if tensor.ndim not in (1, 2) or tensor.shape[-1] != count:
        raise ValueError(
            f"{name} must have shape ({count},) or (B, {count}), one weight for each point, "
            f"not {tuple(tensor.shape)}"
        )
    return tensor.cpu()


def _own_weights(name: str, value: Any, count: int) -> Tensor:
    tensor = torch.ones(count, device="cpu") if value is None else as_tensor(name, value)
    if tensor.shape != (count,):
        raise ValueError(
            f"{name} must have shape ({count},), one weight for each point, "
            f"not {tuple(tensor.shape)}"
        )
    return tensor.cpu()


def _holds_tensors(value: Any) -> bool:
    listed = isinstance(value, list | tuple) and len(value) > 0
    return isinstance(value[0] if listed else value, Tensor)


def result_type(given: tuple[Any, Any], x: Tensor, y: Tensor) -> tuple[torch.dtype, torch.device]:
    dtype = x.dtype if x.dtype == y.dtype else torch.promote_types(x.dtype, y.dtype)
    if isinstance(given[0], Tensor) and isinstance(given[1], Tensor):
        return result_dtype(dtype, x.device), x.device
    device = x.device if _holds_tensors(given[0]) else y.device
    for plain, other in zip(given, (y, x), strict=True):  # Like scalars, lists adapt to a tensor.
        if isinstance(plain, list | tuple) and not _holds_tensors(plain):
            dtype = other.dtype if other.is_floating_point() else dtype
    return result_dtype(dtype, device), device


def read_clouds(x: Any, y: Any, a: Any, b: Any) -> Inputs:
    given, (x, n), (y, m) = (x, y), read_side("x", x), read_side("y", y)
    dtype, device = result_type(given, x, y)
    x, y = _points("x", x), _points("y", y)
    a, b = read_weights("a", a, x.shape[-2], n), read_weights("b", b, y.shape[-2], m)
    if n or m:
        _check_lengths(x=given[0], y=given[1])
    return Inputs(x, y, a, b, dtype, device, (n, m))


def _check_lengths(**sides: Any) -> None:
    lengths = {name: len(side) for name, side in sides.items() if is_list_of(side, 2)}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"x and y must list equally many clouds, but x has {lengths['x']} and y has "
            f"{lengths['y']}: the one at index {min(lengths.values())} has no partner"
        )


def read_sets(xs: Any, ys: Any, a: Any, b: Any) -> Inputs:
    """Two sets of clouds, each end to end. Without `ys`, the second is the first."""
    if ys is None and b is not None:
        raise ValueError("b weighs the clouds of ys, but ys is not given")
    first = _read_set("xs", xs, "a", a)
    (x, a, n), (y, b, m) = first, first if ys is None else _read_set("ys", ys, "b", b)
    if x.shape[1] != y.shape[1]:
        raise ValueError(
            f"xs and ys must have the same dimension, but xs has {x.shape[1]} "
            f"and ys has {y.shape[1]}"
        )
    kind = result_type((xs, xs if ys is None else ys), x, y)
    return Inputs(on_cpu(x), on_cpu(y), a, b, *kind, (n, m))


def _read_set(name: str, value: Any, weights_name: str, given: Any) -> tuple[Tensor, Any, Sizes]:
    points, sizes = read_side(name, value)
    if sizes is not None:
        return points, read_weights(weights_name, given, 0, sizes), sizes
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
    return points.flatten(0, 1), weights, (n,) * count


def read_matrix(C: Any, a: Any, b: Any) -> Inputs:
    n = m = None
    if is_list_of(C, 2):
        matrices = read_list("C", C, "(n, m)")
        if len({matrix.shape for matrix in matrices}) == 1:
            C = torch.stack(matrices)
        else:
            n, m = zip(*(matrix.shape for matrix in matrices), strict=True)
            C = torch.cat([matrix.reshape(-1) for matrix in matrices])[:, None]
    C = as_tensor("C", C)
    if C.ndim not in (2, 3):
        advice = " Join several batch axes with .flatten(0, -3)." if C.ndim > 3 else ""
        raise ValueError(f"C must have shape (n, m) or (B, n, m), not {tuple(C.shape)}.{advice}")
    weights = read_weights("a", a, C.shape[-2], n), read_weights("b", b, C.shape[-1], m)
    return Inputs(on_cpu(C), None, *weights, result_dtype(C.dtype, C.device), C.device, (n, m))
