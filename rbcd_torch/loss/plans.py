"""The solver's plans as sparse tensors."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Ids
from .._common.devices import convert_tensor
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

    def coalesce_on_cpu(*shape: Any) -> Tensor:
        own_indices = torch.from_numpy(indices[-len(shape) :])
        masses = torch.tensor(plan.mass, device="cpu")
        sparse = torch.sparse_coo_tensor(
            own_indices, masses, shape, device="cpu", check_invariants=False
        )
        return sparse.coalesce()

    def tensor_of(*shape: Any) -> Tensor:
        return convert_tensor(coalesce_on_cpu(*shape), inputs.dtype, inputs.device)

    if inputs.sizes != (None, None):
        padded_shape = spans.size, spans.n.max(), spans.m.max()
        return untransformed(lambda: _split_plans(coalesce_on_cpu(*padded_shape), spans, inputs))
    if is_batch:
        return untransformed(lambda: _as_batch(tensor_of(spans.size, *spans.fewest)))
    return untransformed(lambda: tensor_of(*spans.fewest))


def _split_plans(padded: Tensor, spans: Spans, inputs: Inputs) -> list[Tensor]:
    """Cut a coalesced batch into plans of their own shapes. All reach the device in two copies."""
    counts = padded.indices()[0].bincount(minlength=spans.size).tolist()
    all_indices = padded.indices()[1:].to(inputs.device).split(counts, 1)
    all_masses = convert_tensor(padded.values(), inputs.dtype, inputs.device).split(counts)
    # Each plan gets its own storage, or saving one of them would save them all.
    return [
        torch.sparse_coo_tensor(
            indices.clone(),
            masses.clone(),
            (n, m),
            device=inputs.device,
            check_invariants=False,
            is_coalesced=True,
        )
        for indices, masses, n, m in zip(all_indices, all_masses, spans.n, spans.m, strict=True)
    ]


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
    if type(plans) is Tensor:  # A device that is written in Python needs its own subclass.
        plans.__class__ = _BatchOfPlans  # `as_subclass` refuses sparse tensors.
    return plans


def _coalesce(tensor: Tensor) -> Tensor:
    return tensor.coalesce() if tensor.is_sparse else tensor
