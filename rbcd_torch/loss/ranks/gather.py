"""Joining the clouds of all ranks into one problem.

Each rank backpropagates into its own shard only. DDP averages parameter gradients over the ranks,
so the gradient of that shard is multiplied by their number. What all ranks hold alike, such as a
metric's parameters, gets its whole gradient on each. The backward pass needs no communication.
Every rank solves the joined problem.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..reading.inputs import Inputs, Sizes
from ..reading.placement import move_to_cpu, move_to_device
from ..transforms import arrays_of, needs_gradient
from .messages import exchange_arrays, exchange_results, is_distributed

#: The tensors that have an entry for each point, with the side and the axis of those points.
_SHARDED = {
    "x": (0, -2),
    "y": (1, -2),
    "a": (0, -1),
    "b": (1, -1),
    "unmatched[0]": (0, -1),
    "unmatched[1]": (1, -1),
}


class _Summary(NamedTuple):
    """A rank says this of its inputs, before any points travel."""

    #: The shape and the dtype of each of `_SHARDED` that is given.
    layouts: dict[str, tuple[tuple[int, ...], str]]
    sizes: tuple[Sizes, Sizes]


def gather_inputs(read: Callable[[], Inputs]) -> Inputs:
    """Read each rank's inputs, and join them. Only this rank's own stay in the graph.

    The argument is a function, so that an error in it reaches all ranks.
    """
    if not is_distributed():
        return read()

    def read_to_cpu() -> tuple[Inputs, torch.device]:
        """The ranks exchange arrays. A metric function's points return to its device afterwards."""
        inputs = read()
        return move_to_cpu(inputs), inputs.x.device

    (own, metric_device), summaries = exchange_results(
        read_to_cpu, lambda found: _summarise(found[0])
    )
    ranks = len(summaries)
    shards = {name: _scale_gradient(shard, ranks) for name, shard in _shards(own).items()}
    joined = {}
    sizes: list[Sizes] = [None, None]
    for name, (side, _) in _SHARDED.items():
        if any(name in summary.layouts for summary in summaries):
            joined[name], sizes[side] = _join_shards(name, shards, summaries)
    penalties = own.penalties and (
        joined.get("unmatched[0]", own.penalties[0]),
        joined.get("unmatched[1]", own.penalties[1]),
    )
    inputs = own._replace(
        x=joined["x"],
        y=joined["y"],
        a=joined.get("a"),
        b=joined.get("b"),
        sizes=(sizes[0], sizes[1]),
        penalties=penalties,
    )
    return move_to_device(inputs, metric_device)


def _shards(inputs: Inputs) -> dict[str, Tensor]:
    """Give those of `_SHARDED` that this rank has. A penalty that is one number is no shard."""
    tensors = [*inputs.tensors, *(inputs.penalties or ())]
    named = zip(_SHARDED, tensors, strict=False)
    return {name: tensor for name, tensor in named if tensor is not None and tensor.ndim}


def _summarise(inputs: Inputs) -> _Summary:
    shards = _shards(inputs)
    arrays = zip(shards, arrays_of(*shards.values()), strict=True)
    return _Summary({name: (array.shape, array.dtype.name) for name, array in arrays}, inputs.sizes)


def _join_shards(
    name: str, shards: dict[str, Tensor], summaries: list[_Summary]
) -> tuple[Tensor, Sizes]:
    """Join one tensor over the ranks, cloud by cloud."""
    if not all(name in summary.layouts for summary in summaries):
        raise ValueError(f"{name} must be given on every rank or on none")
    side, axis = _SHARDED[name]
    layouts = [summary.layouts[name] for summary in summaries]
    parts = list(map(torch.from_numpy, exchange_arrays(arrays_of(shards[name])[0], layouts)))
    parts[dist.get_rank()] = shards[name]
    all_sizes = [summary.sizes[side] for summary in summaries]
    if not any(all_sizes):
        return _concatenate_points(name, parts, axis), None
    lists = [_split_clouds(part, sizes, axis) for part, sizes in zip(parts, all_sizes, strict=True)]
    if len(set(map(len, lists))) > 1:
        raise ValueError(f"{name} must list equally many clouds on every rank")
    clouds = [_concatenate_points(name, pieces, axis) for pieces in zip(*lists, strict=True)]
    return torch.cat(clouds), tuple(map(len, clouds))


def _split_clouds(tensor: Tensor, sizes: Sizes, axis: int) -> Sequence[Tensor]:
    """Give the clouds of a ragged list or of a batch. A single cloud is no list."""
    if sizes:
        return tensor.split(sizes)
    return tensor.unbind() if tensor.ndim > -axis else ()


def _concatenate_points(name: str, parts: Sequence[Tensor], axis: int) -> Tensor:
    shapes = [tuple(part.shape) for part in parts]
    if len({shape[:axis] + shape[axis:][1:] for shape in shapes}) > 1:
        raise ValueError(f"{name} may differ between ranks only in its points, but has {shapes}")
    return torch.cat(list(parts), axis)


def _scale_gradient(shard: Tensor, ranks: int) -> Tensor:
    return _Scale.apply(shard, 1, ranks) if needs_gradient(shard) else shard


class _Scale(torch.autograd.Function):
    """`apply(tensor, factor, slope)` is `factor * tensor`, but has the derivative `slope`.

    Its backward pass swaps the two, so that second derivatives get the factor once too.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, factor: int, slope: int) -> Tensor:
        return tensor * factor

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int, int], output: Tensor) -> None:
        _, ctx.factor, ctx.slope = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _Scale.apply(grads[0], ctx.slope, ctx.factor), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0] * ctx.slope
