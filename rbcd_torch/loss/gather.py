"""Joining the clouds of all ranks into one problem.

Each rank backpropagates into its own shard only. DDP averages parameter gradients over the ranks,
so the loss's derivatives are multiplied by their number. The backward pass needs no communication.

In few dimensions every rank solves the joined problem. In many, each prices only its own rows of x,
and rank 0 runs the solver. Those rows then stay where they are, unless y needs a gradient.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .._common.budget import Budget
from ..solver import route
from ..solver.costs.sharded import Shard, Team
from ..solver.problem.from_shards import SCALE
from .inputs import Inputs, Rows, Sizes
from .ranks import all_arrays, exchanged, is_distributed, led
from .settings import Settings
from .transforms import arrays_of, needs_gradient

_Value = TypeVar("_Value")


class _Summary(NamedTuple):
    """A rank says this of its inputs, before any points travel."""

    #: The shape and the dtype of x, y, a, b and both sides' prices for each point, if given.
    layouts: list[Any]
    sizes: tuple[Sizes, Sizes]
    #: The largest absolute coordinate, or NaN if a point is not finite or a weight not positive.
    reach: float
    y_needs_gradient: bool


def _shards(inputs: Inputs) -> list[Tensor | None]:
    prices = [side if side.ndim else None for side in inputs.penalties or ()]
    return [*inputs.tensors, *(prices or (None, None))]


def _summary(inputs: Inputs) -> _Summary:
    arrays = arrays_of(*_shards(inputs))
    x, y, *weights = arrays[:4]
    reach = np.abs([end(initial=0) for points in (x, y) for end in (points.min, points.max)]).max()
    plain = all(w is None or ((w > 0) & (w < np.inf)).all() for w in weights)
    layouts = [None if array is None else (array.shape, array.dtype.name) for array in arrays]
    return _Summary(layouts, inputs.sizes, reach if plain else np.nan, needs_gradient(inputs.y))


def _own_rows(summaries: list[_Summary], settings: Settings) -> Rows | None:
    """Give this rank's rows, if the ranks hold one ordinary problem that is worth sharding."""
    clouds = [[shape for shape, _ in its.layouts[:2]] for its in summaries]
    weights = [layout[0] for its in summaries for layout in its.layouts[2:] if layout]
    single = all(its.sizes == (None, None) for its in summaries) and all(
        len(w) == 1 for w in weights
    )
    if not (single and len(items := {shape[1:] for pair in clouds for shape in pair}) == 1):
        return None
    (item,), (n, m) = items, np.sum([[x[0], y[0]] for x, y in clouds], axis=0).tolist()
    in_range = 1 / SCALE < np.max([its.reach for its in summaries]) < SCALE
    if not (len(item) == 1 and in_range and settings.options.is_plain and settings.ground):
        return None
    if settings.penalty or not route.shards(n, m, item[0], settings.ground, n == m and not weights):
        return None
    firsts, rank = [0, *itertools.accumulate(x[0] for x, _ in clouds)], dist.get_rank()
    joined = any(its.y_needs_gradient for its in summaries)
    return Rows(range(firsts[rank], firsts[rank + 1]), n, joined)


def gathered(read: Callable[[], Inputs], settings: Callable[[], Settings]) -> Inputs:
    """Read each rank's inputs, and join them. Only this rank's own stay in the graph."""
    if not is_distributed():
        return read()
    (own, checked), summaries = exchanged(
        lambda: (read(), settings()), lambda both: _summary(both[0])
    )
    rows = _own_rows(summaries, checked)
    x_stays = rows is not None and not rows.joined
    x, n = (own.x, None) if x_stays else _joined(0, own.x, summaries)
    (y, m), (a, _), (b, _), *prices = (_joined(k, _shards(own)[k], summaries) for k in range(1, 6))
    if own.penalties is not None:
        first, second = (
            side if each is None else each
            for (each, _), side in zip(prices, own.penalties, strict=True)
        )
        own = own._replace(penalties=(first, second))
    return own._replace(x=x, y=y, a=a, b=b, sizes=(n, m), ranks=len(summaries), rows=rows)


def as_team(inputs: Inputs, settings: Settings, work: Callable[[Team], _Value]) -> _Value:
    """Run `work` on rank 0, with a team in which each rank prices its own rows."""
    rows, ground, options = inputs.rows, settings.ground, settings.options
    assert rows is not None and ground is not None

    def shard() -> Shard | None:
        x, y = arrays_of(inputs.x, inputs.y)
        own = x[rows.own.start : rows.own.stop] if rows.joined else x
        budget = Budget(options.threads or torch.get_num_threads()).limited(
            None, options.table_memory
        )
        return Shard(own, y, ground, rows.own.start, budget) if len(own) else None

    return led(shard, lambda ask: work(Team(ask, rows.n)))


def _joined(k: int, own: Tensor | None, summaries: list[_Summary]) -> tuple[Any, Sizes]:
    """Join the k-th of `_shards` over the ranks."""
    name, layouts = (
        (*"xyab", "unmatched[0]", "unmatched[1]")[k],
        [its.layouts[k] for its in summaries],
    )
    if not any(layouts):
        return None, None
    if own is None or not all(layouts):
        raise ValueError(f"{name} must be given on every rank or on none")
    sizes, axis = [its.sizes[k % 2] for its in summaries], -2 if k < 2 else -1
    parts = list(map(torch.from_numpy, all_arrays(arrays_of(own)[0], layouts)))
    parts[dist.get_rank()] = own
    if not any(sizes):
        return _end_to_end(name, parts, axis), None
    lists = [
        part.split(listed) if listed else part.unbind() if part.ndim > -axis else ()
        for part, listed in zip(parts, sizes, strict=True)
    ]
    if len(set(map(len, lists))) > 1:
        raise ValueError(f"{name} must list equally many clouds on every rank")
    clouds = [_end_to_end(name, pieces, axis) for pieces in zip(*lists, strict=True)]
    return torch.cat(clouds), tuple(map(len, clouds))


def _end_to_end(name: str, parts: Sequence[Tensor], axis: int) -> Tensor:
    shapes = [tuple(part.shape) for part in parts]
    if len({shape[:axis] + shape[axis:][1:] for shape in shapes}) > 1:
        raise ValueError(f"{name} may differ between ranks only in its points, but has {shapes}")
    return torch.cat(list(parts), axis)
