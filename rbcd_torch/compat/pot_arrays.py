"""Reading the arguments of POT's functions, and giving results the types that POT does.

All results of a call take the type, dtype and device of one array or tensor, the *template*. POT
casts them to integers if that holds integers, and so loses their fractions. Here they stay floats.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._common.arrays import Floats, keys_of
from .._common.checks import as_array
from .._common.devices import convert_tensor
from ..loss.transforms import arrays_of
from ..solver.kernels.plans import Plan
from ..solver.problem.user_plans import from_tensor


class PotArguments(NamedTuple):
    """POT's `a`, `b` and `M` in float64, and the template of the results."""

    a: Floats
    b: Floats
    M: Floats | scipy.sparse.coo_array
    template: Any


def read_pot_arguments(a: Any, b: Any, M: Any) -> PotArguments:
    """Bad shapes raise `AssertionError`, as they do in POT."""
    is_sparse = M.layout != torch.strided if isinstance(M, Tensor) else scipy.sparse.issparse(M)
    costs = _cheapest_entries(M) if is_sparse else _as_float64(M)
    n, m = costs.shape
    if n * m == 0:
        raise AssertionError(f"M has the shape {(n, m)}, but each side needs at least one point")
    template = _choose_template(a, b, M)
    a = _as_float64(a) if _has_entries(a) else np.full(n, 1 / n)
    b = _as_float64(b) if _has_entries(b) else np.full(m, 1 / m)
    if a.ndim != 1 or b.ndim > 2:
        raise ValueError(f"a and b must be vectors of weights, not of shapes {a.shape}, {b.shape}")
    if (len(a), len(b)) != (n, m):
        raise AssertionError(
            f"Dimension mismatch: M has shape {(n, m)}, but a has {len(a)} and b {len(b)} weights"
        )
    return PotArguments(a, b, costs, template)


def cast_result(values: Any, template: Any) -> Any:
    """Give float64 values the template's type, dtype and device."""
    if not isinstance(template, Tensor):
        return values.astype(template.dtype, copy=False)
    if not isinstance(values, Tensor):
        values = torch.from_numpy(values)
    return convert_tensor(values, template.dtype, template.device)


def cast_plan(plan: Plan, arguments: PotArguments) -> Any:
    """Cast a plan as any other result. It stays sparse only if the costs are sparse."""
    template = arguments.template
    shape = arguments.M.shape
    is_dense = isinstance(arguments.M, np.ndarray)
    flows = cast_result(plan.mass, template)
    ends = np.array([plan.row, plan.col], np.int64)
    if not isinstance(template, Tensor):
        if not is_dense:
            return scipy.sparse.coo_array((flows, tuple(ends)), shape).tocsr().tocoo()
        dense = np.zeros(shape, flows.dtype)
        dense[plan.row, plan.col] = flows
        return dense
    # Only the arcs travel to a device, and a dense plan is filled in there.
    indices = torch.from_numpy(ends).to(template.device)
    if is_dense:
        return flows.new_zeros(shape).index_put_(tuple(indices), flows)
    sparse = torch.sparse_coo_tensor(
        indices, flows, shape, device=template.device, check_invariants=False
    )
    return sparse.coalesce()


def _has_entries(weights: Any) -> bool:
    return weights is not None and len(weights) > 0


def _as_float64(value: Any) -> Floats:
    if isinstance(value, Tensor):
        return arrays_of(value.cpu().double())[0]
    return as_array(value, np.float64)


def _cheapest_entries(M: Any) -> scipy.sparse.coo_array:
    """Keep the least of the entries that a sparse matrix stores for each pair.

    POT reads two entries of one pair as parallel arcs, where SciPy would add them.
    """
    entries = from_tensor(M) if isinstance(M, Tensor) else M.tocoo()
    m = M.shape[1]
    keys, pair_of_entry = np.unique(keys_of(entries.row, entries.col, m), return_inverse=True)
    costs = np.full(len(keys), np.inf)
    np.minimum.at(costs, pair_of_entry, entries.data)
    return scipy.sparse.coo_array((costs, np.divmod(keys, m)), entries.shape)


def _choose_template(a: Any, b: Any, M: Any) -> Any:
    """As in POT, choose the first of `a`, `b` and `M` that has a dtype, which a list has not.

    Empty weights count only if both are empty. A tensor comes before any array, and integers are
    passed over.
    """
    given_weights = [weights for weights in (a, b) if _has_entries(weights)]
    candidates = [*(given_weights or (a, b)), M]
    tensors = [value for value in candidates if isinstance(value, Tensor)]
    if tensors:
        floats = [tensor for tensor in tensors if tensor.is_floating_point()]
        return floats[0] if floats else torch.empty(0, device=tensors[0].device)
    arrays = [value for value in candidates if isinstance(getattr(value, "dtype", None), np.dtype)]
    return next((array for array in arrays if array.dtype.kind == "f"), np.empty(0))
