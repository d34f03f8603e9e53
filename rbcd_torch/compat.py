"""Drop-ins for SciPy's `linear_sum_assignment`, and for POT's `emd` and `emd2`.

They have those functions' signatures, results and exception types, so one changed import is enough.
Where several answers are optimal, they may choose another one than SciPy or POT does.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ._common.arrays import Floats, keys_of
from ._common.budget import available_threads
from ._common.checks import NotFiniteError
from ._common.dynamo import uncompiled
from .loss.sparse import read_entries
from .loss.transforms import arrays_of
from .solver.api import solve
from .solver.assignment import pair_matrix
from .solver.kernels.tolerances import INTEGER_MARGIN
from .solver.problem.result import InfeasibleError
from .solver.problem.user_plans import from_tensor

__all__ = ["emd", "emd2", "linear_sum_assignment"]

#: POT's codes for the two ways in which a solve can end here.
_INFEASIBLE, _OPTIMAL = 0, 1
#: POT lets the totals of the weights differ by less than this.
_TOTALS_TOLERANCE = 1.5e-6


@uncompiled
def linear_sum_assignment(
    cost_matrix: ArrayLike, maximize: bool = False
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Solve the linear assignment problem, in place of `scipy.optimize.linear_sum_assignment`.

    Args:
        cost_matrix: Costs of shape (n, m). `inf` forbids a pair.
        maximize: Seek the greatest sum instead. Then `-inf` forbids a pair.

    Returns:
        The NumPy arrays `row_ind` and `col_ind` of min(n, m) pairs, with the rows ascending.

    Raises:
        ValueError: The input is not a matrix, a cost is NaN, or the problem is infeasible.
        TypeError: The costs are not real numbers.

    Example:
        >>> from rbcd_torch.compat import linear_sum_assignment
        >>> linear_sum_assignment([[4, 1, 3], [2, 0, 5]])
        (array([0, 1]), array([1, 0]))
    """
    # As in SciPy, Python's objects are converted to floats, but an array only where that is safe.
    plain = isinstance(cost_matrix, list | tuple)
    costs = np.asarray(cost_matrix, np.float64 if plain else None)
    if costs.dtype == object and not isinstance(cost_matrix, np.ndarray):
        costs = np.asarray(cost_matrix, np.float64)  # A DataFrame with nullable or mixed columns.
    if costs.dtype != np.float32:
        costs = costs.astype(np.float64, casting="safe", copy=False)
    if costs.ndim != 2:
        raise ValueError(f"expected a matrix (2-D array), got a {costs.ndim} array")
    if not (costs.flags.c_contiguous and costs.flags.writeable and costs.flags.aligned):
        costs = costs.copy()
    try:
        pairs = pair_matrix(costs, bool(maximize), available_threads)
    except InfeasibleError as error:  # Callers tell these two apart by SciPy's messages.
        raise ValueError("cost matrix is infeasible") from error
    except NotFiniteError as error:
        raise ValueError("matrix contains invalid numeric entries") from error
    return pairs[0], pairs[1]


@uncompiled
def emd(
    a: Any,
    b: Any,
    M: Any,
    numItermax: int = 100000,
    log: bool = False,
    center_dual: bool = True,
    numThreads: int | str = 1,
    check_marginals: bool = True,
    potentials_init: Any = None,
) -> Any:
    """Find an optimal transport plan, in place of `ot.emd`.

    Args:
        a, b: Nonnegative weights of equal totals, as arrays or tensors. Empty ones are uniform.
        M: Costs of shape (n, m). If they are sparse, only the stored pairs are allowed.
        numItermax, numThreads, potentials_init: These are accepted, and never change the result.
        log: Also return a dict with `cost`, the duals `u` and `v`, `warning` and `result_code`.
        center_dual: Shift the duals so that `a @ u == b @ v`.
        check_marginals: Check the totals. In any case `b` is scaled to that of `a`.

    Returns:
        The plan, with no gradient; or `(plan, log)`. It has the type, dtype and device of the first
        of `a`, `b` and `M` that is not a list, and is sparse if `M` is. If no plan is feasible, it
        is zero, and there is a warning.

    Raises:
        AssertionError: The shapes or the totals disagree.
        ValueError: A cost or a weight is NaN.

    Example:
        >>> from rbcd_torch.compat import emd
        >>> emd([0.5, 0.5], [0.5, 0.5], [[4.0, 1.0], [2.0, 6.0]]).tolist()
        [[0.0, 0.5], [0.5, 0.0]]
    """
    given = _read(a, b, M)
    found = _transport(given.a, given.b, given.costs, center_dual, check_marginals)
    plan = _plan_like(found.plan, given)
    return (plan, _log(found, given)) if log else plan


