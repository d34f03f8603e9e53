"""What every loss does: solve under autograd, reduce, and hand back tensors like the input's."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..solver.checks import check_choice, check_period, check_power
from ..solver.options import read_options
from .function import Transport
from .inputs import Inputs, batch_size
from .job import Job, Settings
from .slots import Slots


def read_settings(
    p: float, period: Any, root: bool, reduction: str, nan_policy: str, options: dict[str, Any]
) -> Settings:
    check_choice("reduction", reduction, ("mean", "sum", "none"))
    check_choice("nan_policy", nan_policy, ("raise", "propagate"))
    if period is not None:
        period = check_period(period.tolist() if isinstance(period, Tensor) else period).tolist()
    return Settings(check_power(p), period, root, reduction, nan_policy, read_options(options))


def evaluate(
    inputs: Inputs,
    settings: Settings,
    return_plan: bool,
    slots: Slots | None = None,
    key: Hashable = None,
) -> Any:
    tensors = inputs[:4]
    training = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
    job = Job(settings, batch_size(inputs), [] if slots is None else slots.get(key, training))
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
    if job.batched and settings.reduction != "none":
        value = value.mean() if settings.reduction == "mean" else value.sum()
        values = np.nansum(values) / (job.size if settings.reduction == "mean" else 1)
    if (largest := np.fmax.reduce(np.abs(values), None)) > torch.finfo(inputs.dtype).max:
        message = f"the loss, {largest:.3g}, overflows {inputs.dtype}. Use a wider dtype."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    # A copy, so that the user's in-place operations leave the saved value alone.
    value = value.to(inputs.dtype, copy=True).to(inputs.device)
    return (value, _sparse_plan(job, inputs)) if return_plan else value


def _sparse_plan(job: Job, inputs: Inputs) -> Tensor:
    skip = 0 if job.batched else 1
    indices, mass = torch.from_numpy(np.stack(job.plan[skip:3])), torch.from_numpy(job.plan.mass)
    shape = (job.size, job.n, job.m)[skip:]
    plan = torch.sparse_coo_tensor(indices, mass, shape, device="cpu", check_invariants=False)
    return plan.coalesce().to(inputs.dtype).to(inputs.device)
