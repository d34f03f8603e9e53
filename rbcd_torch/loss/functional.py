"""The stateless losses."""

from typing import Literal, NamedTuple, Unpack, overload

from torch import Tensor

from .._common.checks import check_flag
from .._common.dynamo import uncompiled
from ..solver.ground.named import read_metric
from ..solver.request import SolverOptions
from .debias import check_debias, debiased_loss
from .device_products import with_device_products
from .evaluate import apply_settings, evaluate
from .reading.clouds import read_clouds
from .reading.costs import read_weighted_costs
from .reading.inputs import Clouds, Distance, Inputs, Number, Penalties, Period, Weights
from .reading.shapes import warn_if_channel_first
from .settings import Settings, read_settings
from .traced.calls import Call, is_traceable, options_text, traced_clouds, traced_costs


class _Shared(NamedTuple):
    """Both functions take these options."""

    reduction: str
    nan_policy: str
    mass: Number | None
    unmatched: Penalties
    unbalanced: Penalties
    skip_empty: bool


@overload
def w2_distance(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    metric: Distance = "euclidean",
    period: Period = None,
    nan_policy: str = "raise",
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    debias: bool = False,
    skip_empty: bool = False,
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
    metric: Distance = "euclidean",
    period: Period = None,
    nan_policy: str = "raise",
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    debias: bool = False,
    skip_empty: bool = False,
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
    metric: Distance = "euclidean",
    period: Period = None,
    nan_policy: str = "raise",
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    debias: bool = False,
    skip_empty: bool = False,
    return_plan: bool,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]: ...
def w2_distance(
    x: Clouds,
    y: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    squared: bool = False,
    reduction: str = "mean",
    metric: Distance = "euclidean",
    period: Period = None,
    nan_policy: str = "raise",
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    debias: bool = False,
    skip_empty: bool = False,
    return_plan: bool = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]:
    """Compute the exact 2-Wasserstein distance. This is `W2Loss` without warm starts.

    Args:
        x, y: Points, of shapes (n, d) and (m, d). `W2Loss` tells how to pass batches.
        a, b: Their weights, which are scaled to sum 1. The default is uniform.
        squared: Return W2² rather than W2.
        reduction: Over a batch: "mean", "sum" or "none".
        metric: The distance between points: a name or a function, as for `W2Loss`.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
        nan_policy: On NaN or infinite input, "raise", or "propagate" NaN to loss and gradients.
        mass: Move only this share of the mass, at the least cost. The value is not rescaled.
        unmatched, unbalanced: Penalties for mass that stays, as for `W2Loss`. The weights are then
            not scaled, and a side may be empty.
        debias: Subtract the distances between each cloud's halves, as for `W2Loss`.
        skip_empty: An item in which a side has no mass gets the loss 0, as for `W2Loss`.
        return_plan: Also return the plan, as a sparse tensor without gradient.
        **solver_options: The keywords of `solve`.

    Returns:
        The distance, which is differentiable in the points and the weights, or `(distance, plan)`.

    Raises:
        ValueError: A point with weight is not finite, a weight is negative, a cloud is empty, the
            shapes disagree, or an option has a bad value.
        TypeError: An option is unknown.

    Example:
        >>> import torch
        >>> from rbcd_torch import w2_distance
        >>> x = torch.tensor([[0.0, 0.0], [1.0, 0.0]])
        >>> w2_distance(x, x + torch.tensor([3.0, 4.0]))
        tensor(5.)
    """
    if "p" in solver_options:
        raise TypeError("w2_distance takes no p. For any p use WassersteinLoss(p)(x, y).")
    shared = _Shared(reduction, nan_policy, mass, unmatched, unbalanced, skip_empty)
    if is_traceable(x, y, a, b) and not return_plan:
        own = {"metric": metric, "period": period, "power": squared, "debias": debias}
        text = options_text({**own, **shared._asdict(), **solver_options})
        loss = traced_clouds(Call("xy", text, reduction, skip_empty), x, y, a, b)
        if loss is not None:
            return loss
    return _w2_eagerly(
        (x, y, a, b), return_plan, shared, solver_options, metric, period, squared, debias
    )


