"""What a pair costs, and which columns suit a row best (`base`): one file for each way to tell.

`matrix` reads given costs. `rows`, `indexed`, `line` and `products` compute them from points, and
`clouds` is what those four share; `moments` guesses their duals. `reservoirs` adds to any of them
the places where mass may stay.
"""

from . import indexed, line, products, rows

__all__ = ["indexed", "line", "products", "rows"]  # Importing a kind makes it known by its name.
