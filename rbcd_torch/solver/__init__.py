"""The exact solver, in NumPy and Numba. Everything here is private.

`api` and `run` pose a problem and solve it, through folders that each use only those after them:
`starts`, `problem`, `descent`, `costs`, `kernels`. All of them ask `route` which way to go.
`batch` and `pairing` solve many problems at once, which `spans` locates.
"""
