"""The Gromov-Wasserstein loss, as a function and as a module."""

import time
import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, overload

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..._common import checks
from ..._common.arrays import concatenated, ids
from ..._common.dynamo import uncompiled
from ..._common.public import public
from ...loss.evaluate import convert_like_inputs
from ...loss.option_module import WarmModule
from ...loss.plans import sparse_plan
from ...loss.reading.inputs import Clouds, Distance, Number, Weights
from ...loss.transforms import never_recomputed, untransformed
from ...solver.kernels.plans import Plan
from ...solver.problem.user_plans import check_plan
from ...solver.request import Options
from .groups import GromovSettings, find_minima
from .minimum import Minimum, StartPlan
from .spaces import SpacePairs, read_pairs
from .within import METRICS


@overload
def gromov_wasserstein(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    metric: Distance = "sqeuclidean",
    C: Clouds | None = None,
    alpha: Number = 0.5,
    init: Any = None,
    starts: int = 1,
    reduction: str = "mean",
    max_iter: int = 1000,
    return_plan: Literal[False] = False,
) -> Tensor: ...
@overload
def gromov_wasserstein(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    metric: Distance = "sqeuclidean",
    C: Clouds | None = None,
    alpha: Number = 0.5,
    init: Any = None,
    starts: int = 1,
    reduction: str = "mean",
    max_iter: int = 1000,
    return_plan: Literal[True],
) -> tuple[Tensor, Tensor]: ...
@overload
def gromov_wasserstein(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    metric: Distance = "sqeuclidean",
    C: Clouds | None = None,
    alpha: Number = 0.5,
    init: Any = None,
    starts: int = 1,
    reduction: str = "mean",
    max_iter: int = 1000,
    return_plan: bool,
) -> Tensor | tuple[Tensor, Tensor]: ...
@uncompiled
def gromov_wasserstein(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    metric: Distance = "sqeuclidean",
    C: Clouds | None = None,
    alpha: Number = 0.5,
    init: Any = None,
    starts: int = 1,
    reduction: str = "mean",
    max_iter: int = 1000,
    return_plan: bool = False,
) -> Tensor | tuple[Tensor, Tensor]:
    """Find a local minimum of `sum (A[i, k] - B[j, l])² P[i, j] P[k, l]` over the plans `P`.

    A and B are the distances within each cloud, so the clouds may lie in different spaces. The
    objective is not convex: **the result is a local minimum**, and depends on the start. Each step
    is an exact transport problem, and none raises the objective. The method is that of Peyré,
    Cuturi and Solomon (2016), and the fused form that of Vayer and others (2019).

    Args:
        x, y: Points, of shapes (n, d) and (m, e). Batches and lists are as for `W2Loss`.
        a, b: Their weights, which are scaled to sum 1. The default is uniform.
        metric: "sqeuclidean", or any metric of `W2Loss`. With "precomputed", x and y are A and B,
            which need not be symmetric. They may be sparse, with zeros for the missing entries.
            Only "sqeuclidean" without `C` needs no n x n matrix.
        C: Costs between the clouds, of shape (n, m), or a batch or a list of them. The objective is
            then `alpha` times the above, plus `(1 - alpha) * (P * C).sum()`.
        alpha: A number from 0 to 1. It matters only with `C`.
        init: A plan to start from, or one for each problem. By default the first plan pairs points
            whose distances to the others are alike.
        starts: Try this many starts, the same at each call, and keep the lowest minimum. `init`
            takes the place of the first.
        reduction: Over a batch: "mean", "sum" or "none".
        max_iter: The most steps from a start. A `RuntimeWarning` tells if the plan had not settled.
        return_plan: Also return the plan, as a sparse tensor without gradient.

    Returns:
        The objective, with no root taken, or `(objective, plan)`. It is differentiable in the
        points or matrices, in `C` and in the weights. Second derivatives hold the plan fixed.

    Raises:
        ValueError: An input is not finite where it has weight, a weight is negative, a cloud is
            empty, the shapes disagree, or an option has a bad value.

    Example:
        >>> import torch
        >>> from rbcd_torch import gromov_wasserstein
        >>> on_line = torch.tensor([[0.0], [1.0], [3.0]])
        >>> in_plane = torch.tensor([[5.0, 3.0], [5.0, 0.0], [5.0, 1.0]])
        >>> value, plan = gromov_wasserstein(on_line, in_plane, return_plan=True)
        >>> round(value.item(), 9), plan.to_dense().argmax(1).tolist()
        (0.0, [1, 2, 0])
    """
    settings = _read_settings(metric, alpha, reduction, max_iter, starts)
    problems = read_pairs(x, y, a, b, C, metric)
    minima, values = find_minima(problems, settings, _read_init(init, problems))
    return _make_output(problems, settings, minima, values, return_plan)


