"""The loss between all the points of an epoch, as a torchmetrics `Metric`."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from .._common.checks import check_dimensions
from .._common.public import public
from ..loss.modules import WassersteinLoss
from ..loss.reading.inputs import Number, Values
from ..loss.reading.tensors import as_tensor

#: These keywords are those of torchmetrics. All others are the loss's.
_METRIC_OPTIONS = (
    "compute_on_cpu",
    "compute_with_cache",
    "dist_sync_fn",
    "dist_sync_on_step",
    "distributed_available_fn",
    "process_group",
    "sync_on_compute",
)


@public("rbcd_torch.training")
class WassersteinMetric(Metric):
    """The distance W_p between all the points that were passed to `update`, on all ranks.

    A mean of the distances between small batches can rank a shrunken model above the true one. One
    distance between all the points has less of that bias, and `debias=True` removes it. The points
    are stored until `reset()`. Ranks may hold different numbers of them, or none.

    Args:
        p: The power of the distance between points, from 1 to 100.
        **options: The keywords of `WassersteinLoss` but for `gather`, and those that any
            torchmetrics `Metric` takes, such as `sync_on_compute`.

    Returns:
        `compute()` gives the loss as a scalar without gradient. Calling the metric updates it, and
        gives the loss of that batch alone.

    Raises:
        ValueError: An option has a bad value, the points differ in dimension or are not finite, or
            there are none.
        TypeError: An option is unknown.

    Example:
        >>> import torch
        >>> from rbcd_torch.training import WassersteinMetric
        >>> metric = WassersteinMetric(p=1)
        >>> metric.update(torch.tensor([0.0]), torch.tensor([6.0]))
        >>> metric.update(torch.tensor([5.0]), torch.tensor([1.0]))
        >>> metric.compute()
        tensor(1.)
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    x: list[Tensor]
    y: list[Tensor]

    def __init__(self, p: Number = 2, **options: Any) -> None:
        if options.get("gather"):
            raise ValueError("WassersteinMetric joins the ranks' points itself: leave gather out")
        metric_options = {name: options.pop(name) for name in _METRIC_OPTIONS if name in options}
        if metric_options.get("dist_sync_fn") is None:
            metric_options["dist_sync_fn"] = _gather_points
        super().__init__(**metric_options)
        self._loss = WassersteinLoss(p, **options)
        self.add_state("x", [], dist_reduce_fx="cat")
        self.add_state("y", [], dist_reduce_fx="cat")

    def update(self, x: Values, y: Values) -> None:
        """Add points of the shapes (n, d) and (m, d), or (n,) and (m,) on a line."""
        new_x = _copy_points("x", x)
        new_y = _copy_points("y", y)
        check_dimensions(("x", "y"), new_x.shape[1], new_y.shape[1])
        if self.x:
            check_dimensions(("x", "the earlier x"), new_x.shape[1], self.x[0].shape[1])
        self.x.append(new_x)
        self.y.append(new_y)

    def compute(self) -> Tensor:
        """Give the loss between all the points. Under `torch.distributed`, all ranks must call."""
        # While the ranks are synchronised, each state is one tensor in place of a list.
        if len(self.x) == 0 and len(self.y) == 0:
            raise ValueError("WassersteinMetric has no points: call update(x, y) before compute()")
        with torch.no_grad():
            return self._loss(dim_zero_cat(self.x), dim_zero_cat(self.y))


def _copy_points(name: str, value: Values) -> Tensor:
    """Give points as an (n, d) tensor of our own, since the caller may reuse its memory."""
    points = as_tensor(name, value)
    if points.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape (n, d) or (n,), not {tuple(points.shape)}. If each point is "
            "an image, flatten it with .flatten(1)."
        )
    copied = points.detach().clone()
    return copied[:, None] if copied.ndim == 1 else copied


def _gather_points(points: Tensor, group: Any = None) -> list[Tensor]:
    """Give the points of each rank that has any.

    For a rank without an update, torchmetrics passes an empty vector of the default dtype. Its own
    exchange needs one dtype and one number of axes on all ranks, and so would fail.
    """
    received: list[Any] = [None] * dist.get_world_size(group)
    with torch.inference_mode(False):  # Gloo's threads cannot write to inference tensors.
        dist.all_gather_object(received, points.cpu(), group)
    clouds = [cloud.to(points.device) for cloud in received if cloud.ndim == 2]
    for cloud in clouds:
        names = ("the points of one rank", "those of another")
        check_dimensions(names, clouds[0].shape[1], cloud.shape[1])
    return clouds or [points]
