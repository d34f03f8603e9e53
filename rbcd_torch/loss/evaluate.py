"""What every loss does: solve under autograd, reduce, and hand back tensors like the input's."""

import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import check_choice, check_period, check_power, check_share
from ..solver.batch import Batch, Recipe
from ..solver.options import read_options
from .function import transport
from .inputs import Inputs
from .job import Job
from .shapes import spans_of
from .slots import Slots


def read_recipe(
    p: float,
    period: Any,
    root: bool,
    reduction: str,
    nan_policy: str,
    options: Mapping[str, Any],
    mass: float | None = None,
) -> Recipe:
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    check_choice("nan_policy", nan_policy, ("raise", "propagate"))
    if period is not None:
        period = check_period(period.tolist() if isinstance(period, Tensor) else period).tolist()
    checked = read_options(options), check_share(mass)
    return Recipe(check_power(p), period, root, reduction, nan_policy, *checked)


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any([t.requires_grad for t in tensors if t is not None])  # noqa: C419


def evaluate(
    inputs: Inputs,
    recipe: Recipe,
    return_plan: bool,
    slots: Slots | None = None,
    key: Hashable = None,
) -> Tensor | tuple[Tensor, Tensor]:
    (spans, batched), training = spans_of(inputs), needs_gradient(*inputs.tensors)
    name = "problem {} of the batch".format if batched else None
    duals = training and needs_gradient(inputs.a, inputs.b)
    batch = Batch(spans, recipe, name, training or return_plan, duals)
    warm = None if slots is None else slots.get(key, training)
    solve = partial(batch.solve, threads=torch.get_num_threads(), warm=warm)
    job = Job(batch, solve, recipe.reduction if batched else "sum", inputs.dtype == torch.float32)
    value = handed_back(transport(job, inputs), job.largest, inputs)
    if slots is not None:
        slots.put(key, training, batch.warm)
        batch.warm = {}
    if batch.stopped:
        warnings.warn(
            f"the transport solver stopped early ({batch.stopped}), so the loss is only an upper "
            "bound. Lift the limit for the exact value.",
            RuntimeWarning,
            stacklevel=2,
        )
    return (value, _sparse_plan(batch, batched, inputs)) if return_plan else value


def handed_back(value: Tensor, largest: float, inputs: Inputs) -> Tensor:
    if largest > 65504 and largest > torch.finfo(inputs.dtype).max:
        message = f"the loss, {largest:.3g}, overflows {inputs.dtype}. Use a wider dtype."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    value = value if value.dtype == inputs.dtype else value.to(inputs.dtype)
    return value if inputs.device.type == "cpu" else value.to(inputs.device)


def _sparse_plan(batch: Batch, batched: bool, inputs: Inputs) -> Any:
    """One tensor, or a list of them if the problems differ in size."""

    def sparse(ends: Any, mass: Any, *shape: Any) -> Tensor:
        indices, entries = (
            torch.from_numpy(ends[:, -len(shape) :].T.copy()),
            torch.tensor(mass, device="cpu"),
        )
        plan = torch.sparse_coo_tensor(
            indices, entries, shape, device="cpu", check_invariants=False
        )
        return plan.coalesce().to(inputs.dtype).to(inputs.device)

    spans, (ends, mass) = batch.spans, batch.plans
    if inputs.sizes == (None, None):
        return sparse(ends, mass, *[spans.size] * batched, *spans.fewest)
    order = np.argsort(ends[:, 0], kind="stable")
    parts = np.split(order, np.searchsorted(ends[order, 0], np.arange(1, spans.size)))
    return [sparse(ends[own], mass[own], spans.n[k], spans.m[k]) for k, own in enumerate(parts)]
