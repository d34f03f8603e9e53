"""The solver as PyTorch losses: tensors in, tensors out. Everything here is private.

`modules`, `functional`, `pairwise` and `matchers` are the entry points. They read their `settings`
and `inputs`, and `evaluate` hands those to the solver. `autograd` puts the result into the graph,
with the derivatives that `envelope` defines, and that `gradients` computes faster.
"""
