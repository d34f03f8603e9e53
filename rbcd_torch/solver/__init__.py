"""The exact solver, in NumPy and Numba. Everything here is private.

Each of these uses only those after it:

- `api` is `solve` and `solve_sample`.
- `batch` is the entrance for all transport problems, and `batch_result` is what comes back.
- `assignment` is a second entrance, for one-to-one pairs alone. With `assignment_paths` and
  `assignment_limits` it tries methods that need no plan, and hands what is left to `driver`.
  `assignment_classes` uses it within each class of labels.
- `in_kernel` solves a batch's small problems, and those on a line, all at once. It hands
  assignments of images to `by_bounds`, and points in few dimensions to `by_index`.
- `sources` holds the costs of a batch, and `spans` says where each problem lies in them.
- `driver` solves one problem, and `as_published` does so without pricing.
- `marginals/` says what the sums of a plan must be, and supplies the driver's start.
- `refinement` ends a balanced solve, and `result` is what any one solve gives.
- `starts/`, `problem/`, `descent/` and `costs/` are the parts of a solve.
- `indexed/` does all of those parts in one kernel, for problems of ordinary size with an index.
- `request` and `solution` are what the user passes and gets.
- `route` makes each choice by size, and `route_text` reports those choices in words.
- `ground/` has the costs between points, and `kernels/` the compiled loops.
"""
