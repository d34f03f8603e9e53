"""The operator `rbcd_torch::losses`: the losses of a batch, and each one's gradient.

It runs the eager call of a module with the same options, and so has that call's values, checks and
warm starts. Each tensor has a batch axis, which may be 1 unless the tensor needs a gradient. The
gradients are *slopes*: problem k's loss has the gradient `slope[k]` in `tensor[k]`.

Given *directions*, it solves again, and gives the slopes' derivatives along those in their place.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, reduce
from typing import Any

import torch
from torch import Tensor

from ..option_module import WarmModule, module_of_handle
from .operators import read_options, register

#: The modules that the operator can run, by the names of the tensors that they take. Each registers
#: itself, since it has to import this file.
MODULES: dict[str, Callable[..., WarmModule]] = {}
#: It is the operator, with all arguments but its tensors and its directions.
Run = Callable[[list[Tensor], list[Tensor]], Sequence[Tensor]]


@lru_cache(64)
def _template(kind: str, options: str) -> WarmModule:
    return MODULES[kind](**read_options(options) | {"reduction": "none"})


def _run(
    tensors: list[Tensor],
    directions: list[Tensor],
    needed: list[bool],
    names: str,
    kind: str,
    options: str,
    handle: Tensor | None,
    key: int,
    key_name: str,
) -> list[Tensor]:
    """`names` has a letter for each tensor. The key is the number `key`, unless it has a name."""
    owner = None if handle is None or directions else module_of_handle(int(handle))
    module = _template(kind, options).borrowing_starts(owner)
    own_key = read_options(key_name)["key"] if key_name else key
    is_single = all(len(tensor) == 1 for tensor in tensors)
    # An operator runs below autograd. This context brings that back.
    with torch.inference_mode(False), torch.set_grad_enabled(any(needed)):
        given = [_as_leaf(tensor, need) for tensor, need in zip(tensors, needed, strict=True)]
        leaves = [tensor for tensor in given if tensor.requires_grad]
        if kind == "ab":  # The two sides of a grid must have one shape.
            given = [tensor.expand(batch_size(given), *tensor.shape[1:]) for tensor in given]
        arguments = {name: t[0] if is_single else t for name, t in zip(names, given, strict=True)}
        with _without_rounding(tensors, kind):
            losses = module._forward_eagerly(**arguments, key=own_key).reshape(-1)
        slopes = _gradients([losses], [torch.ones_like(losses)], leaves, bool(directions))
        if directions:
            slopes = _gradients(slopes, directions, leaves, False)
    results = [losses.to(_loss_dtype(tensors, kind)), *slopes]
    # The outputs of an operator may not share their memory, as two gradients can.
    return [result.detach().clone(memory_format=torch.contiguous_format) for result in results]


def _without_rounding(tensors: list[Tensor], kind: str) -> AbstractContextManager[Any]:
    """Under autocast, a loss between grids of half precision comes in float32."""
    is_half = kind == "ab" and tensors[0].element_size() < 4
    return torch.autocast(tensors[0].device.type, torch.bfloat16) if is_half else nullcontext()


def _as_leaf(tensor: Tensor, needs_gradient: bool) -> Tensor:
    """Autograd cannot save a tensor that was made in inference mode."""
    leaf = tensor.clone() if tensor.is_inference() else tensor.detach()
    return leaf.requires_grad_(needs_gradient)


def _gradients(
    outputs: Sequence[Tensor], seeds: Sequence[Tensor], leaves: list[Tensor], with_graph: bool
) -> Sequence[Tensor]:
    used = [k for k, output in enumerate(outputs) if output.requires_grad]
    if not used:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(
        [outputs[k] for k in used],
        leaves,
        [seeds[k] for k in used],
        create_graph=with_graph,
        materialize_grads=True,
    )


def _loss_dtype(tensors: list[Tensor], kind: str) -> torch.dtype:
    """It is float32 or wider. The caller rounds the loss, unless autocast is on."""
    dtypes = [tensor.dtype for tensor in tensors[: len(kind)]]
    return reduce(torch.promote_types, dtypes, torch.float32)


def batch_size(tensors: Sequence[Tensor]) -> int:
    for tensor in tensors:
        if tensor.shape[0] != 1:
            return tensor.shape[0]
    return 1


def _fake(
    tensors: list[Tensor], directions: Any, needed: list[bool], names: str, kind: str, *_: Any
) -> list[Tensor]:
    losses = tensors[0].new_empty(batch_size(tensors), dtype=_loss_dtype(tensors, kind))
    slopes = [t.new_empty(t.shape) for t, need in zip(tensors, needed, strict=True) if need]
    return [losses, *slopes]


def _vmap(
    info: Any, axes: Any, tensors: list[Tensor], directions: list[Tensor], needed: Any, *rest: Any
) -> tuple[list[Tensor], list[int]]:
    """Join the mapped axis with the batch axis, so that one call solves all problems."""
    all_axes = [*axes[0], *axes[1]]
    mapped = [
        tensor[None] if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip([*tensors, *directions], all_axes, strict=True)
    ]
    sizes = info.batch_size, max(tensor.shape[1] for tensor in mapped)
    joined = []
    for k, tensor in enumerate(mapped):
        is_shared = k < len(tensors) and not needed[k] and tensor.shape[:2] == (1, 1)
        joined.append(
            (tensor if is_shared else tensor.expand(*sizes, *tensor.shape[2:])).flatten(0, 1)
        )
    outputs = losses_operator(joined[: len(tensors)], joined[len(tensors) :], needed, *rest)
    return [output.unflatten(0, sizes) for output in outputs], [0] * len(outputs)


losses_operator = register("losses", _run, _fake, _vmap)


def _by_problem(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.device).to(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


def _refuse_third_derivative(is_second: bool) -> None:
    if is_second:
        raise RuntimeError(
            "a loss under torch.func.vmap has first and second derivatives only: pass a batch"
        )


def _backward(ctx: Any, grads: Sequence[Tensor | None], run: Run) -> list[Tensor | None]:
    """Give the gradient in each tensor. `ctx` has saved the tensors, and then the slopes."""
    _refuse_third_derivative(ctx.is_second)
    tensors = list(ctx.saved_tensors[: len(ctx.needed)])
    slopes = ctx.saved_tensors[len(ctx.needed) :]
    in_losses, *in_slopes = grads
    terms = []
    if in_losses is not None:
        terms.append([slope * _by_problem(in_losses, slope) for slope in slopes])
    if any(grad is not None for grad in in_slopes):
        terms.append(list(run(tensors, _or_zeros(in_slopes, slopes))[1:]))
    totals = (reduce(torch.add, parts) for parts in zip(*terms, strict=True))
    return [next(totals, None) if need else None for need in ctx.needed]


def _or_zeros(given: Sequence[Tensor | None], slopes: Sequence[Tensor]) -> list[Tensor]:
    pairs = zip(given, slopes, strict=True)
    return [torch.zeros_like(slope) if tensor is None else tensor for tensor, slope in pairs]


def _set_up_operator(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, directions, ctx.needed, *ctx.rest = inputs
    ctx.is_second = bool(directions)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors, *output[1:])


def _backward_of_operator(ctx: Any, grads: list[Tensor | None]) -> tuple[Any, ...]:
    found = _backward(ctx, grads, lambda *given: losses_operator(*given, ctx.needed, *ctx.rest))
    return found, [], None, *[None] * len(ctx.rest)


losses_operator.register_autograd(_backward_of_operator, setup_context=_set_up_operator)


class UnderTransforms(torch.autograd.Function):
    """`apply(run, needed, *tensors, *directions)` gives the operator's outputs.

    The transforms of `torch.func` cannot use the derivatives that are registered with an operator.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(run: Run, needed: Callable[[], list[bool]], *given: Tensor) -> tuple[Tensor, ...]:
        count = len(needed())
        return tuple(run(list(given[:count]), list(given[count:])))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        run, needed, *given = inputs
        ctx.needed = needed()
        ctx.is_second = len(given) > len(ctx.needed)
        ctx.again = lambda tensors, along: UnderTransforms.apply(run, needed, *tensors, *along)
        ctx.set_materialize_grads(False)
        saved = *given[: len(ctx.needed)], *output[1:]
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, *_backward(ctx, grads, ctx.again)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        _refuse_third_derivative(ctx.is_second)
        tensors = list(ctx.saved_tensors[: len(ctx.needed)])
        slopes = ctx.saved_tensors[len(ctx.needed) :]
        given = [tangent for tangent, need in zip(tangents[2:], ctx.needed, strict=True) if need]
        directions = _or_zeros(given, slopes)
        losses, *changes = ctx.again(tensors, directions)
        terms = [
            (s * d).flatten(1).sum(1).to(losses) for s, d in zip(slopes, directions, strict=True)
        ]
        return reduce(torch.add, terms), *changes
