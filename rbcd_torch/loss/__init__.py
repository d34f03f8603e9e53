"""The solver as PyTorch losses. Everything here is private.

`modules` and `functional` read their `inputs` and `evaluate` them. `function` is the autograd
Function, and `job` its NumPy side.
"""
