"""One solved problem between two clouds, and what can be done with its plan.

- `uses` has the public `Coupling`.
- `solved_pair` solves the problem, and keeps the result as plain data.
- `new_points` moves points that were not in the problem.
- `best_targets` finds each such point's targets of least `cost - v`, by the solver's pricing.
"""
