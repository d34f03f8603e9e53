"""The drop-in for SciPy's `linear_sum_assignment`."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._common.budget import available_threads
from .._common.checks import NotFiniteError, as_array
from .._common.dynamo import uncompiled
from ..solver.assignment import pair_matrix
from ..solver.result import InfeasibleError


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
    is_list = isinstance(cost_matrix, list | tuple)
    costs = as_array(cost_matrix, np.float64 if is_list else None)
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
