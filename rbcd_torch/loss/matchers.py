"""Optimal one-to-one pairs, as indices."""

import math
from collections.abc import Sequence
from typing import Any, cast, overload

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._common.arrays import Ints
from .._common.budget import Budget
from .._common.checks import as_number, is_real
from .._common.dynamo import uncompiled
from ..solver.assignment import (
    by_transport,
    pair_below,
    pair_by_function,
    pair_matrices,
    pair_matrix,
    pair_points,
    pair_sparse,
)
from ..solver.costs.sharded import Team
from ..solver.ground.named import FunctionMetric, read_metric
from ..solver.problem.from_shards import ShardedProblem
from .gather import as_team, gathered
from .inputs import Clouds, Distance, Inputs, Number, Period, Values, placed, read_costs
from .own_metric import distances_of
from .ranks import is_distributed, led
from .settings import Settings, read_settings
from .sparse import holds_sparse
from .tensors import is_list_of, read, result_dtype, unpacked
from .transforms import arrays_of


@uncompiled
def optimal_pairs(
    x: Values,
    y: Values,
    *,
    p: Number = 2,
    metric: Distance = "euclidean",
    period: Period = None,
    gather: bool = False,
) -> tuple[Tensor, Tensor]:
    """Pair the items of two batches one to one, at the least total `distance ** p`.

    Args:
        x, y: Batches of shapes (n, ...) and (m, ...). Each item is flattened into one point.
        p: The power of the distance, from 1 to 100.
        metric: The distance between points: a name or a function, as for `W2Loss`.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
        gather: Under `torch.distributed`, pair the batches of all ranks, joined in their order.
            Every rank must make the call, and gets the same indices into the joined batches.

    Returns:
        The indices `i, j` of min(n, m) pairs `x[i], y[j]`, on the devices of `x` and of `y`. `i`
        ascends. If n <= m it is `arange(n)`, so that `y[j]` lines up with `x`.

    Raises:
        ValueError: An item is not finite, or the shapes of the items disagree.

    Example:
        >>> import torch
        >>> from rbcd_torch import optimal_pairs
        >>> optimal_pairs(torch.tensor([0.0, 5.0]), torch.tensor([6.0, 9.0, 1.0]))
        (tensor([0, 1]), tensor([2, 0]))
    """

    def settings() -> Settings:
        return read_settings(read_metric(metric, p, period), power=True, reduction="sum")

    def items() -> Inputs:
        return placed(_read_items(x, y), settings().metric)

    if not (gather and is_distributed()):
        found = _pairs(items(), settings())
    else:
        inputs = gathered(items, settings)
        if inputs.rows is None:  # Rank 0 alone decides, in case the ranks would break ties apart.
            found = led(lambda: None, lambda _: _pairs(inputs, settings()))
        else:
            found = as_team(inputs, settings(), lambda team: _pairs(inputs, settings(), team))
    i, j = torch.from_numpy(found)
    return i.to(x.device) if isinstance(x, Tensor) else i, j.to(y.device) if isinstance(
        y, Tensor
    ) else j


def _read_items(x: Any, y: Any) -> Inputs:
    """Read two batches, and flatten each item into a point."""
    source, target = read("x", x), read("y", y)
    first, second = source.tensor.detach(), target.tensor.detach()
    # An empty list has no shape for its items, so it takes the other side's.
    first = first.view(0, *second.shape[1:]) if first.shape == (0,) else first
    second = second.view(0, *first.shape[1:]) if second.shape == (0,) else second
    if 0 in (first.ndim, second.ndim) or first.shape[1:] != second.shape[1:]:
        raise ValueError(
            "x and y must have the same shape (n, ...) after their first axis, not "
            f"{tuple(first.shape)} and {tuple(second.shape)}"
        )
    first, second = (side.reshape(len(side), math.prod(side.shape[1:])) for side in (first, second))
    dtype = result_dtype(torch.promote_types(source.dtype, target.dtype), source.device)
    return Inputs(first, second, None, None, dtype, source.device)


def _pairs(inputs: Inputs, settings: Settings, team: Team | None = None) -> Ints:
    (x, y), threads = arrays_of(inputs.x, inputs.y), torch.get_num_threads()
    if isinstance(settings.metric, FunctionMetric):
        return pair_by_function(distances_of(settings.metric, inputs), len(x), len(y))
    ground = settings.in_dimension(y.shape[1]).ground
    assert ground is not None
    if team is None:
        return pair_points(x, y, ground, threads)
    return by_transport(ShardedProblem(team, y, None, None, ground), Budget(threads))


