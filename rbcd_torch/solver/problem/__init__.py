"""The user's problem, and the form in which the solver sees it.

`base` defines a `Problem`. Each kind checks its input, and chooses its layout and its costs:

- `from_points`: two clouds under a ground cost.
- `from_matrix`, `from_sparse` and `from_function`: costs that the user supplies. `user_costs` has
  what those three share.
- `with_dummies`: any problem, plus a dummy point on each side, for mass that stays.

A `layout` drops, merges and orders the points, and holds their integer masses. `embedding` finds
coordinates to order them by, where the problem has none or too many.

`best_columns` gives points without weight their partners, and so their duals.

Refinement uses `light`, for weights too small for integer masses, and `reduced`, for huge costs.
`user_plans` reads a plan that the user passes, and `rounding` is the public `round_plan`.
"""
