"""The losses as modules, which keep their plans warm from call to call."""

from collections.abc import Hashable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

from torch import Tensor, nn

from .._common.eager import uncompiled
from .._common.public import PICKLE_VERSION, check_pickle, public
from ..solver.options import SolverOptions
from .evaluate import evaluate, read_recipe
from .gather import gather
from .inputs import Clouds, Period, Weights, read_clouds
from .slots import Slots


@public()
class WassersteinLoss(nn.Module):
    """The exact distance `W_p = (min over plans P of sum P[i, j] |x[i] - y[j]|^p)^(1/p)`.

    Args:
        p: The power of the Euclidean distance, at least 1.
        power: Return `W_p ** p`. For p = 2, `squared` means the same.

    `W2Loss` documents the other arguments and the shapes.
    """

    def __init__(
        self,
        p: float = 2,
        power: bool = False,
        reduction: str = "mean",
        warm_start: bool = True,
        period: Period = None,
        nan_policy: str = "raise",
        gather: bool = False,
        *,
        squared: bool = False,
        mass: float | None = None,
        **solver_options: Unpack[SolverOptions],
    ) -> None:
        super().__init__()
        if squared:
            if p != 2:
                raise ValueError(f"squared is for p=2. For W_p ** p with p={p}, pass power=True.")
            power = True
        self._recipe = read_recipe(
            p, period, not power, reduction, nan_policy, solver_options, mass
        )
        self._solver_options, self._gather = solver_options, gather
        self._slots = Slots() if warm_start else None

    @overload
    def forward(
        self,
        x: Clouds,
        y: Clouds,
        a: Weights = None,
        b: Weights = None,
        *,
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
        key: Hashable = None,
        return_plan: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """The loss, or `(loss, plan)`. `key` names the warm start, among several problems."""
        read = partial(read_clouds, x, y, a, b)
        inputs = gather(read) if self._gather else read()
        # A tensor hashes by identity, so a fresh one would never find its slot again.
        slot = tuple(key.flatten().tolist()) if isinstance(key, Tensor) else key
        return evaluate(inputs, self._recipe, return_plan, self._slots, slot)

    if TYPE_CHECKING:
        __call__ = forward

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, and no warm start."""
        recipe = self._recipe._asdict()
        del recipe["options"]
        plain = {"_recipe": recipe, "_slots": self._slots is not None}
        return super().__getstate__() | plain | {"format_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if check_pickle(state) == 1:
            names = ("p", "period", "root", "reduction", "nan_policy")
            state["_recipe"] = dict(zip(names, state.pop("_settings"), strict=False))
        state["_recipe"] = read_recipe(**state["_recipe"], options=state["_solver_options"])
        state["_slots"] = Slots() if state["_slots"] else None
        super().__setstate__(state)

    def reset(self) -> None:
        """Forget all warm starts."""
        if self._slots is not None:
            self._slots = Slots()

    def _exponent_repr(self) -> str:
        return f"p={self._recipe.p:g}, power={not self._recipe.root}"

    def extra_repr(self) -> str:
        recipe = self._recipe
        shown = {
            "reduction": (recipe.reduction, "mean"),
            "warm_start": (self._slots is not None, True),
            "period": (recipe.period, None),
            "nan_policy": (recipe.nan_policy, "raise"),
            "mass": (recipe.mass, 1),
            "gather": (self._gather, False),
        }
        changed = {name: value for name, (value, default) in shown.items() if value != default}
        listed = (f"{name}={value!r}" for name, value in (changed | self._solver_options).items())
        return ", ".join([self._exponent_repr(), *listed])


@public()
class W2Loss(WassersteinLoss):
    """The exact 2-Wasserstein distance between weighted point clouds.

    Gradients reach both clouds and both weight vectors. A warm start changes only the time.

    Args:
        squared: Return W2² rather than W2.
        reduction: Over a batch: "mean", "sum" or "none".
        warm_start: Start each call from the last one with the same `key`.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
        nan_policy: On NaN or infinite input, "raise", or "propagate" NaN to loss and gradients.
        gather: Under `torch.distributed`, join the clouds of all ranks. All must make the call.
        mass: Move only this share of the mass, at the least cost. The value is not rescaled.
        **solver_options: As for `solve`.

    Shape:
        - x: (n, d), (B, n, d), or (n,) on a line. y: likewise, with m points.
        - a: (n,) or (B, n), nonnegative, scaled to sum 1; uniform by default. b: likewise.
        - Lists of (n_k, d) clouds, with lists of weights, are a ragged batch.
        - An input without the batch axis is shared by the batch.
        - Output: a scalar, or (B,) if `reduction="none"`.
        - Plan: a sparse COO tensor, (n, m) or (B, n, m), without gradient. If the problems
          differ in size, it is a list of them.

    Example:
        >>> loss = W2Loss()(generator(noise), target)
        >>> loss.backward()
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
        mass: float | None = None,
        **solver_options: Unpack[SolverOptions],
    ) -> None:
        super().__init__(
            2,
            squared,
            reduction,
            warm_start,
            period,
            nan_policy,
            gather,
            mass=mass,
            **solver_options,
        )

    def _exponent_repr(self) -> str:
        return f"squared={not self._recipe.root}"
