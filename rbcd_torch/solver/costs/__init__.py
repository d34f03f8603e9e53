"""Where costs come from, and how to find the columns that suit a row best (`base`).

`matrix` reads given costs. `rows`, `index`, `line`, `products` and `tiles` compute them from points
under a ground cost, and `points` is what those share. `dummies` adds a dummy row and column to any.
`sharded` spreads the rows of `products` over several processes.
"""

from . import index, line, products, rows, tiles

__all__ = [
    "index",
    "line",
    "products",
    "rows",
    "tiles",
]  # Importing a kind makes it known by its name.
