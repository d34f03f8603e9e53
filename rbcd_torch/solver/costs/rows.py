"""Any costs between points, by a vector scan of exact rows."""

from typing import Any

import numpy as np

from ..._common.arrays import Ids
from .. import route
from ..kernels.distances import cost_rows
from ..kernels.lanes import LANES
from .kept import KeptRows
from .points import PointCosts


class RowCosts(KeptRows, PointCosts):
    kind: route.Pricing = "rows"

    def _blank(self, count: int) -> Any:
        return np.empty((count, len(self._runs) * LANES))

    def _write(self, rows: Ids, out: Any) -> None:
        cost_rows(self.ground, self.x, self._runs, rows, out)
