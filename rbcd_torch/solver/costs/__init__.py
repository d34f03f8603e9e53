"""Where costs come from, and how they are priced. `base` states what all kinds answer.

Costs that the user supplies:

- `matrix`: a dense matrix.
- `stored`: the allowed pairs of a sparse matrix.
- `function`: a function, where its matrix does not fit the memory.

Costs between points under a ground cost. `points` has what they share, and makes one by its name:

- `rows`: whole rows are computed, and kept in a table as far as they fit. `function` does so too.
- `index`: a spatial index, in few dimensions.
- `line`: sorted points, on a line or a circle.
- `products`: a float32 matrix product as a filter, in many dimensions.
- `tiles`: the same filter, but only in the tiles of columns that a bound cannot rule out.

`dummies` adds a dummy row and a dummy column to any of these.
"""

# Importing a kind registers it with `points.point_costs`.
from . import index, line, products, rows, tiles

__all__ = ["index", "line", "products", "rows", "tiles"]