@uncompiled
def _w2_eagerly(
    given: tuple[Clouds, Clouds, Weights, Weights],
    return_plan: bool,
    shared: _Shared,
    solver_options: SolverOptions,
    metric: Distance,
    period: Period,
    power: bool,
    debias: bool,
) -> Tensor | tuple[Tensor, Tensor]:
    x, y, a, b = given
    named = read_metric(metric, 2, period)
    settings = read_settings(named, power=power, options=solver_options, **shared._asdict())
    if check_flag("debias", debias):
        check_debias(settings, a, b, return_plan)
    inputs = read_clouds(x, y, a, b)
    warn_if_channel_first(inputs)
    settings = with_device_products(settings, inputs)
    inputs = apply_settings(inputs, settings)
    if debias:
        return debiased_loss(inputs, settings, _plain_loss)
    return evaluate(inputs, settings, return_plan)[0]


def _plain_loss(inputs: Inputs, settings: Settings) -> Tensor | tuple[Tensor, Tensor]:
    return evaluate(inputs, settings, return_plan=False)[0]


@overload
def transport_cost(
    C: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    skip_empty: bool = False,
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
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    skip_empty: bool = False,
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
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    skip_empty: bool = False,
    return_plan: bool,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]: ...
def transport_cost(
    C: Clouds,
    a: Weights = None,
    b: Weights = None,
    *,
    reduction: str = "mean",
    nan_policy: str = "raise",
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    skip_empty: bool = False,
    return_plan: bool = False,
    **solver_options: Unpack[SolverOptions],
) -> Tensor | tuple[Tensor, Tensor]:
    """Compute the least `(P * C).sum()` over the plans `P` with the marginals `a` and `b`.

    Args:
        C: Costs, of shape (n, m) or (B, n, m), or a list of matrices. `inf` forbids a pair. If
            they are sparse, torch's or SciPy's, the allowed pairs are the stored ones, zeros too.
        a, b: The weights of rows and columns, which are scaled to sum 1. The default is uniform.
        reduction: Over a batch: "mean", "sum" or "none".
        nan_policy: On NaN, or if no plan has a finite cost, "raise", or "propagate" NaN.
        mass: Move only this share of the mass, at the least cost. The value is not rescaled.
        unmatched, unbalanced: Penalties for mass that stays, as for `W2Loss`. The weights are then
            not scaled, and a side may be empty.
        skip_empty: An item in which a side has no mass gets the loss 0, as for `W2Loss`.
        return_plan: Also return the plan, as a sparse tensor without gradient.
        **solver_options: The keywords of `solve`.

    Returns:
        The cost, or `(cost, plan)`. Its gradient in `C` is the plan.

    Raises:
        ValueError: A cost is NaN or -inf, no plan has a finite cost, a weight is negative, the
            shapes disagree, or an option has a bad value.
        TypeError: An option is unknown.

    Example:
        >>> import torch
        >>> from rbcd_torch import transport_cost
        >>> C = torch.tensor([[4.0, 1.0], [2.0, 6.0]], requires_grad=True)
        >>> transport_cost(C).backward()
        >>> C.grad.tolist()
        [[0.0, 0.5], [0.5, 0.0]]
    """
    shared = _Shared(reduction, nan_policy, mass, unmatched, unbalanced, skip_empty)
    if is_traceable(C, a, b) and not return_plan:
        text = options_text({**shared._asdict(), **solver_options})
        loss = traced_costs(Call("C", text, reduction, skip_empty), C, a, b)
        if loss is not None:
            return loss
    return _cost_eagerly(C, a, b, return_plan, shared, solver_options)


@uncompiled
def _cost_eagerly(
    C: Clouds,
    a: Weights,
    b: Weights,
    return_plan: bool,
    shared: _Shared,
    solver_options: SolverOptions,
) -> Tensor | tuple[Tensor, Tensor]:
    settings = read_settings(None, power=True, options=solver_options, **shared._asdict())
    inputs = apply_settings(read_weighted_costs(C, a, b), settings)
    return evaluate(inputs, settings, return_plan)[0]
