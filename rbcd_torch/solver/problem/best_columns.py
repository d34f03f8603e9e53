"""Finding the best column for points that are not among the solver's rows."""

import numpy as np

from ..._common.arrays import Floats, Ids, ids
from ..._common.budget import Budget
from .. import route
from ..costs.points import point_costs
from ..ground.base import GroundCost
from .layout import kd_order


def best_columns(x: Floats, y: Floats, v: Floats, ground: GroundCost) -> Ids:
    """Find for each row of x the row of y with the least `cost - v`. All must be finite."""
    n, d = x.shape
    m = len(y)
    budget = Budget(1)
    is_indexed = route.indexes_nearest(n, m, d, ground)
    rows = kd_order(x, np.ones(d), budget) if is_indexed else ids(n)
    cols = kd_order(y, np.ones(d), budget) if is_indexed else ids(m)
    costs = point_costs(x[rows], y[cols], ground, 0, is_indexed, "index" if is_indexed else "rows")
    scan = costs.scan(v[cols], np.full(m, n, np.uint32))
    found, _ = costs.ask(scan, ids(n), np.full(n, np.inf), 1, budget)
    best = np.empty(n, np.uint32)
    best[rows[found.row]] = cols[found.col]
    return best
