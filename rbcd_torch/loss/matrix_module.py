"""The loss on given costs as a module, which keeps its plans warm from call to call."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

from torch import Tensor

from .._common.dynamo import uncompiled
from .._common.public import public
from ..solver.request import SolverOptions, read_options
from .evaluate import apply_settings
from .module_base import TransportModule
from .reading.costs import read_weighted_costs
from .reading.inputs import Clouds, Number, Penalties, Weights
from .settings import Settings
from .traced.calls import is_traceable, traced_costs
from .traced.losses import MODULES


@public()
class TransportLoss(TransportModule):
    """The least `(P * C).sum()` over the plans `P`. This is `transport_cost` with warm starts.

    Keep one module while the costs change slowly: its warm starts change only the time. Each
    argument is also an attribute. Setting one checks it, and it holds from the next call on.

    Args:
        reduction: Over a batch: "mean", "sum" or "none".
        warm_start: Start each call from the last one with the same `key`.
        nan_policy: On NaN, or if no plan has a finite cost, "raise", or "propagate" NaN.
        mass, unmatched, unbalanced: These let mass stay, as for `W2Loss`.
        skip_empty: An item in which a side has no mass gets the loss 0, as for `W2Loss`.
        **solver_options: The keywords of `solve`.

    Returns:
        The call `(C, a=None, b=None, *, key=None, return_plan=False)` gives the cost, or
        `(cost, plan)`. `transport_cost` documents the shapes. The call also takes `unmatched` or
        `unbalanced`, whose tensors get gradients.

    Raises:
        ValueError: An option has a bad value, or a call has bad input, as for `transport_cost`.
        TypeError: An option is unknown.

    Example:
        >>> import torch
        >>> from rbcd_torch import TransportLoss
        >>> TransportLoss()(torch.tensor([[4.0, 1.0], [2.0, 6.0]]))
        tensor(1.5000)
    """

    def __init__(
        self,
        reduction: str = "mean",
        warm_start: bool = True,
        nan_policy: str = "raise",
        *,
        mass: Number | None = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        skip_empty: bool = False,
        **solver_options: Unpack[SolverOptions],
    ) -> None:
        read_options(solver_options)  # It names an unknown one.
        options = {
            "reduction": reduction,
            "warm_start": warm_start,
            "nan_policy": nan_policy,
            "mass": mass,
            "unmatched": unmatched,
            "unbalanced": unbalanced,
            "skip_empty": skip_empty,
        }
        super().__init__({**options, **solver_options})

    def _read_options(self, options: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
        return self._read_shared_options(options, None, power=True)

    @overload
    def forward(
        self,
        C: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: Literal[False] = False,
    ) -> Tensor: ...
    @overload
    def forward(
        self,
        C: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: Literal[True],
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def forward(
        self,
        C: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: bool,
    ) -> Tensor | tuple[Tensor, Tensor]: ...
    def forward(
        self,
        C: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Compute the loss for the costs `C`, with the weights `a` and `b`."""
        if is_traceable(C, a, b) and not return_plan:
            loss = traced_costs(self._traced_call("C", key, unmatched, unbalanced), C, a, b)
            if loss is not None:
                return loss
        return self._forward_eagerly(C, a, b, key, unmatched, unbalanced, return_plan)

    @uncompiled
    def _forward_eagerly(
        self,
        C: Clouds,
        a: Weights = None,
        b: Weights = None,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        settings = self._settings_for_call(unmatched, unbalanced)
        inputs = apply_settings(read_weighted_costs(C, a, b), settings)
        return self._evaluate(inputs, settings, key, return_plan)

    if TYPE_CHECKING:
        __call__ = forward


MODULES["C"] = TransportLoss
