"""From the problems of one call to their minima, in groups that one descent can take together.

At a local minimum, the derivatives in the distances and in C are those of the objective with the
plan held fixed. The derivatives in the weights are the duals of the last step.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Floats, where
from ...loss.reading.inputs import Distance, Inputs
from ...loss.transforms import arrays_of, needs_gradient, untransformed
from ...solver.kernels.plans import Plan
from .matrix_descent import descend_matrices
from .matrix_objective import direct_graph, expanded_graph, fits_direct_graph, inner, pose_problems
from .matrix_starts import first_start, numbered_start
from .minimum import Minimum, StartPlan, are_equal_weights, refuse_overflow
from .point_descent import descend_points
from .point_objective import centre_cloud, points_graph
from .spaces import SpacePair, SpacePairs
from .within import distances_within


class GromovSettings(NamedTuple):
    """The checked options of a call."""

    metric: Distance
    alpha: float
    reduction: str
    max_iter: int
    starts: int


def find_minima(
    problems: SpacePairs, settings: GromovSettings, given: Mapping[int, StartPlan]
) -> tuple[list[Minimum], Tensor]:
    """Give each problem's minimum, and all their values as a float64 tensor with its graph."""
    minima: dict[int, Minimum] = {}
    graphs = []
    for group in _group_by_size(problems.pairs):
        pairs = [problems.pairs[k] for k in group]
        starts = [_choose_start(problems.pairs[k], given.get(k)) for k in group]
        if len(pairs) == 1 and _is_plain_sqeuclidean(pairs[0], settings):
            found, graph = _solve_points(pairs[0], starts[0], settings)
        else:
            found, graph = _solve_matrices(pairs, starts, settings, problems.inputs)
        minima.update(zip(group, found, strict=True))
        if graph is not None:
            graphs.append((group, graph))
        if _wants_duals(pairs[0]):
            graphs.append((group, torch.stack(list(map(_weights_graph, pairs, found)))))

    in_order = [minima[k] for k in range(len(minima))]
    values = torch.from_numpy(np.array([minimum.value for minimum in in_order]))
    for group, graph in graphs:  # Each adds its derivatives, and zero to the values.
        values = values.index_add(0, torch.from_numpy(np.array(group)), graph - graph.detach())
    return in_order, values


def _group_by_size(pairs: list[SpacePair]) -> list[list[int]]:
    """Small problems of about one size are padded into a batch. Each of the others goes alone."""
    sizes = [max(pair.shape) for pair in pairs]
    groups: list[list[int]] = []
    for k in sorted(range(len(pairs)), key=sizes.__getitem__):
        if groups and _pads_together(len(groups[-1]), sizes[groups[-1][0]], sizes[k]):
            groups[-1].append(k)
        else:
            groups.append([k])
    return groups


def _is_plain_sqeuclidean(pair: SpacePair, settings: GromovSettings) -> bool:
    return settings.metric == "sqeuclidean" and pair.C is None


def _wants_duals(pair: SpacePair) -> bool:
    return needs_gradient(pair.x.weights, pair.y.weights)


def _choose_start(pair: SpacePair, given: StartPlan | None) -> StartPlan | None:
    """Choose `init`, or else the identity between equal spaces, or else the last call's plan."""
    if given is not None and given.is_init:
        return given
    return _identity_start(pair) or (given if given and given.shape == pair.shape else None)


def _identity_start(pair: SpacePair) -> StartPlan | None:
    """Give the plan that leaves each point in place, if that is sure to be the global minimum."""
    if pair.x.values.shape != pair.y.values.shape:
        return None
    a, b, C = arrays_of(pair.x.weights, pair.y.weights, pair.C)
    if not (are_equal_weights(a, b) and (pair.x.values == pair.y.values).all()):
        return None
    points = where(a > 0)
    if C is not None and (C[np.ix_(points, points)].min(1) < C[points, points]).any():
        return None
    return StartPlan(Plan(points, points, a[points]), pair.shape)


def _lower(first: Minimum, second: Minimum) -> Minimum:
    is_lower = second.value < first.value
    return second._replace(started_warm=first.started_warm) if is_lower else first


def _solve_points(
    pair: SpacePair, given: StartPlan | None, settings: GromovSettings
) -> tuple[list[Minimum], Tensor | None]:
    """Give the lowest minimum of all starts, and its objective with a graph if one is needed."""
    x_points, a, y_points, b = arrays_of(*pair.x, *pair.y)
    with np.errstate(over="ignore", invalid="ignore"):
        x = centre_cloud(x_points, a)
        y = centre_cloud(y_points, b)
    refuse_overflow(x.squares + y.squares)
    wants_duals = _wants_duals(pair)
    minimum = descend_points(x, y, 0, given, settings.max_iter, wants_duals)
    for number in range(1, settings.starts):
        other = descend_points(x, y, number, None, settings.max_iter, wants_duals)
        minimum = _lower(minimum, other)
    if not needs_gradient(pair.x.values, pair.y.values):
        return [minimum], None
    graph = points_graph(
        pair.x.values, pair.y.values, torch.from_numpy(a), torch.from_numpy(b), minimum
    )
    return [minimum], graph[None]


