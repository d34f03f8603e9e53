"""The losses between clouds as modules, which keep their plans warm from call to call."""

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Unpack, overload
from weakref import WeakSet

from torch import Tensor

from .._common.checks import check_flag
from .._common.dynamo import uncompiled
from .._common.public import public
from ..solver.request import SolverOptions, read_options
from .debias import check_debias, debiased_loss
from .device_products import with_device_products
from .evaluate import apply_settings
from .module_base import DistanceModule
from .ranks.gather import gather_inputs
from .reading.clouds import read_clouds
from .reading.inputs import Clouds, Distance, Inputs, Number, Penalties, Period, Weights
from .reading.shapes import warn_if_channel_first
from .settings import Settings
from .traced.calls import is_traceable, traced_clouds
from .traced.losses import MODULES

#: These modules have warned once of a shape that is valid, but is seldom meant.
_WARNED_OF_SHAPE: WeakSet[DistanceModule] = WeakSet()


@public()
class WassersteinLoss(DistanceModule):
    """The exact distance `W_p = (min over plans P of sum P[i, j] d(x[i], y[j])^p)^(1/p)`.

    Each argument is also an attribute. Setting one checks it, and it holds from the next call on.

    Args:
        p: The power of the distance d, from 1 to 100.
        power: Return `W_p ** p`.
        squared: For p = 2, this means the same as `power`.
        reduction, warm_start, period, nan_policy, gather, metric: These are as for `W2Loss`.
        mass, unmatched, unbalanced, debias, skip_empty: So are these.
        **solver_options: The keywords of `solve`.

    Returns:
        A call gives the loss, or `(loss, plan)`. `W2Loss` documents the shapes.

    Raises:
        ValueError: An option has a bad value, or a call has bad input, as for `W2Loss`.
        TypeError: An option is unknown.

    Example:
        >>> import torch
        >>> from rbcd_torch import WassersteinLoss
        >>> criterion = WassersteinLoss(p=1)
        >>> criterion(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 4.0]))
        tensor(2.)
        >>> criterion.mass = 0.5
        >>> criterion(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 4.0]))
        tensor(0.)
    """

    _defaults: ClassVar[dict[str, Any]] = DistanceModule._defaults | {
        "gather": False,
        "debias": False,
    }
    gather: bool
    debias: bool

    def __init__(
        self,
        p: Number = 2,
        power: bool = False,
        reduction: str = "mean",
        warm_start: bool = True,
        period: Period = None,
        nan_policy: str = "raise",
        gather: bool = False,
        *,
        squared: bool = False,
        metric: Distance = "euclidean",
        mass: Number | None = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        debias: bool = False,
        skip_empty: bool = False,
        **solver_options: Unpack[SolverOptions],
    ) -> None:
        read_options(solver_options)  # It names an unknown one.
        options = {
            "p": p,
            "power": power,
            "reduction": reduction,
            "warm_start": warm_start,
            "period": period,
            "nan_policy": nan_policy,
            "gather": gather,
            "metric": metric,
            "mass": mass,
            "unmatched": unmatched,
            "unbalanced": unbalanced,
            "debias": debias,
            "skip_empty": skip_empty,
        }
        super().__init__({**options, **solver_options})
        if squared:
            self.squared = True

    def _read_options(self, options: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
        settings, plain = super()._read_options(options)
        debias = check_flag("debias", options["debias"])
        if debias:
            check_debias(settings)
        return settings, plain | {"gather": bool(options["gather"]), "debias": debias}

    @overload
    def forward(
        self,
        x: Clouds,
        y: Clouds,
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
        x: Clouds,
        y: Clouds,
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
        x: Clouds,
        y: Clouds,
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
        x: Clouds,
        y: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Compute the loss between the clouds `x` and `y`, with the weights `a` and `b`.

        `key` names the warm start, if the module serves several problems in turn. With
        `return_plan`, the result is `(loss, plan)`. `unmatched` or `unbalanced` takes the place of
        the module's for this call.
        """
        if is_traceable(x, y, a, b) and not return_plan:
            loss = traced_clouds(self._traced_call("xy", key, unmatched, unbalanced), x, y, a, b)
            if loss is not None:
                return loss
        return self._forward_eagerly(x, y, a, b, key, unmatched, unbalanced, return_plan)

    @uncompiled
    def _forward_eagerly(
        self,
        x: Clouds,
        y: Clouds,
        a: Weights = None,
        b: Weights = None,
        key: Hashable = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        return_plan: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        settings = self._settings_for_call(unmatched, unbalanced)

        def read() -> Inputs:
            if self.debias:
                check_debias(settings, a, b, return_plan)
            inputs = read_clouds(x, y, a, b)
            if self not in _WARNED_OF_SHAPE and warn_if_channel_first(inputs):
                _WARNED_OF_SHAPE.add(self)
            return inputs

        if self.gather:
            inputs = gather_inputs(lambda: apply_settings(read(), settings))
        else:
            inputs = read()
            settings = with_device_products(settings, inputs)
            inputs = apply_settings(inputs, settings)
        if not self.debias:
            return self._evaluate(inputs, settings, key, return_plan)
        return debiased_loss(inputs, settings, partial(self._evaluate, key=key, return_plan=False))

    if TYPE_CHECKING:
        __call__ = forward

    def _exponent_repr(self) -> str:
        return f"p={self.p:g}, power={self.power}"

    def extra_repr(self) -> str:
        return ", ".join([self._exponent_repr(), *self._changed_options("p", "power")])


MODULES["xy"] = WassersteinLoss


@public()
class W2Loss(WassersteinLoss):
    """The exact 2-Wasserstein distance between weighted point clouds.

        W2(x, y) = sqrt(min over plans P of sum P[i, j] |x[i] - y[j]|²)

    A plan has the row sums `a` and the column sums `b`. Gradients reach both clouds and both weight
    vectors. Keep one module for the whole training: its warm starts change only the time.

    Each argument is also an attribute. Setting one checks it, and it holds from the next call on.

    Args:
        squared: Return W2² rather than W2.
        reduction: Over a batch: "mean", "sum" or "none".
        warm_start: Start each call from the last one with the same `key`.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
        nan_policy: On NaN or infinite input, "raise", or "propagate" NaN to loss and gradients.
        gather: Under `torch.distributed`, join the clouds of all ranks. All must make the call.
        metric: The distance between points: "euclidean", "cityblock", "chebyshev", "cosine"
            (1 - cos), "angular", or "haversine" (latitude and longitude in radians). A function
            must map (B, n, d) and (B, m, d) to distances (B, n, m), as `torch.cdist` does. Its
            parameters get gradients, and `inf` forbids a pair. `period` goes with the first three.
        mass: Move only this share of the mass, at the least cost. The value is not rescaled.
        unmatched: The penalty for each unit that stays, in the units of `distance ** p`: one
            number, or a tuple for the two sides, each a number or one for each point. No point
            ships more than its weight, and one with the penalty `inf` ships all.
        unbalanced: ρ, or a tuple (ρ₁, ρ₂). The sums of the plan are free, and cost ρ₁ KL(P1, a) +
            ρ₂ KL(Pᵀ1, b). `inf` keeps a side exact. With this or `unmatched`, the weights are not
            scaled, a cloud may be empty, and the root is taken of the cost with its penalties.
            A penalty that is an `nn.Parameter` is among the module's parameters.
        debias: Return ½ [L(x₁, y₁) + L(x₂, y₂)] less the harmonic mean of L(x₁, x₂) and L(y₁, y₂),
            where L is the plain loss and x₁, x₂ and y₁, y₂ are fixed random halves of the clouds.
            Pass it to train a generator in more than a few dimensions, where the plain loss shrinks
            it. The value can be negative. The clouds must be independent samples, equally large and
            without weights, and an odd point is left out. No mass may stay, and there is no plan.
        skip_empty: An item in which a side has no points or no weight gets the loss 0 and no
            gradient, and "mean" averages the others. It does not go with a penalty.
        **solver_options: The keywords of `solve`.

    Returns:
        The call `(x, y, a=None, b=None, *, key=None, return_plan=False)` gives the loss, or
        `(loss, plan)`. `key` names the warm start, if the module serves several problems in turn.
        The call also takes `unmatched` or `unbalanced`, whose tensors get gradients.

    Raises:
        ValueError: A point with weight is not finite, a weight is negative, a cloud is empty, the
            shapes disagree, an option has a bad value, or `debias` meets what it refuses.
        TypeError: An option is unknown.

    Shape:
        - x: (n, d), (B, n, d), or (n,) on a line. y: likewise, with m points.
        - a: (n,) or (B, n), nonnegative, scaled to sum 1; uniform by default. b: likewise.
        - Lists of (n_k, d) clouds, with lists of weights, are a ragged batch.
        - An input without the batch axis is shared by the batch.
        - Output: a scalar, or (B,) if `reduction="none"`.
        - Plan: a sparse COO tensor, (n, m) or (B, n, m), without gradient. If the problems
          differ in size, it is a list of them.

    Example:
        >>> import torch
        >>> from rbcd_torch import W2Loss
        >>> x = torch.tensor([[0.0, 0.0], [1.0, 0.0]], requires_grad=True)
        >>> loss = W2Loss()(x, torch.tensor([[1.0, 2.0], [0.0, 2.0]]))
        >>> loss.backward()
        >>> loss.item(), x.grad.tolist()
        (2.0, [[0.0, -0.5], [0.0, -0.5]])
    """

    def __init__(
        self,
        squared: bool = False,
        reduction: str = "mean",
        warm_start: bool = True,
        period: Period = None,
        nan_policy: str = "raise",
        gather: bool = False,
        *,
        metric: Distance = "euclidean",
        mass: Number | None = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        debias: bool = False,
        skip_empty: bool = False,
        **solver_options: Unpack[SolverOptions],
    ) -> None:
        for name in ("p", "power"):
            if name in solver_options:
                raise TypeError(
                    f"W2Loss takes no {name}. For any p use WassersteinLoss(p, power), such as "
                    "WassersteinLoss(p=1). For W2², pass squared=True."
                )
        super().__init__(
            2,
            squared,
            reduction,
            warm_start,
            period,
            nan_policy,
            gather,
            metric=metric,
            mass=mass,
            unmatched=unmatched,
            unbalanced=unbalanced,
            debias=debias,
            skip_empty=skip_empty,
            **solver_options,
        )

    def _exponent_repr(self) -> str:
        return f"squared={self.squared}" if self.p == 2 else super()._exponent_repr()
