"""The solver's plans as sparse tensors."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Ids
from ..solver.kernels.plans import Plan
from ..solver.spans import Spans
from .reading.inputs import Inputs
from .transforms import untransformed

#: These give the items of a batch, and forget that their entries are still in order.
_SELECTIONS = (Tensor.__getitem__, Tensor.select, Tensor.unbind, torch.select, torch.unbind)
#: These give the same batch elsewhere.
_CONVERSIONS = (Tensor.to, Tensor.cpu, Tensor.cuda, Tensor.detach, Tensor.float, Tensor.double)


def sparse_plan(plan: Plan, arc_problem: Ids, spans: Spans, is_batch: bool, inputs: Inputs) -> Any:
    """Give the plans as one tensor, or as a list of them if the problems differ in size."""
    indices = np.array([arc_problem, plan.row, plan.col], np.int64)

    def tensor_of(arcs: Any, *shape: Any) -> Tensor:
        own_indices = torch.from_numpy(indices[-len(shape) :, arcs])
        masses = torch.tensor(plan.mass[arcs], device="cpu")
        sparse = torch.sparse_coo_tensor(
            own_indices, masses, shape, device="cpu", check_invariants=False
        )
        return sparse.coalesce().to(inputs.dtype).to(inputs.device)

    if inputs.sizes != (None, None):
        order = np.argsort(arc_problem, kind="stable")
        parts = np.split(order, np.searchsorted(arc_problem[order], np.arange(1, spans.size)))
        return untransformed(lambda: list(map(tensor_of, parts, spans.n, spans.m)))
    if is_batch:
        return untransformed(lambda: _as_batch(tensor_of(slice(None), spans.size, *spans.fewest)))
    return untransformed(lambda: tensor_of(slice(None), *spans.fewest))


class _BatchOfPlans(Tensor):
    """A sparse tensor whose items are coalesced, so that `plan[k].indices()` works.

    In all else it is a plain tensor, and it is printed, copied and stored as one.
    """

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        found = Tensor.__torch_function__(func, (Tensor,), args, kwargs)
        if func in _SELECTIONS:
            return tuple(map(_coalesce, found)) if isinstance(found, tuple) else _coalesce(found)
        return _as_batch(found) if func in _CONVERSIONS and found.is_sparse else found

    def _plain(self) -> Tensor:
        return Tensor.__torch_function__(Tensor.detach, (Tensor,), (self,))

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self._plain())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return _as_batch(copy.deepcopy(self._plain(), memo))


def _as_batch(plans: Tensor) -> Tensor:
    plans.__class__ = _BatchOfPlans  # `as_subclass` refuses sparse tensors.
    return plans


def _coalesce(tensor: Tensor) -> Tensor:
    return tensor.coalesce() if tensor.is_sparse else tensor