@public()
class GromovWassersteinLoss(WarmModule):
    """`gromov_wasserstein` as a module, which starts each call from its last plan.

    The result is a local minimum, so **the warm start can change the value**, unlike in `W2Loss`.
    It follows one minimum while the clouds move. If the last plan has lost half of its lead over
    the product plan, as with fresh samples, the call starts cold.

    Each argument is also an attribute. Setting one checks it, and it holds from the next call on.

    Args:
        metric, alpha, starts, reduction, max_iter: These are as for `gromov_wasserstein`.
        warm_start: Let the last plan with the same `key` take the place of the first start.

    Returns:
        The call `(x, y, a=None, b=None, *, C=None, init=None, key=None, return_plan=False)` gives
        the objective, or `(objective, plan)`. `init` takes the place of the warm start.

    Raises:
        ValueError: An option has a bad value, or a call has bad input.

    Example:
        >>> import torch
        >>> from rbcd_torch import GromovWassersteinLoss
        >>> GromovWassersteinLoss()(torch.tensor([0.0, 1.0]), torch.tensor([0.0, 2.0]))
        tensor(4.5000)
    """

    _defaults: ClassVar[dict[str, Any]] = {
        "metric": "sqeuclidean",
        "alpha": 0.5,
        "starts": 1,
        "reduction": "mean",
        "warm_start": True,
        "max_iter": 1000,
    }
    _settings: GromovSettings
    metric: Distance
    alpha: float
    starts: int
    reduction: str
    max_iter: int

    def __init__(
        self,
        *,
        metric: Distance = "sqeuclidean",
        alpha: Number = 0.5,
        starts: int = 1,
        reduction: str = "mean",
        warm_start: bool = True,
        max_iter: int = 1000,
    ) -> None:
        options = {
            "metric": metric,
            "alpha": alpha,
            "starts": starts,
            "reduction": reduction,
            "warm_start": warm_start,
            "max_iter": max_iter,
        }
        super().__init__(options)

    def _read_options(self, options: dict[str, Any]) -> tuple[GromovSettings, dict[str, Any]]:
        settings = _read_settings(**{name: options[name] for name in GromovSettings._fields})
        return settings, settings._asdict()

    @overload
    def forward(
        self,
        x: Clouds,
        y: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        C: Clouds | None = None,
        init: Any = None,
        key: Hashable = None,
        return_plan: Literal[False] = False,
    ) -> Tensor: ...
    @overload
    def forward(
        self,
        x: Clouds,
        y: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        C: Clouds | None = None,
        init: Any = None,
        key: Hashable = None,
        return_plan: Literal[True],
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def forward(
        self,
        x: Clouds,
        y: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        C: Clouds | None = None,
        init: Any = None,
        key: Hashable = None,
        return_plan: bool,
    ) -> Tensor | tuple[Tensor, Tensor]: ...
    @uncompiled
    def forward(
        self,
        x: Clouds,
        y: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        C: Clouds | None = None,
        init: Any = None,
        key: Hashable = None,
        return_plan: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Compute the loss between the spaces `x` and `y`, with the weights `a` and `b`."""
        problems = read_pairs(x, y, a, b, C, self.metric)
        began = time.perf_counter()
        is_training = torch.is_grad_enabled()
        if init is None and self.warm_start:
            given = self._starts.get(key, is_training)
        else:
            given = _read_init(init, problems)
        with never_recomputed():
            minima, values = find_minima(problems, self._settings, given)
        if self.warm_start:
            next_starts = {k: minimum.as_start() for k, minimum in enumerate(minima)}
            self._starts.put(key, is_training, next_starts)
        warm = sum(minimum.started_warm for minimum in minima)
        self._tally.add(len(minima), warm, time.perf_counter() - began)
        return _make_output(problems, self._settings, minima, values, return_plan)

    if TYPE_CHECKING:
        __call__ = forward


def _read_settings(
    metric: Any, alpha: Any, reduction: Any, max_iter: Any, starts: Any
) -> GromovSettings:
    if not callable(metric):
        checks.check_choice("metric", metric, METRICS)
    alpha = checks.as_number("alpha", alpha)
    if not (checks.is_real(alpha) and 0 <= alpha <= 1):
        raise ValueError(f"alpha must be a number from 0 to 1, not {alpha!r}")
    checks.check_choice("reduction", reduction, ("mean", "sum", "none"))
    max_iter = checks.check_count("max_iter", max_iter, 1)
    starts = checks.check_count("starts", starts, 1)
    return GromovSettings(metric, float(alpha), reduction, max_iter, starts)


def _read_init(init: Any, problems: SpacePairs) -> Mapping[int, StartPlan]:
    """Give each problem's `init`, scaled to the total 1."""
    if init is None:
        return {}
    options = Options(init=init)
    starts = {}
    for k, pair in enumerate(problems.pairs):
        given = options.for_problem(k, len(problems.pairs)).init
        checked = untransformed(partial(check_plan, "init", given, pair.shape))
        entries = scipy.sparse.coo_array(checked)
        total = entries.sum()
        if total == 0:
            raise ValueError("init must be a plan, but it is all zeros")
        row = entries.row.astype(np.uint32)
        col = entries.col.astype(np.uint32)
        starts[k] = StartPlan(Plan(row, col, entries.data / total), pair.shape)
    return starts


def _make_output(
    problems: SpacePairs,
    settings: GromovSettings,
    minima: list[Minimum],
    values: Tensor,
    return_plan: bool,
) -> Tensor | tuple[Tensor, Tensor]:
    """Reduce the values to the loss, in the dtype and on the device of the inputs."""
    if not all(minimum.is_settled for minimum in minima):
        warnings.warn(
            f"Gromov-Wasserstein reached max_iter={settings.max_iter} before its plan had settled, "
            "so the value and its gradients are not those of a local minimum. Raise the limit.",
            RuntimeWarning,
            stacklevel=4,
        )
    if settings.reduction == "mean":
        values = values.mean()
    elif settings.reduction == "sum" or not problems.is_batch:
        values = values.sum()
    largest = max(abs(minimum.value) for minimum in minima)
    loss = convert_like_inputs(values, largest, problems.inputs)
    if not return_plan:
        return loss
    arcs = concatenated(minimum.plan for minimum in minima)
    problem_of_arc = np.repeat(ids(len(minima)), [len(minimum.plan.row) for minimum in minima])
    plan = sparse_plan(arcs, problem_of_arc, problems.spans, problems.is_batch, problems.inputs)
    return loss, plan