@overload
def linear_sum_assignment(
    C: Tensor | NDArray[Any], maximize: bool = False, *, cost_limit: None = None
) -> tuple[Tensor, Tensor]: ...
@overload
def linear_sum_assignment(
    C: Sequence[Tensor | NDArray[Any]], maximize: bool = False, *, cost_limit: Number | None = None
) -> tuple[list[Tensor], list[Tensor]]: ...
@overload
def linear_sum_assignment(
    C: Clouds, maximize: bool = False, *, cost_limit: Number | None = None
) -> tuple[Any, Any]: ...
@uncompiled
def linear_sum_assignment(
    C: Any, maximize: bool = False, *, cost_limit: Number | None = None
) -> tuple[Any, Any]:
    """Choose min(n, m) entries of each matrix, no two in one line, with the least sum.

    Unlike SciPy's function of this name, it takes batches, calls its argument `C`, and always
    returns tensors. Their items do not hash like integers, so `set(j)` is not a set of indices. For
    code written against SciPy, use `rbcd_torch.compat.linear_sum_assignment`.

    Args:
        C: Costs of shape (n, m) or (B, n, m), or a list of matrices. `inf` forbids a pair. If
            they are sparse, torch's or SciPy's, the allowed pairs are the stored ones, zeros too.
        maximize: Seek the greatest sum instead. Then `-inf` forbids a pair.
        cost_limit: Choose any number of pairs, with the least sum of `C[i, j] - cost_limit`. Each
            pair then costs less than that. `inf` asks for as many allowed pairs as there can be,
            and then the cheapest. With `maximize`, pairs exceed the limit, which may be `-inf`.

    Returns:
        The int64 rows `i` and columns `j`, on the device of `C`, with `i` ascending. Each has the
        shape (k,) or (B, k), or is a list if `C` is, or is a batch with a limit. Equal costs give
        the identity.

    Raises:
        ValueError: A cost is NaN, or the forbidden pairs leave no solution.

    Example:
        >>> import torch
        >>> from rbcd_torch import linear_sum_assignment
        >>> linear_sum_assignment(torch.tensor([[4.0, 1.0, 3.0], [2.0, 0.0, 5.0]]))
        (tensor([0, 1]), tensor([1, 0]))
    """
    if isinstance(C := unpacked(C), list | tuple) and not C:
        return [], []
    inputs = read_costs(C)
    listed = is_list_of(C, 2) or (isinstance(C, list | tuple) and holds_sparse(C))
    shape, costs = inputs.shape, np.ascontiguousarray(arrays_of(inputs.x)[0])
    if inputs.sizes == (None, None):
        sizes = np.full((shape[0] if len(shape) == 3 else 1, 2), shape[-2:], np.int64)
    else:
        sizes = np.array(inputs.sizes, np.int64).T
    limit, maximize, threads = _read_limit(cost_limit), bool(maximize), torch.get_num_threads()
    single, counts = len(shape) == 2 and not listed, sizes.min(1).tolist()
    if inputs.pattern is None and limit is None:
        found = (
            pair_matrix(costs, maximize, lambda: threads)
            if single
            else pair_matrices(costs.ravel(), sizes, maximize, threads)
        )
    else:
        if inputs.pattern is not None:
            parts = pair_sparse(inputs.pattern.keys, costs, sizes, maximize, limit, threads)
        else:
            parts = pair_below(costs.ravel(), sizes, maximize, cast(float, limit), threads)
        found = np.hstack([np.empty((2, 0), np.int64), *parts])
        counts = [part.shape[1] for part in parts]
    i, j = torch.from_numpy(found).to(inputs.device)
    if single:
        return i, j
    if listed or limit is not None:
        return (list(i.split(counts)), list(j.split(counts))) if counts else ([], [])
    return i.view(shape[0], min(shape[1:])), j.view(shape[0], min(shape[1:]))


def _read_limit(limit: Any) -> float | None:
    if (limit := as_number("cost_limit", limit)) is not None and not (
        is_real(limit) and limit == limit
    ):
        raise ValueError(f"cost_limit must be a number, or inf, not {limit!r}")
    return None if limit is None else float(limit)
