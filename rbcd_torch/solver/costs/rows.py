"""Any costs between points: compute whole rows of them, and scan those."""

from ..._common.arrays import Floats, Ids, ids
from ..._common.budget import Budget
from ..kernels.ranking import scan_matrix
from .base import Scan
from .clouds import CloudCosts


class RowCosts(CloudCosts):
    kind = "rows"

    def scan(self, v: Floats, partner: Ids) -> Scan:
        if self._kept is not None or self.n <= self.rows_at_once:
            table = self.table(Budget(1)).matrix
            return lambda query, answer: scan_matrix(table, query.rows, v, query, answer)
        return self.row_scan(v)

    def row_scan(self, v: Floats) -> Scan:
        return lambda query, answer: scan_matrix(
            self._exact_rows(query.rows), ids(len(query.rows)), v, query, answer
        )