def _solve_matrices(
    pairs: list[SpacePair],
    given: list[StartPlan | None],
    settings: GromovSettings,
    inputs: Inputs,
) -> tuple[list[Minimum], Tensor | None]:
    """Give the lowest minima of all starts, and their objectives with a graph if one is needed."""
    A = _pad([distances_within("x", pair.x, settings.metric, inputs) for pair in pairs])
    B = _pad([distances_within("y", pair.y, settings.metric, inputs) for pair in pairs])
    a = _pad([pair.x.weights for pair in pairs]).detach()
    b = _pad([pair.y.weights for pair in pairs]).detach()
    costs = [pair.C for pair in pairs if pair.C is not None]
    C = _pad(costs) if costs else None
    alpha = 1.0 if C is None else settings.alpha
    A_array, B_array, a_array, b_array, C_array = arrays_of(A, B, a, b, C)
    shapes = [pair.shape for pair in pairs]
    are_clouds = _is_plain_sqeuclidean(pairs[0], settings)
    wants_duals = _wants_duals(pairs[0])

    def descend_from_each_start() -> list[Minimum]:
        problems = pose_problems(A_array, B_array, a_array, b_array, C_array, alpha)
        start, is_warm = first_start(problems, given, are_clouds)
        minima = descend_matrices(problems, shapes, *start, settings.max_iter, wants_duals)
        for number in range(1, settings.starts):
            start = numbered_start(problems, number, are_clouds)
            others = descend_matrices(problems, shapes, *start, settings.max_iter, wants_duals)
            minima = list(map(_lower, minima, others))
        return [one._replace(started_warm=warm) for one, warm in zip(minima, is_warm, strict=True)]

    minima = untransformed(descend_from_each_start)
    if not needs_gradient(A, B, C):
        return minima, None
    P = torch.from_numpy(_dense_plans(minima, A.shape[1], B.shape[1]))
    E = _matrices_graph(A, B, a, b, P, minima)
    return minima, E if C is None else alpha * E + (1 - alpha) * inner(C, P)


def _matrices_graph(
    A: Tensor, B: Tensor, a: Tensor, b: Tensor, P: Tensor, minima: list[Minimum]
) -> Tensor:
    """Give E with its graph: from differences where it is cancelled, and elsewhere expanded."""
    cancelled = [
        k
        for k, minimum in enumerate(minima)
        if minimum.is_cancelled and fits_direct_graph(minimum.plan, *P.shape[1:])
    ]
    if not cancelled:
        return expanded_graph(A, B, a, b, P)
    each_A = A.unbind()
    each_B = B.unbind()
    direct = torch.stack([direct_graph(each_A[k], each_B[k], minima[k].plan) for k in cancelled])
    if len(cancelled) == len(minima):
        return direct
    places = torch.from_numpy(np.array(cancelled, np.int64))
    return expanded_graph(A, B, a, b, P).index_put((places,), direct)


def _weights_graph(pair: SpacePair, minimum: Minimum) -> Tensor:
    """Give a · u + b · v, which has the value's derivatives in the weights."""
    u = torch.from_numpy(minimum.u)
    v = torch.from_numpy(minimum.v)
    return pair.x.weights @ u + pair.y.weights @ v


def _pad(tensors: Sequence[Tensor]) -> Tensor:
    """Stack tensors, with zeros at the end of each axis on which one is short."""
    if len(tensors) == 1:
        return tensors[0][None]
    shapes = {tensor.shape for tensor in tensors}
    if len(shapes) == 1:
        return torch.stack(list(tensors))
    largest = np.max(list(shapes), axis=0)
    padded = []
    for tensor in tensors:
        missing = (largest - tensor.shape).tolist()
        # torch takes the widths before and after each axis, from the last axis to the first.
        widths = [width for after in reversed(missing) for width in (0, after)]
        padded.append(torch.nn.functional.pad(tensor, widths))
    return torch.stack(padded)


def _dense_plans(minima: list[Minimum], n: int, m: int) -> Floats:
    P = np.zeros((len(minima), n, m))
    for k, minimum in enumerate(minima):
        P[k, minimum.plan.row, minimum.plan.col] = minimum.plan.mass
    return P


def _pads_together(count: int, smallest: int, n: int) -> bool:
    """Tell whether a problem of n points joins a padded batch.

    That batch has `count` problems so far, of which the smallest has `smallest` points.
    """
    return n <= min(128, 2 * smallest + 16) and count * n * n < 1 << 21
