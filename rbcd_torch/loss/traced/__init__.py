"""Calls under `torch.compile` and `torch.func.vmap`, which cannot look into the solver.

A registered operator stands in for the eager call. `calls` tells which calls it can take, and
brings their tensors into one form. `losses` has the operator of the losses, and `pairs` that of
`optimal_pairs`. `operators` has what both need to be registered.
"""
