"""The loss between histograms or images, as a module that keeps its plans warm."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Unpack, overload

import torch
from torch import Tensor

from .._common import checks
from .._common.dynamo import uncompiled
from .._common.public import public
from ..solver.ground.named import FunctionMetric, Metric
from ..solver.request import SolverOptions, read_options
from .evaluate import apply_settings
from .module_base import DistanceModule
from .reading.grids import check_entries, check_spacing, flatten_penalty, read_grids
from .reading.inputs import Distance, Number, Penalties, Period, Values
from .settings import Settings
from .traced.calls import is_traceable, traced_grids
from .traced.losses import MODULES


@public()
class GridWassersteinLoss(DistanceModule):
    """The exact distance W_p between histograms or images, in any number of dimensions.

    Entry `[i, j, ...]` is the mass at the point `(i, j, ...) * spacing`. Each item is scaled to the
    total 1, so it may hold probabilities, counts or intensities. Gradients reach both sides.

    Each argument is also an attribute. Setting one checks it, and it holds from the next call on.

    Args:
        ndim: The number of the grid's axes, which are the last ones of the input.
        p: The power of the distance, from 1 to 100.
        power: Return `W_p ** p`.
        spacing: The distance between neighbours: one number, or one for each axis.
        squared: For p = 2, this means the same as `power`.
        metric: "euclidean", "cityblock", "chebyshev", or a function, as for `W2Loss`.
        period: As for `W2Loss`, in the units of `spacing`. n bins round a circle have the period
            `n * spacing`.
        reduction, warm_start, nan_policy, mass, unbalanced, skip_empty: These are as for `W2Loss`.
        unmatched: So is this. Each side of a tuple may have the shape of the grid, or of the input.
        **solver_options: The keywords of `solve`.

    Returns:
        The call `(a, b, *, key=None, return_plan=False)` gives the loss, or `(loss, plan)`. It also
        takes `unmatched` or `unbalanced`, whose tensors get gradients.

    Raises:
        ValueError: The shapes differ, an entry is negative or not finite, an item has no mass, or
            an option has a bad value. The message names the item.
        TypeError: An option is unknown.

    Shape:
        - a, b: (*, n_1, ..., n_ndim), where * is any number of batch axes.
        - Output: a scalar, or (*) if `reduction="none"`.
        - Plan: a sparse COO tensor between the flattened grids: (N, N), or (B, N, N) with the batch
          axes flattened too.

    Example:
        >>> import torch
        >>> from rbcd_torch import GridWassersteinLoss
        >>> predicted = torch.tensor([[0.5, 0.5, 0.0], [0.0, 0.0, 1.0]])
        >>> target = torch.tensor([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0]])
        >>> GridWassersteinLoss(1, p=1, reduction="none")(predicted, target)
        tensor([0.5000, 2.0000])
    """

    _defaults: ClassVar[dict[str, Any]] = {"ndim": None, "spacing": 1.0} | DistanceModule._defaults
    ndim: int
    spacing: float | tuple[float, ...]

    def __init__(
        self,
        ndim: int,
        p: Number = 2,
        power: bool = False,
        *,
        spacing: Number | Sequence[float] = 1.0,
        squared: bool = False,
        reduction: str = "mean",
        warm_start: bool = True,
        metric: Distance = "euclidean",
        period: Period = None,
        nan_policy: str = "raise",
        mass: Number | None = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        skip_empty: bool = False,
        **solver_options: Unpack[SolverOptions],
    ) -> None:
        for name in ("gather", "debias"):
            if name in solver_options:
                raise TypeError(f"{name} is for samples, and does not go with a grid")
        read_options(solver_options)  # It names an unknown one.
        options = {
            "ndim": ndim,
            "p": p,
            "power": power,
            "spacing": spacing,
            "reduction": reduction,
            "warm_start": warm_start,
            "metric": metric,
            "period": period,
            "nan_policy": nan_policy,
            "mass": mass,
            "unmatched": unmatched,
            "unbalanced": unbalanced,
            "skip_empty": skip_empty,
        }
        super().__init__({**options, **solver_options})
        if squared:
            self.squared = True

    def _read_options(self, options: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
        ndim = checks.check_count("ndim", options["ndim"], 1)
        checks.check_flag("power", options["power"])
        steps = check_spacing(options["spacing"], ndim)
        settings, plain = super()._read_options(options)
        if isinstance(settings.metric, Metric):
            if settings.metric.moves_points:
                raise ValueError(
                    f"metric={settings.metric.name!r} does not go with a grid, whose points lie in "
                    "flat space. Pass your own points to WassersteinLoss."
                )
            settings.metric.ground_in(ndim)  # It refuses a period with another number of axes.
        spacing = steps[0] if len(set(steps)) == 1 else steps
        return settings, plain | {"ndim": ndim, "spacing": spacing}

    @overload
    def forward(
        self,
        a: Values,
        b: Values,
        *,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: Literal[False] = False,
    ) -> Tensor: ...
    @overload
    def forward(
        self,
        a: Values,
        b: Values,
        *,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: Literal[True],
    ) -> tuple[Tensor, Tensor]: ...
    def forward(
        self,
        a: Values,
        b: Values,
        *,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Compute the loss between the histograms or images `a` and `b`."""
        if is_traceable(a, b) and not return_plan:
            loss = traced_grids(
                self._traced_call("ab", key, unmatched, unbalanced), a, b, self.ndim
            )
            if loss is not None:
                return loss
        return self._forward_eagerly(a, b, key, unmatched, unbalanced, return_plan)

    @uncompiled
    def _forward_eagerly(
        self,
        a: Values,
        b: Values,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        ndim = self.ndim
        settings = self._settings_for_call(unmatched, unbalanced)
        spacing = self.spacing if isinstance(self.spacing, tuple) else (self.spacing,) * ndim
        inputs, shape = read_grids(a, b, spacing)
        dtype = inputs.dtype
        if isinstance(settings.metric, FunctionMetric):
            # It gets the points in this dtype, and half precision would merge far pixels.
            inputs = inputs._replace(dtype=torch.promote_types(dtype, torch.float32))
        penalty = settings.penalty
        if penalty is not None and penalty.kind.name == "unmatched":
            rows = flatten_penalty("unmatched[0]", penalty.sides[0], shape, ndim)
            cols = flatten_penalty("unmatched[1]", penalty.sides[1], shape, ndim)
            settings = settings._replace(penalty=penalty._replace(sides=(rows, cols)))
        try:
            output = self._evaluate(apply_settings(inputs, settings), settings, key, return_plan)
        except ValueError:
            # The solver checks the entries anyway, but knows them only by their flat index.
            may_be_empty = penalty is not None or settings.skips_empty
            check_entries("a", inputs.a, shape, ndim, may_be_empty, settings.propagate)
            check_entries("b", inputs.b, shape, ndim, may_be_empty, settings.propagate)
            raise
        loss = output[0] if isinstance(output, tuple) else output
        if self.reduction == "none":
            loss = loss.reshape(shape[:-ndim])
        loss = loss.to(dtype)
        return (loss, output[1]) if isinstance(output, tuple) else loss

    if TYPE_CHECKING:
        __call__ = forward


MODULES["ab"] = GridWassersteinLoss
