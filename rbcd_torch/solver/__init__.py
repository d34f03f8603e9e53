"""The exact solver, in NumPy and Numba. Everything here is private.

`batch` is its entrance, for the losses and for `api` alike, and `results` is what comes back.
`assignment` finds one-to-one pairs. Below them, each of these uses only those after it: `sources`,
`marginals`, `run`, `refinement`, `starts`, `problem`, `descent`, `costs`, `route`, `ground`, and
`kernels`.
"""
