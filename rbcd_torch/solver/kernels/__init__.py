"""The hot loops, in Numba. They work on arrays that the caller owns, and know nothing of routes.

`jit` and `cache` compile them, and `lanes` is their vector type. `tree` states the simplex's
invariants. A constant that a kernel reads belongs in this folder, or the cache misses its changes.
"""
