"""The inputs of Gromov-Wasserstein, checked, as a list of problems in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from ..loss.inputs import Inputs, read_clouds, read_costs, read_matrix
from ..loss.own_metric import called
from ..loss.transforms import arrays_of, is_transformed
from ..solver import route
from ..solver.ground.named import NAMES, read_named

METRICS = ("sqeuclidean", "precomputed", *NAMES)


class Space(NamedTuple):
    """It has points (n, d), or their distances (n, n). Padding that was not finite is zero here."""

    values: Tensor
    #: The weights, scaled to the total 1.
    weights: Tensor


class Pair(NamedTuple):
    x: Space
    y: Space
    #: The costs between the two spaces, in a fused problem.
    C: Tensor | None
    shape: tuple[int, int]


class Pairs(NamedTuple):
    pairs: list[Pair]
    batched: bool
    #: It has the dtype and the device of the results, and tells whether the sizes differ.
    like: Inputs


def read_pairs(x: Any, y: Any, a: Any, b: Any, C: Any, metric: Any) -> Pairs:
    if metric == "precomputed":
        first, second = _read_square("x", x, a, None), _read_square("y", y, None, b)
        dtype = torch.promote_types(first.dtype, second.dtype)
        like = first._replace(b=second.b, dtype=dtype, sizes=(first.sizes[0], second.sizes[0]))
        listed = {"x": _matrices(first), "y": _matrices(second)}
    else:
        like = read_clouds(x, y, a, b)
        listed = {"x": _items(like.x, like.sizes[0], 2), "y": _items(like.y, like.sizes[1], 2)}
    listed |= {"a": _items(like.a, like.sizes[0], 1), "b": _items(like.b, like.sizes[1], 1)}
    if C is not None and (costs := read_costs(C)).pattern is not None:
        checks.refuse_gaps("the C of gromov_wasserstein")
    listed["C"] = [None] if C is None else _matrices(costs)
    counts = {name: len(items) for name, items in listed.items() if isinstance(items, tuple)}
    if 0 in counts.values() or len(set(counts.values()) - {1}) > 1:
        listing = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"batch sizes must agree and not be empty, but {listing}")
    pairs = []
    for k in range(max(counts.values(), default=1)):
        try:
            x, y, a, b, C = (items[k % len(items)] for items in listed.values())
            pairs.append(_pair(x, y, a, b, C, metric == "precomputed"))
        except ValueError as error:
            raise ValueError(
                f"{error} (problem {k} of the batch)" if counts else str(error)
            ) from None
    return Pairs(pairs, bool(counts), like)


def _read_square(name: str, value: Any, a: Any, b: Any) -> Inputs:
    """Weights go in the place that gives them their own name in an error."""
    inputs = read_matrix(value, a, b, name)
    if inputs.pattern is not None:
        checks.refuse_gaps(name)
    if inputs.sizes[0] != inputs.sizes[1] or (
        inputs.sizes[0] is None and inputs.shape[-1] != inputs.shape[-2]
    ):
        raise ValueError(
            f'with metric="precomputed", {name} must hold square matrices of distances'
        )
    return inputs


def _items(tensor: Any, sizes: Any, ndim: int) -> Any:
    """Give a batch's items as a tuple, and an input that all problems share as a list of one."""
    if tensor is None:
        return [None]
    tensor = tensor.double()
    return tensor.split(sizes) if sizes else tensor.unbind() if tensor.ndim > ndim else [tensor]


def _matrices(inputs: Inputs) -> Any:
    n, m = inputs.sizes
    if n is None or m is None:
        return _items(inputs.x, None, 2)
    parts = inputs.x.double().flatten().split((np.array(n) * m).tolist())
    return tuple(
        part.view(shape) for part, shape in zip(parts, zip(n, m, strict=True), strict=True)
    )


