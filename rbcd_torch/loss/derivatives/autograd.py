"""Putting a solved batch into the autograd graph.

`envelope.py` defines every derivative. The Function here adds only speed: it builds no graph in the
forward pass, and an ordinary backward pass takes its gradients from `gradients.py`. Both need the
plans' arcs alone, and so linear time and memory. Costs on a device take the envelope in any case,
since it sends up only the plan, where `gradients.py` would send a dense matrix.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.dynamo import uncompiled
from ..._common.functorch import array_of_gradient, is_transformed
from ...solver.batch_result import BatchResult
from ...solver.ground.named import FunctionMetric
from ..own_metric import differentiable_arc_costs
from ..reading.inputs import Inputs
from ..settings import Settings
from ..transforms import never_recomputed, plain_arrays
from .envelope import envelope
from .gradients import can_differentiate, first_derivatives
from .indexing import change_of

#: The arguments of `_Transport.apply` that come before its tensors.
_PLAIN_ARGUMENTS = 5
_NO_TENSOR = torch.empty(0, device="cpu")


def attach_derivatives(
    loss: Any,
    share: float,
    result: BatchResult,
    inputs: Inputs,
    settings: Settings,
    penalties: Tensor | None,
) -> Tensor:
    """Turn the array `loss` into a tensor that has derivatives.

    They are `share` times those of the problems' losses, or of their sum if `loss` is a scalar.
    """
    has_graph = torch.is_grad_enabled() or is_transformed()
    if not (has_graph and isinstance(settings.metric, FunctionMetric)):
        return _attach(loss, share, result, inputs, settings, penalties)
    # A function's parameters are known only to its own graph, so that is built now.
    with never_recomputed():
        inputs = inputs._replace(x=differentiable_arc_costs(result, inputs, settings), y=None)
        return _attach(loss, share, result, inputs, settings, penalties)


def _attach(
    loss: Any,
    share: float,
    result: BatchResult,
    inputs: Inputs,
    settings: Settings,
    penalties: Tensor | None,
) -> Tensor:
    if is_transformed():
        change = change_of(envelope(result, inputs, settings, penalties)) * share
        return torch.from_numpy(loss) + (change if loss.ndim else change.sum())
    if result.from_driver or result.warm_starts:  # The graph must not keep the warm starts alive.
        result = result._replace(from_driver={}, warm_starts={})
    return _Transport.apply(loss, share, result, inputs, settings, *inputs.tensors, penalties)


class _Transport(torch.autograd.Function):
    """`apply(loss, share, result, inputs, settings, x, y, a, b, penalties)` is `loss`."""

    @staticmethod
    def forward(
        ctx: Any,
        loss: Any,
        share: float,
        result: BatchResult,
        inputs: Inputs,
        settings: Settings,
        *tensors: Tensor | None,
    ) -> Tensor:
        ctx.share = share
        ctx.result = result
        ctx.settings = settings
        # Only `save_for_backward` may keep tensors, so that autograd can check and free them.
        ctx.inputs = Inputs(
            _NO_TENSOR, None, None, None, inputs.dtype, inputs.device, inputs.sizes, inputs.pattern
        )
        ctx.is_on_cpu = inputs.x.is_cpu
        ctx.save_for_backward(*tensors)
        return torch.from_numpy(loss)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (grad,) = grads
        is_ordinary = not torch.is_grad_enabled() and can_differentiate(ctx.settings)
        grad_array = array_of_gradient(grad) if is_ordinary and ctx.is_on_cpu else None
        found = _by_envelope(ctx, grad) if grad_array is None else _by_kernels(ctx, grad_array)
        return (None,) * _PLAIN_ARGUMENTS + tuple(found)


def _by_kernels(ctx: Any, grad: Any) -> list[Tensor | None]:
    by_problem = np.multiply(grad, ctx.share, out=np.empty(ctx.result.spans.size), dtype=float)
    is_needed = ctx.needs_input_grad[_PLAIN_ARGUMENTS:]
    arrays = plain_arrays(*ctx.saved_tensors)
    found = first_derivatives(
        ctx.result, ctx.inputs.pattern, ctx.settings, by_problem, arrays, is_needed
    )
    return [None if array is None else torch.from_numpy(array) for array in found]


def _by_envelope(ctx: Any, grad: Tensor) -> list[Tensor | None]:
    creates_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Each input gets a view of its own, since one may be a function of another.
        views: list[Any] = [None if t is None else t.view_as(t) for t in ctx.saved_tensors]
        x, y, a, b, penalties = views
        inputs = ctx.inputs._replace(x=x, y=y, a=a, b=b)
        losses = envelope(ctx.result, inputs, ctx.settings, penalties, creates_graph)
    is_needed = ctx.needs_input_grad[_PLAIN_ARGUMENTS:]
    wanted = [view for view, needed in zip(views, is_needed, strict=True) if needed]
    by_problem = (grad.double() * ctx.share).expand_as(losses)
    found = iter(torch.autograd.grad(losses, wanted, by_problem, create_graph=creates_graph))
    return [next(found) if needed else None for needed in is_needed]
