"""The stateless losses."""

from typing import Literal, Unpack, overload

from torch import Tensor

from .._common.eager import uncompiled
from ..solver.options import SolverOptions
from .evaluate import evaluate, read_recipe
from .inputs import Clouds, Period, Weights, read_clouds, read_matrix


@overload
def w2_distance(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Period = None,
    nan_policy: str = "raise",
    mass: float | None = None,
    return_plan: Literal[False] = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor: ...
@overload
def w2_distance(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Period = None,
    nan_policy: str = "raise",
    mass: float | None = None,
    return_plan: Literal[True],
    **solver_options: Unpack[SolverOptions],
) -> tuple[Tensor, Tensor]: ...
@overload
def w2_distance(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Period = None,
    nan_policy: str = "raise",
    mass: float | None = None,
    return_plan: bool,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]: ...
@uncompiled
def w2_distance(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Period = None,
    nan_policy: str = "raise",
    mass: float | None = None,
    return_plan: bool = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]:
    """The exact 2-Wasserstein distance: `W2Loss` without warm starts."""
    recipe = read_recipe(2, period, not squared, reduction, nan_policy, solver_options, mass)
    return evaluate(read_clouds(x, y, a, b), recipe, return_plan)


@overload
def transport_cost(
    C: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    mass: float | None = None,
    return_plan: Literal[False] = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor: ...
@overload
def transport_cost(
    C: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    mass: float | None = None,
    return_plan: Literal[True],
    **solver_options: Unpack[SolverOptions],
) -> tuple[Tensor, Tensor]: ...
@overload
def transport_cost(
    C: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    mass: float | None = None,
    return_plan: bool,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]: ...
@uncompiled
def transport_cost(
    C: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    mass: float | None = None,
    return_plan: bool = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]:
    """The least `(P * C).sum()` over plans `P` with marginals `a` and `b`, each scaled to sum 1.

    The gradient in `C` is the plan. `C` has shape (n, m) or (B, n, m), and `inf` forbids a pair.
    The other arguments are those of `W2Loss`.
    """
    recipe = read_recipe(1, None, False, reduction, nan_policy, solver_options, mass)
    return evaluate(read_matrix(C, a, b), recipe, return_plan)
