"""Reading the inputs of Gromov-Wasserstein into a list of checked problems, in float64."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._common import checks
from ..._common.devices import supported_dtype
from ...loss.reading.clouds import read_clouds
from ...loss.reading.costs import read_costs, read_weighted_costs
from ...loss.reading.inputs import Inputs
from ...loss.reading.placement import move_to_cpu, place_points
from ...loss.reading.shapes import spans_of
from ...loss.reading.sparse_costs import holds_sparse
from ...loss.reading.tensors import solver_array
from ...loss.transforms import arrays_of
from ...solver.spans import Spans


class Space(NamedTuple):
    #: The points (n, d), or their distances (n, n). Padding that was not finite is zero here.
    #: They are float64 on the CPU, unless a user's function measures them on a device.
    values: Tensor
    #: The weights, scaled to the total 1.
    weights: Tensor


class SpacePair(NamedTuple):
    """One problem."""

    x: Space
    y: Space
    #: The costs between the two spaces, if the problem is fused.
    C: Tensor | None
    shape: tuple[int, int]


class SpacePairs(NamedTuple):
    """The problems of one call."""

    pairs: list[SpacePair]
    spans: Spans
    is_batch: bool
    #: The inputs as they were read. They have the dtype and the device of the results.
    inputs: Inputs


def read_pairs(x: Any, y: Any, a: Any, b: Any, C: Any, metric: Any) -> SpacePairs:
    is_precomputed = metric == "precomputed"
    inputs = _read_distances(x, y, a, b) if is_precomputed else _read_points(x, y, a, b)
    inputs = place_points(inputs, metric if callable(metric) else None)
    assert inputs.y is not None
    # The spaces may differ in dimension, so the problems are located in tensors without that axis.
    spans, is_batch = spans_of(inputs._replace(x=inputs.x[..., :0], y=inputs.y[..., :0]))
    all_C: Sequence[Tensor | None] = [None] * spans.size
    if C is not None:
        costs = _read_fused_costs(C)
        cost_spans, is_cost_batch = spans_of(costs)
        spans = _broadcast_spans(spans, cost_spans.size)
        is_batch = is_batch or is_cost_batch
        all_C = _split_matrices(costs.x, *costs.sizes, spans.size)

    n, m = inputs.sizes
    if is_precomputed:
        all_x = _split_matrices(inputs.x, n, n, spans.size)
        all_y = _split_matrices(inputs.y, m, m, spans.size)
    else:
        all_x = _split(inputs.x, 2, n, spans.size)
        all_y = _split(inputs.y, 2, m, spans.size)
    all_a = _split(inputs.a, 1, n, spans.size)
    all_b = _split(inputs.b, 1, m, spans.size)

    pairs = []
    for k in range(spans.size):
        try:
            pairs.append(_check_pair(all_x[k], all_y[k], all_a[k], all_b[k], all_C[k], metric))
        except ValueError as error:
            place = f" (problem {k} of the batch)" if is_batch else ""
            raise ValueError(f"{error}{place}") from None
    return SpacePairs(pairs, spans, is_batch, inputs)


def _read_points(x: Any, y: Any, a: Any, b: Any) -> Inputs:
    for name, value in (("x", x), ("y", y)):
        if holds_sparse(value):
            raise ValueError(
                f"{name} is sparse, but points must be dense. If it is a graph's adjacency matrix, "
                'pass metric="precomputed".'
            )
    return read_clouds(x, y, a, b)


def _read_distances(x: Any, y: Any, a: Any, b: Any) -> Inputs:
    """Read the matrices A and B into the fields x and y."""
    first = move_to_cpu(read_weighted_costs(x, a, None, "x"))
    second = move_to_cpu(read_weighted_costs(y, None, b, "y"))
    return first._replace(
        x=_dense_square("x", first),
        y=_dense_square("y", second),
        b=second.b,
        dtype=supported_dtype(torch.promote_types(first.dtype, second.dtype), first.device),
        sizes=(first.sizes[0], second.sizes[0]),
        pattern=None,
        probes=first.probes + second.probes,
    )


def _dense_square(name: str, matrices: Inputs) -> Tensor:
    """Check that the matrices are square. What a sparse one does not store is zero."""
    rows, cols = matrices.shape[-2:] if matrices.sizes[0] is None else matrices.sizes
    if rows != cols:
        raise ValueError(
            f'with metric="precomputed", {name} must hold square matrices of distances'
        )
    if matrices.pattern is None:
        return matrices.x
    keys, shape = matrices.pattern
    checks.check_memory(f"{name} as a dense matrix", 64 * math.prod(shape), "Use smaller graphs.")
    zeros = matrices.x.new_zeros(math.prod(shape))
    return zeros.index_put((torch.from_numpy(keys),), matrices.x[: len(keys)]).view(shape)


def _read_fused_costs(C: Any) -> Inputs:
    costs = move_to_cpu(read_costs(C))
    if costs.pattern is not None:
        raise ValueError("C is sparse, but Gromov-Wasserstein needs a finite cost for every pair")
    return costs


def _broadcast_spans(spans: Spans, cost_count: int) -> Spans:
    """Let one pair of spaces serve a batch of costs, or one matrix of costs a batch of spaces."""
    if cost_count in (1, spans.size):
        return spans
    if spans.size > 1:
        raise ValueError(
            f"batch sizes must agree, but C has {cost_count} and the spaces have {spans.size}"
        )
    return Spans(cost_count, 0, 0, 0, 0, spans.n, spans.m)


def _split(tensor: Tensor | None, ndim: int, sizes: Any, count: int) -> Sequence[Any]:
    """Give each of `count` problems its part of a tensor. A part has `ndim` axes.

    All parts are cut in one operation, so that the backward pass fills one gradient and not one for
    each problem.
    """
    if tensor is None:
        return [None] * count
    tensor = tensor.double() if tensor.is_cpu else tensor
    if sizes is not None:
        return tensor.split(sizes)
    if tensor.ndim == ndim:
        return [tensor] * count
    return tensor.expand(count, *tensor.shape[1:]).unbind()


def _split_matrices(tensor: Tensor, n: Any, m: Any, count: int) -> Sequence[Tensor]:
    """Matrices of several shapes lie flattened and end to end. `n` and `m` then list the shapes."""
    if n is None:
        return _split(tensor, 2, None, count)
    shapes = list(zip(n, m, strict=True))
    parts = _split(tensor.flatten(), 1, [rows * cols for rows, cols in shapes], count)
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def _check_pair(
    x: Tensor, y: Tensor, a: Tensor | None, b: Tensor | None, C: Tensor | None, metric: Any
) -> SpacePair:
    n, m = x.shape[0], y.shape[0]
    checks.check_size("x", n)
    checks.check_size("y", m)
    a = _scale_weights("a", a, n)
    b = _scale_weights("b", b, m)
    if C is not None and C.shape != (n, m):
        raise ValueError(f"C must have shape {(n, m)}, a cost for each pair, not {tuple(C.shape)}")
    x = check_finite("x", x, a, a if metric == "precomputed" else None)
    y = check_finite("y", y, b, b if metric == "precomputed" else None)
    if C is not None:
        C = check_finite("C", C, a, b)
    return SpacePair(Space(x, a), Space(y, b), C, (n, m))


def _scale_weights(name: str, weights: Tensor | None, count: int) -> Tensor:
    if weights is None:
        return torch.from_numpy(np.full(count, 1 / count))
    checks.check_weights(name, arrays_of(weights)[0], count)
    return weights / weights.sum()


def has_weight(weights: Tensor) -> NDArray[np.bool_]:
    return arrays_of(weights)[0] > 0


def check_finite(
    name: str, values: Tensor, row_weights: Tensor, col_weights: Tensor | None
) -> Tensor:
    """Refuse entries that are not finite where row and column have weight. Make the others zero."""
    if not values.is_cpu and values.numel() and values.isfinite().all():
        return values
    array = solver_array(values)
    if array.shape[1] == 0:
        checks.check_points(name, array)
    if math.isfinite(array.sum()):
        return values
    matters = has_weight(row_weights)[:, None]
    if col_weights is not None:
        matters = matters & has_weight(col_weights)
    checks.refuse_not_finite(name, np.where(matters, array, 0))
    return values.nan_to_num(0, 0, 0)
