"""What every loss does: solve under autograd, reduce, and hand back tensors like the input's."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.checks import check_choice, check_period, check_power
from ..solver.options import read_options
from .function import Transport
from .inputs import Inputs, batch_size
from .job import Job, Recipe
from .slots import Slots


def read_recipe(
    p: float, period: Any, root: bool, reduction: str, nan_policy: str, options: Mapping[str, Any]
) -> Recipe:
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    check_choice("nan_policy", nan_policy, ("raise", "propagate"))
    if period is not None:
        period = check_period(period.tolist() if isinstance(period, Tensor) else period).tolist()
    return Recipe(check_power(p), period, root, reduction, nan_policy, read_options(options))


def evaluate(
    inputs: Inputs,
    recipe: Recipe,
    return_plan: bool,
    slots: Slots | None = None,
    key: Hashable = None,
) -> Tensor | tuple[Tensor, Tensor]:
    tensors = inputs.tensors
    training = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    job = Job(recipe, batch_size(inputs), [] if slots is None else slots.get(key, training))
    value = Transport.apply(job, *tensors)
    if slots is not None:
        slots.put(key, training, job.warm)
    for result in job.results:
        if result is not None and not result.outcome.converged:
            reason = result.outcome.message.partition(";")[0]
            warnings.warn(
                f"the transport solver stopped early ({reason}), so the loss is only an upper "
                "bound. Lift the limit for the exact value.",
                RuntimeWarning,
                stacklevel=2,
            )
            break
    values: Any = job.values
    if job.batched and recipe.reduction != "none":
        value = value.mean() if recipe.reduction == "mean" else value.sum()
        values = np.nansum(values) / (job.size if recipe.reduction == "mean" else 1)
    if (largest := np.fmax.reduce(np.abs(values), None)) > torch.finfo(inputs.dtype).max:
        message = f"the loss, {largest:.3g}, overflows {inputs.dtype}. Use a wider dtype."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    # A copy, so that the user's in-place operations leave the saved value alone.
    value = value.to(inputs.dtype, copy=True).to(inputs.device)
    return (value, _sparse_plan(job, inputs)) if return_plan else value


def _sparse_plan(job: Job, inputs: Inputs) -> Tensor:
    axes, shape = [job.plan.row, job.plan.col], [job.n, job.m]
    if job.batched:
        axes, shape = [job.plan.problem, *axes], [job.size, *shape]
    indices, mass = torch.from_numpy(np.stack(axes)), torch.from_numpy(job.plan.mass)
    plan = torch.sparse_coo_tensor(indices, mass, shape, device="cpu", check_invariants=False)
    return plan.coalesce().to(inputs.dtype).to(inputs.device)
