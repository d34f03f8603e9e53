"""The Gromov-Wasserstein loss, as a function and as a module."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar, Literal, overload

import torch
from torch import Tensor

from .._common.dynamo import uncompiled
from .._common.public import public
from ..loss.inputs import Clouds, Distance, Number, Weights
from ..loss.module_base import WarmModule
from .gromov_batch import Choices, evaluate, read_choices, read_init
from .spaces import read_pairs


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
            which need not be symmetric. Only "sqeuclidean" without `C` needs no n x n matrix.
        C: Costs between the clouds, of shape (n, m), or a batch or a list of them. The objective is
            then `alpha` times the above, plus `(1 - alpha) * (P * C).sum()`.
        alpha: A number from 0 to 1. It matters only with `C`.
        init: A plan to start from, or one for each problem. The default is the product plan.
        reduction: Over a batch: "mean", "sum" or "none".
        max_iter: The most steps. A `RuntimeWarning` tells if the plan had not settled by then.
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
    choices = read_choices(metric, alpha, reduction, max_iter)
    given = read_pairs(x, y, a, b, C, metric)
    return evaluate(given, choices, read_init(init, given), return_plan)[0]


@public()
class GromovWassersteinLoss(WarmModule):
    """`gromov_wasserstein` as a module, which starts each call from its last plan.

    The result is a local minimum, so **the warm start can change the value**, unlike in `W2Loss`.
    It follows one minimum while the clouds move. If the last plan has lost half of its lead over
    the product plan, as with fresh samples, the call starts cold.

    Each argument is also an attribute. Setting one checks it, and it holds from the next call on.

    Args:
        metric, alpha, reduction, max_iter: These are as for `gromov_wasserstein`.
        warm_start: Start each call from the last one with the same `key`.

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
        "reduction": "mean",
        "warm_start": True,
        "max_iter": 1000,
    }
    _settings: Choices
    metric: Distance
    alpha: float
    reduction: str
    max_iter: int

    def __init__(
        self,
        *,
        metric: Distance = "sqeuclidean",
        alpha: Number = 0.5,
        reduction: str = "mean",
        warm_start: bool = True,
        max_iter: int = 1000,
    ) -> None:
        options = {"metric": metric, "alpha": alpha, "reduction": reduction, "max_iter": max_iter}
        super().__init__(options | {"warm_start": warm_start})

    def _read_options(self, options: dict[str, Any]) -> tuple[Choices, dict[str, Any]]:
        choices = read_choices(*(options[name] for name in Choices._fields))
        return choices, choices._asdict()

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
        given, training = read_pairs(x, y, a, b, C, self.metric), torch.is_grad_enabled()
        warm = init is None and self.warm_start
        starts = self._starts.get(key, training) if warm else read_init(init, given)
        output, starts = evaluate(given, self._settings, starts, return_plan)
        if self.warm_start:
            self._starts.put(key, training, starts)
        return output

    if TYPE_CHECKING:
        __call__ = forward
