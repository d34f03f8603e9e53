"""The hot loops, in Numba. They work on arrays that the caller owns, and know nothing of routes.

`jit`, `pipeline` and `cache` compile them. `lanes` is their vector type, and `ground` is what they
ask of a ground cost. `tree` states the simplex's invariants. A file that shares its name with one
in another folder is the compiled half of that one. No kernel may use a negative index.

A constant that a kernel reads, such as the shape of a tile, belongs in this folder or in `ground/`.
The cache watches only these two for changes.
"""
