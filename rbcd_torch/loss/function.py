"""The autograd Function around the solver.

By the envelope theorem, the optimal cost's gradient is the plan in the costs and the duals in the
weights. Both need the plan's arcs alone, so `backward` takes linear time and memory. A kernel gives
the usual gradient in the points; `gradients.py` gives the rest, in a form that has derivatives.
"""

from typing import Any

import torch
from torch import Tensor

from .._common.eager import uncompiled
from .gradients import CloudArcs, MatrixArcs, Weights
from .inputs import Inputs
from .job import Job
from .sensitivity import follow_inputs
from .tensors import as_array


class _Transport(torch.autograd.Function):
    """`apply(job, x, y, a, b)` gives the result, and a float64 value for each problem.

    The result is reduced and rounded here, since each further operation adds a tenth to a small
    problem's time. The values are for the backward pass alone, which may be differentiated.
    """

    @staticmethod
    def forward(job: Job, *tensors: Tensor | None) -> tuple[Tensor, Tensor]:
        result = job.result(*[None if tensor is None else as_array(tensor) for tensor in tensors])
        return torch.from_numpy(result), torch.from_numpy(job.batch.values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.job = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:], output[1])

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        job, (x, y, a, b, value), (grad, grad_values) = ctx.job, ctx.saved_tensors, grads
        if grad is None and grad_values is None:
            return (None,) * 5
        _, for_x, for_y, for_a, for_b = ctx.needs_input_grad
        batch, twice, grad_a, grad_b = job.batch, torch.is_grad_enabled(), None, None
        plain = not twice and y is not None and grad_values is None
        pulled = _pulled(job, x, y, grad, for_x, for_y) if plain else None
        if pulled and not (for_a or for_b):
            return None, *pulled, None, None
        grad = (
            torch.zeros_like(value) if grad is None else grad.double().expand_as(value) * job.share
        )
        grad, p = grad if grad_values is None else grad + grad_values, batch.recipe.p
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


class _Direct(torch.autograd.Function):
    """The same in the older form, which `torch.func` refuses but whose `apply` is faster."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        output = _Transport.forward(*inputs)
        _Transport.setup_context(ctx, inputs, output)
        return output

    backward = staticmethod(_Transport.backward)


_is_transformed = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)


def transport(job: Job, inputs: Inputs) -> Tensor:
    """On the CPU, in float32 if that is the dtype of the result, and else in float64."""
    return (_Transport if _is_transformed() else _Direct).apply(job, *inputs.tensors)[0]


def _pulled(
    job: Job, x: Tensor, y: Tensor, grad: Tensor, for_x: bool, for_y: bool
) -> tuple[Tensor | None, Tensor | None] | None:
    try:
        arrays = as_array(x), as_array(y), as_array(grad)
    except RuntimeError:  # Under `is_grads_batched` or `torch.func`, they show no storage.
        return None
    grad_x, grad_y = job.pull(*arrays, for_x, for_y)
    return torch.from_numpy(grad_x) if for_x else None, torch.from_numpy(grad_y) if for_y else None
