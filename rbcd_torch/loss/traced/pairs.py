"""The operator `rbcd_torch::pairs`, which is `optimal_pairs`."""

from typing import Any

import torch
from torch import Tensor

from ..pairing import pair_items
from .operators import read_options, register


def _run(
    x: Tensor, y: Tensor, x_labels: Tensor | None, y_labels: Tensor | None, options: str
) -> tuple[Tensor, Tensor]:
    i, j = pair_items(x, y, x_labels, y_labels, False, **read_options(options))
    return i.clone(), j.clone()  # The outputs of an operator may not share their memory.


def _fake(
    x: Tensor, y: Tensor, x_labels: Tensor | None, y_labels: Tensor | None, options: str
) -> tuple[Tensor, Tensor]:
    if y_labels is None:
        count = torch.sym_min(x.shape[0], y.shape[0])
    else:
        count = torch.library.get_ctx().new_dynamic_size()
    return x.new_empty(count, dtype=torch.int64), y.new_empty(count, dtype=torch.int64)


def _vmap(info: Any, axes: Any, *arguments: Any) -> tuple[tuple[Tensor, Tensor], tuple[int, int]]:
    def item(k: int) -> list[Any]:
        pairs = zip(arguments, axes, strict=True)
        return [value if axis is None else value.select(axis, k) for value, axis in pairs]

    rows, cols = zip(*(pairs_operator(*item(k)) for k in range(info.batch_size)), strict=True)
    if len({i.shape for i in rows}) > 1:
        raise ValueError("under torch.func.vmap, the labels must give each item as many pairs")
    return (torch.stack(rows), torch.stack(cols)), (0, 0)


pairs_operator = register("pairs", _run, _fake, _vmap)


def traced_pairs(
    x: Any, y: Any, x_labels: Any, y_labels: Any, options: str
) -> tuple[Tensor, Tensor]:
    return pairs_operator(x.detach(), y.detach(), x_labels, y_labels, options)
