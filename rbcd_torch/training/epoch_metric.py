"""The loss between all the points of an epoch, as a torchmetrics `Metric`."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat
from torchmetrics.utilities.plot import plot_single_or_multi_val

from .._common.checks import check_dimensions, check_weight_shape, check_weights, refuse_not_finite
from .._common.devices import supported_dtype
from .._common.public import public, versioned
from .._migrations import metric_state
from ..loss.debias import refuse_weights
from ..loss.modules import WassersteinLoss
from ..loss.reading.inputs import Number, Values
from ..loss.reading.tensors import as_tensor, for_solver, solver_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
#: This is stored as the weight of a point that was given none.
_NO_WEIGHT = -1.0


class _Points(NamedTuple):
    """The points of both sides, (n, d) and (m, d), and their weights, (n, 1) and (m, 1)."""

    x: Tensor
    y: Tensor
    a: Tensor
    b: Tensor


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
        gives the loss of that batch alone. A batch that is refused leaves it as it was.

    Raises:
        ValueError: An option has a bad value, the points differ in dimension or are not finite, a
            weight is negative, or there are no points.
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
    a: list[Tensor]
    b: list[Tensor]
    _forward_cache: Any

    def __init__(self, p: Number = 2, **options: Any) -> None:
        if options.get("gather"):
            raise ValueError("WassersteinMetric joins the ranks' points itself: leave gather out")
        metric_options = {name: options.pop(name) for name in _METRIC_OPTIONS if name in options}
        if metric_options.get("dist_sync_fn") is None:
            metric_options["dist_sync_fn"] = _gather_points
        super().__init__(**metric_options)
        self._loss = WassersteinLoss(p, **options)
        for name in _Points._fields:
            self.add_state(name, [], dist_reduce_fx="cat")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle names no private function."""
        state = versioned(super().__getstate__())
        return state | {"dist_sync_fn": None} if self.dist_sync_fn is _gather_points else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = metric_state(state, _NO_WEIGHT)
        super().__setstate__(state | {"dist_sync_fn": state["dist_sync_fn"] or _gather_points})

    def update(
        self, preds: Values, target: Values, a: Values | None = None, b: Values | None = None
    ) -> None:
        """Add points of the shapes (n, d) and (m, d), or (n,) and (m,) on a line.

        `a` and `b` are their weights. Once any are given, each point without one weighs 1.
        """
        for name, tensor in self._read_batch(preds, target, a, b)._asdict().items():
            getattr(self, name).append(tensor)

    def forward(
        self, preds: Values, target: Values, a: Values | None = None, b: Values | None = None
    ) -> Tensor:
        """Add a batch as `update` does, and give its own loss.

        torchmetrics' own way would copy all stored points, and lose them if the batch is refused.
        """
        batch = self._read_batch(preds, target, a, b)
        if self.dist_sync_on_step and self.distributed_available_fn():
            gather: Any = self.dist_sync_fn
            batch = _join([gather(tensor, group=self.process_group) for tensor in batch])
        value = self._loss_of(batch)
        self.update(preds, target, a, b)
        self._forward_cache = value  # Lightning logs this on each step. Nothing else needs it.
        return value

    def compute(self) -> Tensor:
        """Give the loss between all the points. Under `torch.distributed`, all ranks must call."""
        # While the ranks are synchronised, each state is one tensor in place of a list.
        if len(self.x) == 0 and len(self.y) == 0:
            raise ValueError("WassersteinMetric has no points: call update() before compute()")
        return self._loss_of(_join([self.x, self.y, self.a, self.b]))

    def plot(
        self, val: Tensor | Sequence[Tensor] | None = None, ax: "Axes | None" = None
    ) -> "tuple[Figure, Axes]":
        """Plot one value or a series, by default `compute()`, and give the figure and its axes."""
        values = self.compute() if val is None else val
        name = type(self).__name__
        drawn: Any = plot_single_or_multi_val(values, ax=ax, higher_is_better=False, name=name)
        return drawn

    def sync(self, *arguments: Any, **options: Any) -> None:
        with _without_autocast():
            super().sync(*arguments, **options)

    @contextlib.contextmanager
    def sync_context(self, *arguments: Any, **options: Any) -> Iterator[None]:
        """Give each rank its own points back even after an error, as torchmetrics does not."""
        failure = None
        with super().sync_context(*arguments, **options):
            try:
                yield
            except Exception as error:
                failure = error
        if failure is not None:
            raise failure

    def _read_batch(
        self, preds: Values, target: Values, a: Values | None, b: Values | None
    ) -> _Points:
        """Refuse now whatever would spoil `compute()` for all batches."""
        if self._loss.debias:
            refuse_weights(a, b)
        x = _copy_points("preds", preds)
        y = _copy_points("target", target)
        check_dimensions(("preds", "target"), x.shape[1], y.shape[1])
        if self.x:
            check_dimensions(("preds", "the earlier preds"), x.shape[1], self.x[0].shape[1])
        batch = _Points(x, y, _copy_weights("a", a, x), _copy_weights("b", b, y))
        for name, points, weights in (("preds", x, batch.a), ("target", y, batch.b)):
            if self._loss.nan_policy == "raise" and not points.isfinite().all():
                has_weight = solver_array(weights) != 0
                refuse_not_finite(name, np.where(has_weight, for_solver(points).numpy(), 0))
        return batch

    @torch.no_grad()
    def _loss_of(self, points: _Points) -> Tensor:
        x, y, a, b = points
        if (a == _NO_WEIGHT).all() and (b == _NO_WEIGHT).all():
            return self._loss(x, y)
        a, b = (side.masked_fill(side == _NO_WEIGHT, 1).flatten() for side in (a, b))
        return self._loss(x, y, a, b)


def _without_autocast() -> contextlib.AbstractContextManager[object]:
    """On the CPU, autocast refuses to join tensors of the other kind of half precision."""
    return torch.autocast("cpu", enabled=False)


def _join(parts: Sequence[list[Tensor]]) -> _Points:
    with _without_autocast():
        return _Points(*map(dim_zero_cat, parts))


def _copy_weights(name: str, value: Values | None, points: Tensor) -> Tensor:
    """Give the points' weights as a column on their device."""
    if value is None:
        return points.new_full((len(points), 1), _NO_WEIGHT, dtype=torch.float32)
    weights = as_tensor(name, value).detach()
    check_weight_shape(name, weights.shape, len(points))
    weights = for_solver(weights)
    check_weights(name, weights.numpy(), len(points), empty=True)
    dtype = supported_dtype(weights.dtype, points.device)
    return weights.to(dtype, copy=True).to(points.device)[:, None]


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