@uncompiled
def emd2(
    a: Any,
    b: Any,
    M: Any,
    processes: int = 1,
    numItermax: int = 100000,
    log: bool = False,
    return_matrix: bool = False,
    center_dual: bool = True,
    numThreads: int | str = 1,
    check_marginals: bool = True,
    potentials_init: Any = None,
) -> Any:
    """Compute the optimal transport cost, in place of `ot.emd2`.

    For tensors, the gradient in `M` is the plan. Those in `a` and `b` are the duals less their
    means, as in POT. The losses of `rbcd_torch` differ there, since they scale the weights.

    Args:
        a, b: Nonnegative weights of equal totals, as arrays or tensors. Empty ones are uniform. If
            `b` is a matrix, each of its columns is one problem.
        M: Costs of shape (n, m). If they are sparse, only the stored pairs are allowed.
        processes, numItermax, numThreads, potentials_init: These never change the result.
        log: Also return the dict that `emd` does.
        return_matrix: Also return that dict, with the plan as `G`.
        center_dual: Shift the duals so that `a @ u == b @ v`.
        check_marginals: Check the totals. In any case `b` is scaled to that of `a`.

    Returns:
        The cost, or `[cost, log]`. If `b` is a matrix, it is a list of those.

    Raises:
        AssertionError: The shapes or the totals disagree.
        ValueError: A cost or a weight is NaN.

    Example:
        >>> from rbcd_torch.compat import emd2
        >>> float(emd2([0.5, 0.5], [0.5, 0.5], [[4.0, 1.0], [2.0, 6.0]]))
        1.5
    """
    given = _read(a, b, M)

    def one(column: tuple[Any, ...]) -> Any:
        found = _transport(given.a, given.b[column], given.costs, center_dual, check_marginals)
        cost: Any = found.cost
        if isinstance(given.like, Tensor):
            cost = _differentiable(found, a, b[column] if isinstance(b, Tensor) else b, M)
            cost = _like(cost, given)
        if not (log or return_matrix):
            return cost
        entries = _log(found, given) | {"cost": cost}
        return [cost, entries | {"G": _plan_like(found.plan, given)} if return_matrix else entries]

    if given.b.ndim == 1:
        return one((...,))
    return [one((..., k)) for k in range(given.b.shape[1])]


class _Given(NamedTuple):
    """POT's arguments as float64 arrays."""

    a: Floats
    b: Floats
    costs: Floats | scipy.sparse.coo_array
    #: Results take the type and the dtype of this array or tensor.
    like: Any
    sparse: bool


class _Found(NamedTuple):
    cost: float
    plan: scipy.sparse.coo_array
    u: Floats
    v: Floats
    warning: str | None


def _numbers(value: Any) -> Floats:
    if isinstance(value, Tensor):
        return arrays_of(value.cpu().double())[0]
    return np.asarray(value, np.float64)


def _read(a: Any, b: Any, M: Any) -> _Given:
    sparse = scipy.sparse.issparse(M) or (isinstance(M, Tensor) and M.layout != torch.strided)
    costs = _cheapest_entries(M) if sparse else _numbers(M)
    n, m = costs.shape
    if n * m == 0:
        raise AssertionError(f"M has the shape {(n, m)}, but each side needs at least one point")
    like = _template(a, b, M)
    a, b = (
        np.full(count, 1 / count) if weights is None or not len(weights) else _numbers(weights)
        for weights, count in ((a, n), (b, m))
    )
    if (len(a), len(b)) != (n, m):
        raise AssertionError(
            f"Dimension mismatch: M has shape {(n, m)}, but a has {len(a)} and b {len(b)} weights"
        )
    if not _holds_floats(like):
        warnings.warn("the weights are integers, so the results are cast to integers", stacklevel=2)
    return _Given(a, b, costs, like, sparse)


def _template(a: Any, b: Any, M: Any) -> Any:
    """Choose the array or tensor whose type, dtype and device the results take.

    As in POT, that is the first of `a`, `b` and `M` that has a dtype, which a list has not. Empty
    weights count only if both are empty. A tensor comes before any array.
    """
    stated = [weights for weights in (a, b) if weights is not None and len(weights)]
    arguments = [*(stated or (a, b)), M]
    tensors = [value for value in arguments if isinstance(value, Tensor)]
    arrays = [value for value in arguments if isinstance(getattr(value, "dtype", None), np.dtype)]
    template = (tensors + arrays + [np.empty(0)])[0]
    if _holds_floats(template) or (stated and template is stated[0]):
        return template
    # POT would truncate the weights themselves to the integer dtype of another argument.
    if len(stated) == 2 and not any((_numbers(weights) % 1).any() for weights in stated):
        return template
    return torch.empty(0, device=template.device) if tensors else np.empty(0)


