"""The stateless losses, and optimal pairs."""

from typing import Any

import torch
from torch import Tensor

from .._common.eager import uncompiled
from .evaluate import evaluate, read_settings
from .inputs import as_tensor, read_clouds, read_matrix


@uncompiled
def w2_distance(
    x: Tensor,
    y: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    period: Any = None,
    nan_policy: str = "raise",
    return_plan: bool = False,
    **solver_options: Any,
) -> Any:
    """The exact 2-Wasserstein distance: `W2Loss` without warm starts."""
    settings = read_settings(2, period, not squared, reduction, nan_policy, solver_options)
    return evaluate(read_clouds(x, y, a, b), settings, return_plan)


@uncompiled
def transport_cost(
    C: Tensor,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    return_plan: bool = False,
    **solver_options: Any,
) -> Any:
    """The least `(P * C).sum()` over plans `P` with marginals `a` and `b`, each scaled to sum 1.

    The gradient in `C` is the plan. `C` has shape (n, m) or (B, n, m), and `inf` forbids a pair.
    The other arguments are those of `W2Loss`.
    """
    settings = read_settings(1, None, False, reduction, nan_policy, solver_options)
    return evaluate(read_matrix(C, a, b), settings, return_plan)


@uncompiled
def optimal_pairs(
    x: Tensor, y: Tensor, *, p: float = 2, period: Any = None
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
    _, plan = evaluate(inputs, read_settings(p, period, True, "mean", "raise", {}), True)
    return plan.indices()[0].to(source.device), plan.indices()[1].to(target.device)
