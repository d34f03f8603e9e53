"""The penalties of `unmatched` and `unbalanced`, from the user's argument to one for each point."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Ints
from ...solver.marginals.named import chosen_penalty
from ...solver.marginals.penalised import Penalised
from ...solver.spans import Spans, firsts
from ..transforms import arrays_of
from .inputs import Inputs, Sizes
from .tensors import is_list_of, read_argument, unpack_container
from .weights import read_point_values


class PenaltyArgument(NamedTuple):
    kind: type[Penalised]
    #: What the user gave for the rows, and for the columns.
    sides: tuple[Any, Any]

    @property
    def is_symmetric(self) -> bool:
        rows, cols = self.sides
        are_numbers = isinstance(rows, int | float) and isinstance(cols, int | float)
        return rows is cols or (are_numbers and rows == cols)

    def check_values(self) -> None:
        """Refuse what can be refused without the points."""
        for side in map(unpack_container, self.sides):
            if not is_list_of(side, 1):
                self.kind.check(arrays_of(read_argument(self.kind.name, side).tensor)[0])


def choose_penalty(mass: Any, unmatched: Any, unbalanced: Any) -> PenaltyArgument | None:
    chosen = chosen_penalty(mass, unmatched, unbalanced)
    if chosen is None:
        return None
    kind, value = chosen
    return PenaltyArgument(kind, kind.sides_of(value))


def read_penalties(inputs: Inputs, penalty: PenaltyArgument | None) -> Inputs:
    """Add each side's penalty as a float64 tensor: one number, or shaped like weights.

    The values are checked in every call, since a tensor may have been trained since the last.
    """
    if penalty is None:
        return inputs
    n = inputs.shape[-2]
    m = inputs.shape[-1] if inputs.y is None else inputs.y.shape[-2]
    rows = _read_side(penalty, 0, n, inputs.sizes[0])
    if rows.ndim == 0 and penalty.sides[0] is penalty.sides[1]:
        return inputs._replace(penalties=(rows, rows))
    return inputs._replace(penalties=(rows, _read_side(penalty, 1, m, inputs.sizes[1])))


def _read_side(penalty: PenaltyArgument, side: int, count: int, sizes: Sizes) -> Tensor:
    name = f"{penalty.kind.name}[{side}]"
    value = unpack_container(penalty.sides[side])
    if is_list_of(value, 1):
        if any(item is None for item in value):
            raise ValueError(f"{name} must list a penalty for each point of every cloud, not None")
        values, _ = read_point_values(name, value, count, sizes)
        penalty.kind.check(arrays_of(values)[0])
        return values
    values = read_argument(name, value).tensor
    penalty.kind.check(arrays_of(values)[0])
    if values.ndim == 0:
        return values.double()
    if sizes is None or len(set(sizes)) > 1:
        return read_point_values(name, values, count, sizes)[0]
    # The clouds are a set, which came as one tensor, and now lies end to end.
    values, _ = read_point_values(name, values, sizes[0], None)
    by_cloud = list(values) if values.ndim == 2 else [values] * len(sizes)
    return read_point_values(name, by_cloud, count, sizes)[0]


def penalties_by_node(
    inputs: Inputs, spans: Spans, first_points: tuple[Ints, Ints] | None = None
) -> Tensor | None:
    """Lay the penalties out as the duals are.

    `first_points` has the places of each problem's first row and column, unless they are in order.
    """
    if inputs.penalties is None:
        return None
    places = np.empty(spans.nodes, np.int64)
    offset = 0
    for side, (values, sizes) in enumerate(zip(inputs.penalties, inputs.sizes, strict=True)):
        problem, _, node = spans.points(side)
        if values.ndim == 0:
            places[node] = offset
        else:
            first = first_points[side] if first_points else _first_values(values, sizes, spans.size)
            first_node = spans.v if side else spans.u
            places[node] = offset + first[problem] + node - first_node[problem]
        offset += values.numel()
    joined = torch.cat([values.reshape(-1) for values in inputs.penalties])
    return joined.index_select(0, torch.from_numpy(places))


def _first_values(values: Tensor, sizes: Sizes, problems: int) -> Ints:
    if sizes is not None:
        return firsts(sizes)
    if values.ndim == 1 or len(values) == 1:  # All problems share them.
        return np.zeros(problems, np.int64)
    if len(values) != problems:
        raise ValueError(
            f"unmatched has {len(values)} vectors of penalties for {problems} problems"
        )
    return np.arange(problems, dtype=np.int64) * values.shape[-1]