def _pair(x: Tensor, y: Tensor, a: Any, b: Any, C: Tensor | None, square: bool) -> Pair:
    a, rows = _weights("x", x.shape[0], "a", a)
    b, cols = _weights("y", y.shape[0], "b", b)
    if C is not None and C.shape != (len(x), len(y)):
        raise ValueError(
            f"C must have shape {(len(x), len(y))}, a cost for each pair, not {tuple(C.shape)}"
        )
    x, y = (
        finite("x", x, rows, rows if square else None),
        finite("y", y, cols, cols if square else None),
    )
    return Pair(
        Space(x, a),
        Space(y, b),
        None if C is None else finite("C", C, rows, cols),
        (len(rows), len(cols)),
    )


def _weights(side: str, count: int, name: str, weights: Tensor | None) -> tuple[Tensor, Any]:
    """Give the scaled weights, and which of them are positive."""
    checks.check_size(side, count)
    if weights is None:
        return torch.from_numpy(np.full(count, 1 / count)), np.ones(count, bool)
    checks.check_weights(name, given := arrays_of(weights)[0], count)
    return weights / weights.sum(), given > 0


def finite(name: str, values: Tensor, rows: Any, cols: Any) -> Tensor:
    """Refuse what is not finite in the lines with weight, and put zero for it in the others."""
    array = arrays_of(values)[0]
    if array.shape[1] == 0:
        checks.check_points(name, array)
    if np.isfinite(array.sum()):
        return values
    checks.refuse_not_finite(
        name, np.where(rows[:, None] & (True if cols is None else cols), array, 0)
    )
    return values.nan_to_num(0, 0, 0)


def within(name: str, space: Space, metric: str | Callable[..., Any], like: Inputs) -> Tensor:
    """Give the distances between the points of one space."""
    points = space.values
    if metric == "precomputed":
        return points
    checks.check_memory(f"the matrix of distances within {name}", 64 * len(points) ** 2, _ADVICE)
    if metric == "sqeuclidean":
        centred = points - space.weights.detach() @ points.detach()
        squares = centred.square().sum(1)
        return squares[:, None] + squares - 2 * centred @ centred.T
    if callable(metric):
        return _by_function(name, space, metric, like)
    named = read_named(metric, 1, None)
    placed, n = named.placed(name, points, space.weights).nan_to_num(0), len(points)
    if route.lists_pairs(*placed.shape):  # Unlike torch.cdist, this has second derivatives.
        first, second = placed.repeat_interleave(n, 0), placed.repeat(n, 1)
        return named.ground.tensor_costs(first, second, placed.new_ones(1)).view(n, n)
    distances = named.ground.tensor_distances(placed, placed)
    return distances if named.ground.p == 1 else distances**named.ground.p


def _by_function(name: str, space: Space, metric: Callable[..., Any], like: Inputs) -> Tensor:
    """Padding stays out of the graph. So do pairs at distance zero, if the slope there is NaN."""
    points, live = space.values.to(like.device, like.dtype), arrays_of(space.weights)[0] > 0
    with torch.no_grad():
        plain = finite(
            f"the metric within {name}", called(metric, points[None], points[None])[0], live, live
        ).detach()
    array, at = arrays_of(plain)[0], torch.from_numpy(np.flatnonzero(live))
    if (least := array[np.ix_(live, live)].min()) < 0:
        raise ValueError(f"the metric gives the negative distance {least:g} within {name}")
    if not (torch.is_grad_enabled() or is_transformed()):
        return plain
    if not is_transformed() and _has_slope_at_zero(metric, points[at[:1]]):
        return plain.index_put(
            (at[:, None], at), called(metric, points[None, at], points[None, at])[0]
        )
    row, col = map(torch.from_numpy, np.nonzero((array > 0) & np.outer(live, live)))
    if not len(row):
        return plain + space.values[:0].sum()
    return plain.index_put(
        (row, col), called(metric, points[row, None], points[col, None])[:, 0, 0]
    )


def _has_slope_at_zero(metric: Callable[..., Any], point: Tensor) -> bool:
    point = point.detach()[None].requires_grad_()
    distance = called(metric, point, point)
    slope = (
        torch.autograd.grad(distance, point, allow_unused=True)[0]
        if distance.requires_grad
        else None
    )
    return slope is None or bool(slope.isfinite().all())


_ADVICE = 'With metric="sqeuclidean" and no C, no such matrix is needed.'
