"""Which calls an operator takes, and how their tensors reach it. The compiler traces all of this.

Any other call is eager: it has a graph break under `torch.compile`, and an error under `vmap`.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._common.devices import autocast_dtype
from ..._common.functorch import active_transforms, is_transformed, is_wrapped
from ..transforms import is_mapped
from .losses import UnderTransforms, batch_size, losses_operator

#: A name for each tensor that a call may have, its tensor or None, and its axes in one problem.
Arguments = Mapping[str, tuple[Any, int]]


class Call(NamedTuple):
    """This is all of a loss's call but its tensors."""

    #: The names of the tensors that it must have: "xy", "C", or "ab" for a grid.
    kind: str
    #: The text of the module's options, or None if they have none.
    options: str | None
    reduction: str
    skips_empty: bool
    #: This finds the module that keeps the warm starts, if there is one.
    handle: Tensor | None = None
    key: Hashable = None


def is_traceable(*arguments: Any) -> bool:
    """Tell whether a call is being traced, and each of these is a dense tensor or None."""
    if torch.compiler.is_compiling():
        # The compiler cannot take the gradient of an operator under a transform.
        return _are_dense(arguments) and active_transforms() in ("", "Vmap")
    if not (is_transformed() and "Vmap" in active_transforms() and _are_dense(arguments)):
        return False
    return is_mapped(*arguments)


def _are_dense(arguments: tuple[Any, ...]) -> bool:
    for value in arguments:
        is_dense = isinstance(value, Tensor) and value.layout == torch.strided
        if value is not None and (not is_dense or value.is_nested):
            return False
    return True


def options_text(options: Mapping[str, Any]) -> str | None:
    """Write options as a dict's `repr`, or give None unless all are plain values."""
    entries = [(name, _text_of(value)) for name, value in options.items()]
    if any(text is None for _, text in entries):
        return None
    return "{" + "".join([f"'{name}': {text}, " for name, text in entries]) + "}"


def _text_of(value: Any) -> str | None:
    if type(value) in (tuple, list):
        texts = [_text_of(item) for item in value]
        return None if None in texts else "(" + "".join([f"{text}, " for text in texts]) + ")"
    if type(value) in (int, float) and torch.compiler.is_compiling():
        from torch.fx.experimental.symbolic_shapes import guard_scalar

        value = guard_scalar(value)  # The compiler may have made a symbol of it.
    return repr(value) if value is None or type(value) in (bool, int, float, str) else None


def traced_loss(call: Call, arguments: Arguments) -> Tensor | None:
    """Give the loss by the operator, or None if the call must be eager."""
    given = {name: pair for name, pair in arguments.items() if pair[0] is not None}
    names = "".join(given)
    key_name = "" if type(call.key) is int else options_text({"key": call.key})
    if call.options is None or key_name is None or not names.startswith(call.kind):
        return None
    if any(tensor.ndim - axes not in (0, 1) for tensor, axes in given.values()):
        return None
    originals = [tensor for tensor, _ in given.values()]
    dtype = torch.promote_types(originals[0].dtype, originals[len(call.kind) - 1].dtype)
    if not dtype.is_floating_point:
        return None

    is_batch = any(tensor.ndim > axes for tensor, axes in given.values())
    tensors = [tensor if tensor.ndim > axes else tensor[None] for tensor, axes in given.values()]
    needed = [_needs_gradient(tensor) for tensor in originals]
    count = batch_size(tensors)
    tensors = [_prepare(t, count, needed[k], names[k] in "ab") for k, t in enumerate(tensors)]
    key = call.key if type(call.key) is int else 0
    rest = needed, names, call.kind, call.options, call.handle, key, key_name
    if torch.compiler.is_compiling():
        losses = losses_operator(tensors, [], *rest)[0]
    else:
        # The transforms would look inside a list, so it is passed as a function.
        losses = UnderTransforms.apply(
            lambda *given: losses_operator(*given, *rest), lambda: needed, *tensors
        )[0]

    weights = [tensor for name, tensor in zip(names, tensors, strict=True) if name in "ab"]
    loss = _reduce(losses, call, weights) if is_batch else losses[0]
    return loss if autocast_dtype(loss.device) else loss.to(dtype)


def _needs_gradient(tensor: Tensor) -> bool:
    """Under a transform, `requires_grad` shows only the innermost level."""
    if not tensor.is_floating_point():
        return False
    return is_wrapped(tensor) or (tensor.requires_grad and torch.is_grad_enabled())


def _prepare(tensor: Tensor, count: int, needs_gradient: bool, is_weight: bool) -> Tensor:
    """Give each problem its own slope, in a dtype in which that does not underflow.

    Weights keep their dtype, by which `faint_weights.py` bounds their gradient.
    """
    if tensor.dtype in (torch.float16, torch.bfloat16) and not is_weight:
        tensor = tensor.float()
    if needs_gradient and tensor.shape[0] == 1:
        return tensor.expand(count, *tensor.shape[1:])
    return tensor


def _reduce(losses: Tensor, call: Call, weights: list[Tensor]) -> Tensor:
    if call.reduction == "none":
        return losses
    if call.reduction == "sum":
        return losses.sum()
    has_mass = torch.ones_like(losses, dtype=torch.bool)
    for side in weights if call.skips_empty else ():
        has_mass = has_mass & (side != 0).flatten(1).any(1).to(losses.device)
    return losses.sum() / has_mass.sum().clamp(min=1)


def traced_clouds(call: Call, x: Any, y: Any, a: Any, b: Any) -> Tensor | None:
    if x is None or y is None:
        return None
    x, y = [points[:, None] if points.ndim == 1 else points for points in (x, y)]
    return traced_loss(call, {"x": (x, 2), "y": (y, 2), "a": (a, 1), "b": (b, 1)})


def traced_costs(call: Call, C: Any, a: Any, b: Any) -> Tensor | None:
    return traced_loss(call, {"C": (C, 2), "a": (a, 1), "b": (b, 1)})


def traced_grids(call: Call, a: Any, b: Any, ndim: int) -> Tensor | None:
    if a is None or b is None or a.shape != b.shape or a.ndim < ndim:
        return None
    batch_shape = a.shape[:-ndim]
    if len(batch_shape) > 1:
        a = a.flatten(0, -ndim - 1)
        b = b.flatten(0, -ndim - 1)
    loss = traced_loss(call, {"a": (a, ndim), "b": (b, ndim)})
    return loss.reshape(batch_shape) if loss is not None and call.reduction == "none" else loss
