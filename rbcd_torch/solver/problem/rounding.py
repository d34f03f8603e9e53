"""Rounding a nearly feasible plan onto its marginals."""

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..._common import checks
from ..._common.arrays import Floats
from ..._common.dynamo import uncompiled
from .base import shares_of
from .user_plans import check_plan, shrink_plan


@uncompiled
def round_plan(
    plan: ArrayLike | scipy.sparse.sparray, a: ArrayLike | None = None, b: ArrayLike | None = None
) -> Floats:
    """Round a nearly feasible plan onto the marginals `a` and `b`.

    This is Algorithm 2 of Altschuler, Weed and Rigollet (2017): shrink what is too heavy, and add
    the product of what is then missing. In the 1-norm, the plan moves by at most twice the error
    of its marginals.

    Args:
        plan: Nonnegative masses of shape (n, m), dense or sparse.
        a, b: The row sums and column sums to reach. The default is uniform, with total 1.

    Returns:
        A dense plan with these marginals.

    Raises:
        ValueError: An entry is negative or not finite, the shapes or the totals disagree, or the
            dense plan would not fit in memory.

    Example:
        >>> from rbcd_torch import round_plan
        >>> round_plan([[0.6, 0.0], [0.0, 0.4]]).tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """
    matrix = check_plan("plan", plan)
    n, m = matrix.shape
    checks.check_size("plan", min(n, m))
    checks.check_memory("a dense plan", 24 * n * m, "Pass the sparse plan as init= instead.")
    row_shares = shares_of(checks.check_weights("a", a, n), n)
    col_shares = shares_of(checks.check_weights("b", b, m), m)
    total = checks.common_total(a, b)
    row_sums = row_shares * total
    col_sums = col_shares * total
    if scipy.sparse.issparse(matrix):
        matrix = matrix.toarray()
    matrix = shrink_plan(matrix, row_sums, col_sums)
    unsent = np.maximum(row_sums - matrix.sum(1), 0)
    unreceived = np.maximum(col_sums - matrix.sum(0), 0)
    return matrix + np.outer(unsent / (unsent.sum() or 1.0), unreceived)
