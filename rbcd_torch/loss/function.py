"""The autograd Function around the solver.

By the envelope theorem, the optimal cost's gradient is the plan in the costs and the duals in the
weights. Both need the plan's arcs alone, so `backward` takes linear time and memory. A kernel gives
the usual gradient in the points; `gradients.py` gives the rest, in a form that has derivatives.
"""

import inspect
from typing import Any

import torch
from torch import Tensor

from .._common.eager import uncompiled
from .gradients import CloudArcs, MatrixArcs, Weights
from .inputs import as_array
from .job import Job
from .sensitivity import follow_inputs


class Transport(torch.autograd.Function):
    """`apply(job, x, y, a, b)` gives a float64 value per problem. Without `y`, `x` is costs."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        job, *tensors = arguments
        return torch.from_numpy(job.values(*[None if t is None else as_array(t) for t in tensors]))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.job = inputs[0]
        ctx.save_for_backward(*inputs[1:], output)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (grad,), job, (x, y, a, b, value) = grads, ctx.job, ctx.saved_tensors
        _, for_x, for_y, for_a, for_b = ctx.needs_input_grad
        batch, twice, grad_a, grad_b = job.batch, torch.is_grad_enabled(), None, None
        pulled = None if twice or y is None else _pulled(job, x, y, grad, for_x, for_y)
        if pulled and not (for_a or for_b):
            return None, *pulled, None, None
        grad, value, p = grad.reshape(-1), value.reshape(-1), batch.recipe.p
        if batch.recipe.root:
            # W_p has a kink at zero, where zero is a subgradient.
            at_zero = value == 0
            grad, value = grad.masked_fill(at_zero, 0), value.masked_fill(at_zero, 1)
        arcs = MatrixArcs(job, x) if y is None else CloudArcs(job, x, y)
        mass = torch.from_numpy(batch.plans.mass)
        if for_a or for_b:
            lengths, duals = torch.from_numpy(batch.lengths), torch.from_numpy(batch.duals)
            rows, cols = Weights(batch, a, 0), Weights(batch, b, 1)
            if twice:
                shares = torch.cat([rows.shares, cols.shares])
                mass, duals = follow_inputs(job, mass, duals, shares, arcs.costs(lengths))
            rate = lengths * (value / lengths) ** (1 - p) / p if batch.recipe.root else lengths**p
            grad_a = rows.gradient(duals, grad * rate) if for_a else None
            grad_b = cols.gradient(duals, grad * rate) if for_b else None
        return None, *(pulled or arcs.gradients(mass, grad, value, for_x, for_y)), grad_a, grad_b


# `apply` reads the signature on every call, which is slow unless it is stored.
Transport.forward.__signature__ = inspect.signature(Transport.forward)  # type: ignore[attr-defined]


def _pulled(
    job: Job, x: Tensor, y: Tensor, grad: Tensor, for_x: bool, for_y: bool
) -> tuple[Tensor | None, Tensor | None] | None:
    try:
        arrays = as_array(x), as_array(y), as_array(grad)
    except RuntimeError:  # Under `is_grads_batched` or `torch.func`, they show no storage.
        return None
    grad_x, grad_y = job.pull(*arrays, for_x, for_y)
    return torch.from_numpy(grad_x) if for_x else None, torch.from_numpy(grad_y) if for_y else None
