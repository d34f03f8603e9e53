"""The work of `optimal_pairs`: reading two batches of items and their labels, and pairing them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Ints
from .._common.dynamo import uncompiled
from ..solver.assignment import pair_by_function, pair_points
from ..solver.assignment_classes import Labels, pair_by_function_and_class, pair_points_by_class
from ..solver.ground.named import FunctionMetric, read_metric
from ..solver.problem.from_function import Distances
from .device_products import with_device_products
from .metric_agreement import SolvedArcs, solve_on_agreed_costs
from .own_metric import distances_of
from .ranks.gather import gather_inputs
from .ranks.messages import exchange_results, is_distributed, run_on_first_rank
from .reading.clouds import embed_points
from .reading.inputs import Distance, Inputs, Number, Period, Values
from .reading.tensors import as_tensor, read_argument, result_dtype
from .settings import Settings, read_settings
from .transforms import arrays_of


@uncompiled
def pair_items(
    x: Values,
    y: Values,
    x_labels: Values | None,
    y_labels: Values | None,
    gather: bool,
    *,
    p: Number,
    metric: Distance,
    period: Period,
) -> tuple[Tensor, Tensor]:
    """Without `y_labels`, those of x serve both sides."""

    def read() -> tuple[Inputs, Settings, Labels | None]:
        settings = read_settings(read_metric(metric, p, period), power=True, reduction="sum")
        inputs = _read_items(x, y)
        labels = None if x_labels is None else _read_labels(x_labels, y_labels, inputs)
        if not gather:
            settings = with_device_products(settings, inputs)
        return embed_points(inputs, settings.metric), settings, labels

    pairs = _pair_across_ranks(read) if gather and is_distributed() else _pair(*read())
    i, j = torch.from_numpy(pairs)
    if isinstance(x, Tensor):
        i = i.to(x.device)
    if isinstance(y, Tensor):
        j = j.to(y.device)
    return i, j


def _read_items(x: Any, y: Any) -> Inputs:
    """Read two batches, and turn each item into a point."""
    source = read_argument("x", x, keep_device=True)
    target = read_argument("y", y, keep_device=True)
    x = source.tensor.detach()
    y = target.tensor.detach()
    # An empty list has no shape for its items, so it takes the other side's.
    if x.shape == (0,):
        x = x.view(0, *y.shape[1:])
    if y.shape == (0,):
        y = y.view(0, *x.shape[1:])
    if 0 in (x.ndim, y.ndim) or x.shape[1:] != y.shape[1:]:
        raise ValueError(
            "x and y must have the same shape (n, ...) after their first axis, not "
            f"{tuple(x.shape)} and {tuple(y.shape)}"
        )
    d = math.prod(x.shape[1:])
    dtype = result_dtype(torch.promote_types(source.dtype, target.dtype), source.device)
    return Inputs(x.reshape(len(x), d), y.reshape(len(y), d), None, None, dtype, source.device)


def _read_labels(x_labels: Values, y_labels: Values | None, inputs: Inputs) -> Labels:
    assert inputs.y is not None
    if y_labels is None and len(inputs.x) != len(inputs.y):
        raise ValueError(
            f"x has {len(inputs.x)} items and y has {len(inputs.y)}, so labels must be a tuple "
            "with those of each"
        )
    if y_labels is None:
        return (_read_integers("labels", x_labels, len(inputs.x)),) * 2
    return (
        _read_integers("labels[0]", x_labels, len(inputs.x)),
        _read_integers("labels[1]", y_labels, len(inputs.y)),
    )


def _read_integers(name: str, value: Values, count: int) -> Ints:
    labels = as_tensor(name, value)
    if labels.shape != (count,):
        raise ValueError(
            f"{name} must have one integer for each of {count} items, not the shape "
            f"{tuple(labels.shape)}. Turn one-hot labels into integers with .argmax(1)."
        )
    if labels.is_floating_point() and count:
        raise ValueError(
            f"{name} must be integers, not {labels.dtype}, which may have rounded two classes into "
            "one. Pass them as they were before any cast."
        )
    return arrays_of(labels.cpu().long())[0]


def _pair_across_ranks(read: Callable[[], tuple[Inputs, Settings, Labels | None]]) -> Ints:
    """Pair the joined batches of all ranks.

    Bad input on one rank raises on all. Rank 0 alone chooses the pairs, since the ranks might break
    ties differently.
    """
    (own, settings, _), labels_by_rank = exchange_results(read, lambda found: found[2])
    labels = None
    if any(labels_by_rank):
        if not all(labels_by_rank):
            raise ValueError("labels must be given on every rank or on none")
        x_labels, y_labels = map(np.concatenate, zip(*labels_by_rank, strict=True))
        labels = x_labels, y_labels
    inputs = gather_inputs(lambda: own)
    return run_on_first_rank(lambda: _pair(inputs, settings, labels))


def _pair(inputs: Inputs, settings: Settings, labels: Labels | None) -> Ints:
    if isinstance(settings.metric, FunctionMetric):
        assert inputs.y is not None
        n, m = len(inputs.x), len(inputs.y)

        def solve(distances: Distances) -> tuple[Ints, SolvedArcs]:
            if labels is None:
                pairs = pair_by_function(distances, n, m)
            else:
                pairs = pair_by_function_and_class(distances, labels)
            i, j = pairs
            return pairs, SolvedArcs(i, j, np.zeros_like(i))

        distances = distances_of(settings.metric, inputs)
        return solve_on_agreed_costs(solve, distances, max(n, m), inputs)[0]
    x, y = arrays_of(inputs.x, inputs.y)
    ground = settings.in_dimension(y.shape[1]).ground
    assert ground is not None
    if labels is None:
        return pair_points(x, y, ground, torch.get_num_threads())
    return pair_points_by_class(x, y, ground, labels, torch.get_num_threads())
