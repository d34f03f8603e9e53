"""The stateless losses, and optimal pairs."""

from typing import Literal, Unpack, overload

import torch
from torch import Tensor

from .._common.eager import uncompiled
from ..solver.options import SolverOptions
from .evaluate import evaluate, read_recipe
from .inputs import Period, Values, as_tensor, read_clouds, read_matrix


@overload
def w2_distance(
    x: Values,
    y: Values,
    a: Values | None = None,
    b: Values | None = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Period = None,
    nan_policy: str = "raise",
    return_plan: Literal[False] = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor: ...
@overload
def w2_distance(
    x: Values,
    y: Values,
    a: Values | None = None,
    b: Values | None = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Period = None,
    nan_policy: str = "raise",
    return_plan: Literal[True],
    **solver_options: Unpack[SolverOptions],
) -> tuple[Tensor, Tensor]: ...
@overload
def w2_distance(
    x: Values,
    y: Values,
    a: Values | None = None,
    b: Values | None = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Period = None,
    nan_policy: str = "raise",
    return_plan: bool,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]: ...
@uncompiled
def w2_distance(
    x: Values,
    y: Values,
    a: Values | None = None,
    b: Values | None = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Period = None,
    nan_policy: str = "raise",
    return_plan: bool = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]:
    """The exact 2-Wasserstein distance: `W2Loss` without warm starts."""
    recipe = read_recipe(2, period, not squared, reduction, nan_policy, solver_options)
    return evaluate(read_clouds(x, y, a, b), recipe, return_plan)


@overload
def transport_cost(
    C: Values,
    a: Values | None = None,
    b: Values | None = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    return_plan: Literal[False] = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor: ...
@overload
def transport_cost(
    C: Values,
    a: Values | None = None,
    b: Values | None = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    return_plan: Literal[True],
    **solver_options: Unpack[SolverOptions],
) -> tuple[Tensor, Tensor]: ...
@overload
def transport_cost(
    C: Values,
    a: Values | None = None,
    b: Values | None = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    return_plan: bool,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]: ...
@uncompiled
def transport_cost(
    C: Values,
    a: Values | None = None,
    b: Values | None = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    return_plan: bool = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]:
    """The least `(P * C).sum()` over plans `P` with marginals `a` and `b`, each scaled to sum 1.

    The gradient in `C` is the plan. `C` has shape (n, m) or (B, n, m), and `inf` forbids a pair.
    The other arguments are those of `W2Loss`.
    """
    recipe = read_recipe(1, None, False, reduction, nan_policy, solver_options)
    return evaluate(read_matrix(C, a, b), recipe, return_plan)


@uncompiled
def optimal_pairs(
    x: Values, y: Values, *, p: float = 2, period: Period = None
) -> tuple[Tensor, Tensor]:
    """Indices `i, j` that pair `x[i]` with `y[j]` at the least total `distance ** p`.

    Both batches have shape (n, ...), with any trailing shape. `i` is `arange(n)` and `j` is a
    permutation, so `y[j]` lines up with `x`. They are on the devices of `x` and of `y`.
    """
    source, target = as_tensor("x", x).detach(), as_tensor("y", y).detach()
    if source.ndim == 0 or source.shape != target.shape:
        raise ValueError(
            f"x and y must have the same shape (n, ...), not {tuple(source.shape)} "
            f"and {tuple(target.shape)}. For unequal batches, use return_plan=True on a loss."
        )
    inputs = read_clouds(source[..., None].flatten(1), target[..., None].flatten(1), None, None)
    inputs = inputs._replace(dtype=torch.float64, device=torch.device("cpu"))
    _, plan = evaluate(inputs, read_recipe(p, period, True, "mean", "raise", {}), True)
    return plan.indices()[0].to(source.device), plan.indices()[1].to(target.device)
