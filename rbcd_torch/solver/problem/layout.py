"""How the solver's problem differs from the user's.

It has no empty points, integer masses, at least as many rows as columns, and its points in a useful
order.
"""

from typing import Any, NamedTuple

from ..descent.plans import Masses
from .sides import Side, reordered


class Layout(NamedTuple):
    rows: Side
    cols: Side
    total: int
    swapped: bool = False  # Whether the solver's rows are the user's columns.
    monotone: bool = False  # Whether both sides are sorted, along a line or around a circle.
    clustered: bool = False  # Whether both sides are in k-d order.

    @property
    def masses(self) -> Masses:
        return Masses(self.rows.node_mass, self.cols.node_mass, self.total)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.rows, self.cols

    def reordered(self, rows: Any, cols: Any) -> "Layout":
        return self._replace(rows=reordered(self.rows, rows), cols=reordered(self.cols, cols))

    def facing(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Turn a pair from the user's order into the solver's, or back."""
        return (second, first) if self.swapped else (first, second)


def upright(layout: Layout) -> Layout:
    """Make the larger side the rows, since pricing finds a few arcs for each row."""
    if len(layout.rows.nodes) >= len(layout.cols.nodes):
        return layout
    return layout._replace(rows=layout.cols, cols=layout.rows, swapped=True)