def _holds_floats(template: Any) -> bool:
    if isinstance(template, Tensor):
        return template.is_floating_point()
    return template.dtype.kind not in "iub"


def _cheapest_entries(M: Any) -> scipy.sparse.coo_array:
    """POT reads two entries of one pair as parallel arcs, where SciPy would add them."""
    entries = from_tensor(M) if isinstance(M, Tensor) else M.tocoo()
    keys, repeats = np.unique(keys_of(entries.row, entries.col, M.shape[1]), return_inverse=True)
    costs = np.full(len(keys), np.inf)
    np.minimum.at(costs, repeats, entries.data)
    return scipy.sparse.coo_array((costs, np.divmod(keys, M.shape[1])), entries.shape)


def _transport(a: Floats, b: Floats, costs: Any, centred: bool, checked: bool) -> _Found:
    a_total, b_total = float(a.sum()), float(b.sum())
    if checked and abs(a_total - b_total) >= _TOTALS_TOLERANCE:
        raise AssertionError(f"a and b vector must have the same sum, not {a_total} and {b_total}")
    if min(a.min(), b.min()) < 0 or 0 in (a_total, b_total):
        return _infeasible(costs.shape, "a and b must be nonnegative, and not all zero")
    b = b * (a_total / b_total)
    try:
        found = solve(costs, a, b)
    except InfeasibleError:
        return _infeasible(costs.shape, "every plan uses a forbidden pair")
    shift = (b @ found.v - a @ found.u) / (2 * a_total) if centred else 0.0
    return _Found(found.value, found.plan.tocoo(), found.u + shift, found.v - shift, None)


def _infeasible(shape: tuple[int, ...], cause: str) -> _Found:
    """Answer as POT does: with a warning, a plan of zeros and no cost."""
    warning = f"Problem infeasible: {cause}"
    warnings.warn(warning, stacklevel=2)
    return _Found(
        0.0, scipy.sparse.coo_array(shape), np.zeros(shape[0]), np.zeros(shape[1]), warning
    )


def _like(array: Any, given: _Given) -> Any:
    if not _holds_floats(given.like):
        array = array * (1 + INTEGER_MARGIN)
    if isinstance(given.like, Tensor):
        return (array if isinstance(array, Tensor) else torch.from_numpy(array)).to(given.like)
    return array.astype(given.like.dtype, copy=False)


def _log(found: _Found, given: _Given) -> dict[str, Any]:
    return {
        "cost": found.cost,
        "u": _like(found.u, given),
        "v": _like(found.v, given),
        "warning": found.warning,
        "result_code": _INFEASIBLE if found.warning else _OPTIMAL,
    }


def _plan_like(plan: scipy.sparse.coo_array, given: _Given) -> Any:
    like = given.like
    if not given.sparse:
        return _like(plan.toarray(), given)
    if not isinstance(like, Tensor):
        return _like(plan, given)
    ends = torch.from_numpy(np.array([plan.row, plan.col], np.int64)).to(given.like.device)
    mass = _like(plan.data, given)
    return torch.sparse_coo_tensor(ends, mass, plan.shape, check_invariants=False).coalesce()


def _differentiable(found: _Found, a: Any, b: Any, M: Any) -> Tensor:
    """Give the cost as a float64 tensor, with POT's gradient in each argument that is a tensor."""
    cost = torch.tensor(found.cost, dtype=torch.float64, device="cpu")
    terms = [(a, found.u - found.u.mean()), (b, found.v - found.v.mean())]
    if isinstance(M, Tensor):
        places = keys_of(found.plan.row, found.plan.col, M.shape[1])
        if M.layout == torch.strided:
            values = M.flatten()
        else:
            stored, pattern = read_entries("M", M)
            values, places = stored.tensor, np.searchsorted(pattern.keys, places)
        terms.append((values[torch.from_numpy(places)], found.plan.data))
    for tensor, gradient in terms:
        if isinstance(tensor, Tensor) and len(tensor):
            change = tensor.cpu().double()
            cost = cost + (change - change.detach()) @ torch.from_numpy(gradient)
    return cost
