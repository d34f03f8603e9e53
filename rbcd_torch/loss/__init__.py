"""The solver as PyTorch losses. Everything here is private.

`modules`, `functional`, `pairs` and `pairwise` are the entry points. They read their `inputs`, by
`tensors` and `shapes`, and `evaluate` them. `function` is the autograd Function, `job` its NumPy
side, and `gradients` and `sensitivity` its derivatives.
"""
