"""The penalties of `unmatched` and `unbalanced`, from the user's argument to one for each point."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..solver.marginals.penalised import Penalised
from ..solver.spans import Spans, firsts
from .inputs import Inputs
from .tensors import is_list_of, read, unpacked
from .transforms import arrays_of
from .weights import read_weights


class Penalty(NamedTuple):
    kind: type[Penalised]
    #: The user's argument for the rows, and that for the columns.
    sides: tuple[Any, Any]

    @property
    def is_symmetric(self) -> bool:
        first, second = self.sides
        return first is second or (
            isinstance(first, int | float) and isinstance(second, int | float) and first == second
        )


def read_penalty(kind: type[Penalised], value: Any) -> Penalty:
    """Check the values. The shapes can be checked only beside the points."""
    sides = kind.sides_of(value)
    for side in map(unpacked, sides):
        if not is_list_of(side, 1):
            kind.check(arrays_of(read(kind.name, side).tensor)[0])
    return Penalty(kind, sides)


def with_penalties(inputs: Inputs, penalty: Penalty | None) -> Inputs:
    """Read each side's penalty as a float64 tensor: one number, or shaped like weights."""
    if penalty is None:
        return inputs
    counts = inputs.shape[-2], inputs.shape[-1] if inputs.y is None else inputs.y.shape[-2]
    sides = []
    for k, side in enumerate(map(unpacked, penalty.sides)):
        name = f"{penalty.kind.name}[{k}]"
        if not is_list_of(side, 1) and (number := read(name, side).tensor).ndim == 0:
            sides.append(number.double())
            continue
        if is_list_of(side, 1) and any(item is None for item in side):
            raise ValueError(f"{name} must list a price for each point of every cloud, not None")
        if (sizes := inputs.sizes[k]) and len(set(sizes)) == 1 and not is_list_of(side, 1):
            each = read_weights(name, side, sizes[0], None, bounded=False)  # It is a set of clouds.
            side = list(each) if each.ndim == 2 else [each] * len(sizes)
        sides.append(each := read_weights(name, side, counts[k], sizes, bounded=False))
        penalty.kind.check(arrays_of(each)[0])
    return inputs._replace(penalties=(sides[0], sides[1]))


def for_each_point(
    inputs: Inputs, spans: Spans, begins: tuple[Any, Any] | None = None
) -> Tensor | None:
    """Lay the penalties out as the duals are. `begins` has each problem's first points."""
    if inputs.penalties is None:
        return None
    places, parts, taken = np.empty(spans.nodes, np.int64), [], 0
    for k, (side, sizes) in enumerate(zip(inputs.penalties, inputs.sizes, strict=True)):
        problem, _, node = spans.points(k)
        if side.ndim == 0:
            places[node] = taken
            # Every rank holds this number's whole gradient, so the factor for shards is taken back.
            side = (
                side
                if inputs.ranks == 1
                else side.detach() + (side - side.detach()).nan_to_num(0) / inputs.ranks
            )
        else:
            first = begins[k] if begins else _firsts(side, sizes, spans.size)
            places[node] = taken + first[problem] + node - (spans.v if k else spans.u)[problem]
        parts.append(side.reshape(-1))
        taken += side.numel()
    return torch.cat(parts).index_select(0, torch.from_numpy(places))


def _firsts(side: Tensor, sizes: tuple[int, ...] | None, count: int) -> Any:
    if sizes is not None:
        return firsts(np.array(sizes))
    if side.ndim == 2 and len(side) not in (1, count):
        raise ValueError(f"unmatched has {len(side)} vectors of prices for {count} problems")
    return np.arange(count) * (side.shape[-1] if side.ndim == 2 and len(side) > 1 else 0)
