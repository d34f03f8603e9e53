"""From a batch of Gromov-Wasserstein problems to its loss, by the loop that suits each problem.

At a local minimum, the derivatives are those of the objective with the plan held fixed. In the
weights, the duals of the last step make up for the plan's own change.
"""

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._common import checks
from .._common.arrays import concatenated
from ..loss.autograd import handed_back
from ..loss.evaluate import sparse_plan
from ..loss.inputs import Distance
from ..loss.transforms import arrays_of, needs_gradient, untransformed
from ..loss.warm_starts import Starts
from ..solver import route
from ..solver.kernels.plans import Plan
from ..solver.options import Options
from ..solver.problem.user_plans import check_plan
from ..solver.spans import Spans
from . import gromov_matrices, gromov_points
from .gromov_matrices import Padded, padded
from .gromov_steps import Minimum, Start
from .spaces import METRICS, Pair, Pairs, within


class Choices(NamedTuple):
    metric: Distance
    alpha: float
    reduction: str
    max_iter: int


def read_choices(metric: Any, alpha: Any, reduction: Any, max_iter: Any) -> Choices:
    if not callable(metric):
        checks.check_choice("metric", metric, METRICS)
    if not (checks.is_real(alpha := checks.as_number("alpha", alpha)) and 0 <= alpha <= 1):
        raise ValueError(f"alpha must be a number from 0 to 1, not {alpha!r}")
    checks.check_choice("reduction", reduction, ("mean", "sum", "none"))
    return Choices(metric, float(alpha), reduction, checks.check_count("max_iter", max_iter, 1))


def read_init(init: Any, given: Pairs) -> Starts:
    starts = {}
    for k, pair in enumerate([] if init is None else given.pairs):
        own = Options(init=init).for_problem(k, len(given.pairs)).init
        plan = scipy.sparse.coo_array(untransformed(partial(check_plan, "init", own, pair.shape)))
        if not (total := plan.sum()):
            raise ValueError("init must be a plan, but it is all zeros")
        arcs = Plan(plan.row.astype(np.uint32), plan.col.astype(np.uint32), plan.data / total)
        starts[k] = Start(arcs, pair.shape, -math.inf)
    return starts


def _groups(pairs: list[Pair]) -> list[list[int]]:
    """Small problems are padded into batches, by size. Each of the others goes alone."""
    groups: list[list[int]] = []
    for k in sorted(range(len(pairs)), key=lambda k: max(pairs[k].shape)):
        if groups and route.pads_together(
            len(groups[-1]), max(pairs[groups[-1][0]].shape), max(pairs[k].shape)
        ):
            groups[-1].append(k)
        else:
            groups.append([k])
    return groups


def _solve_group(
    given: Pairs, pairs: list[Pair], starts: list[Start | None], choices: Choices
) -> tuple[list[Minimum], Tensor | None]:
    """Give the problems' minima, and the graph of their objectives if that may be needed."""
    first, metric = pairs[0], choices.metric
    if len(pairs) == 1 and metric == "sqeuclidean" and first.C is None:
        minimum = gromov_points.minimise(first, starts[0], choices.max_iter)
        needed = needs_gradient(*first.x, *first.y)
        return [minimum], gromov_points.objective(first, minimum.plan)[None] if needed else None
    problem = Padded(
        padded([within("x", pair.x, metric, given.like) for pair in pairs]),
        padded([within("y", pair.y, metric, given.like) for pair in pairs]),
        padded([pair.x.weights for pair in pairs]),
        padded([pair.y.weights for pair in pairs]),
        None if first.C is None else padded([pair.C for pair in pairs if pair.C is not None]),
    )
    alpha, duals = 1.0 if first.C is None else choices.alpha, needs_gradient(problem.a, problem.b)
    arrays, shapes = arrays_of(*problem), np.array([pair.shape for pair in pairs])

    def minimise() -> tuple[list[Minimum], Tensor]:
        plain: list[Any] = [array if array is None else torch.from_numpy(array) for array in arrays]
        return gromov_matrices.minimise(
            Padded(*plain), shapes, starts, alpha, choices.max_iter, duals
        )

    minima, plans = untransformed(minimise)
    return minima, gromov_matrices.objective(problem, plans, alpha) if needs_gradient(
        *problem
    ) else None


def evaluate(
    given: Pairs, choices: Choices, starts: Starts, return_plan: bool
) -> tuple[Any, Starts]:
    """Give the loss, or the loss and the plan, and the starts for the next call."""
    found: dict[int, Minimum] = {}
    changes = torch.from_numpy(np.zeros(len(given.pairs)))
    for group in _groups(given.pairs):
        pairs = [given.pairs[k] for k in group]
        own = [
            starts[k] if k in starts and starts[k].shape == given.pairs[k].shape else None
            for k in group
        ]
        minima, near = _solve_group(given, pairs, own, choices)
        found |= zip(group, minima, strict=True)
        if near is not None:
            near = near + _in_weights(pairs, minima)
            changes = changes.index_add(0, torch.from_numpy(np.array(group)), near - near.detach())
    minima = [found[k] for k in range(len(found))]
    if not all(minimum.settled for minimum in minima):
        warnings.warn(
            f"Gromov-Wasserstein reached max_iter={choices.max_iter} before its plan had settled, "
            "so the value and its gradients are not those of a local minimum. Raise the limit.",
            RuntimeWarning,
            stacklevel=4,
        )
    values = np.array([minimum.value for minimum in minima])
    losses = torch.from_numpy(values) + changes
    if choices.reduction != "none" or not given.batched:
        losses = losses.mean() if choices.reduction == "mean" else losses.sum()
    loss = handed_back(losses, np.abs(values).max(), given.like)
    new_starts = {k: minimum.as_start() for k, minimum in enumerate(minima)}
    if not return_plan:
        return loss, new_starts
    spans = Spans(len(minima), 0, 0, 0, 0, *np.array([pair.shape for pair in given.pairs]).T)
    problem = np.repeat(
        np.arange(len(minima), dtype=np.uint32), [len(its.plan.row) for its in minima]
    )
    plan = concatenated(minimum.plan for minimum in minima)
    return (loss, sparse_plan(plan, problem, spans, given.batched, given.like)), new_starts


def _in_weights(pairs: list[Pair], minima: list[Minimum]) -> Tensor | float:
    if not needs_gradient(pairs[0].x.weights, pairs[0].y.weights):
        return 0.0
    return torch.stack(
        [
            pair.x.weights @ torch.from_numpy(its.u) + pair.y.weights @ torch.from_numpy(its.v)
            for pair, its in zip(pairs, minima, strict=True)
        ]
    )
