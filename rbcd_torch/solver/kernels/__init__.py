"""The hot loops, in Numba. They work on arrays that the caller owns.

Kernels do not import `route.py`: the caller chooses the method, and passes any limits on sizes. Two
kernels solve whole batches of tiny problems, and choose each problem's start themselves, because a
return to Python would take longer than the solve. `small.solve_small` chooses a matched or a greedy
start, by the problem's weights. `assignment.assign_small` keeps its greedy pass or starts afresh,
by how many rows that pass has left free.

- Compiling: `jit` has the decorators, `pipeline` shortens Numba's work, and `cache` keeps the
  results on disk. `processor` tells what the CPU has, and `lanes` is the vector type.
- Shared by all: `tolerances` names each tolerance, and `plans` has the record of a plan.
- Costs: `ground` is what kernels ask of a ground cost. `distances` and `powers` compute exact
  costs, `gradient` their slopes, and `products` float32 bounds. `matrix` reads given costs, and
  `directions` scales vectors for the cosine.
- Pricing: `ranking` has the query and its answer. `index` and `search` answer it in few dimensions,
  `tiles` in many, `line` in one, and `sparse` from stored pairs. `pools` keeps the arcs found.
- The network simplex: `basis_tree` states its invariants. `simplex`, `eager` and `pieces` are three
  ways to pivot on a list of arcs, and `dense_simplex` pivots on a matrix. `blocks` cuts out
  subproblems. `rebalance` fits a tree's marginals under KL penalties, with `log_masses`.
- Assignments: `auction`, `sparse_paths`, `dense_auction`, `dense_paths` and `assignment`.
  `matchings` has the steps between those, and `lower_bounds` serves images.
- Small problems: `small`, with its steps `small_input`, `small_plans`, `small_kl`,
  `certificate` and `small_duals`.
- Lines: `monotone` solves a whole batch of them, with `bucket_sort`, `shared_bins` and `circle`.
- Between the user's points and the solver's: `order` sorts points, `groups` coarsens them, and
  `masses` gives them whole units. `merged` and `light` put a plan back on repeated and light ones.

A file that shares its name with one in another folder is the compiled half of that one.

No kernel may use a negative index. A loop that stores an item and then adds a truth value to its
count is avoiding a branch: the next item overwrites one that does not count.

A constant that a kernel reads, such as the shape of a tile, belongs in this folder or in `ground/`.
The cache watches only these two for changes, and `indexed/` with the `route.py` that it reads.
"""
