"""The solver as PyTorch losses: tensors in, tensors out. Everything here is private.

- `modules`, `grid_module`, `matrix_module`, `functional`, `pairwise` and `matchers` have the public
  names, and `module_base` what the modules share. `all_pairs` and `pairing` do the work of the
  last two.
- `option_module` makes options attributes. `warm_starts` keeps a module's starts, and `warm_stats`
  counts what it has solved.
- `debias` makes the debiased loss of four plain ones.
- `traced/` has the operators that `torch.compile` and `vmap` call.
- `empty_items` leaves out the problems without mass.
- `settings` checks a loss's options, and `reading/` its inputs.
- `evaluate` hands both to the solver. `plans` turns the solver's plans into sparse tensors.
- `derivatives/` puts the result into the autograd graph.
- `faint_weights` keeps the weights' gradients within their dtype.
- `own_metric` calls a user's function as the metric. `metric_agreement` checks that it gives each
  pair one distance. `device_products` is our own such function, for points on a GPU.
- `ranks/` joins the clouds of several processes.
- `transforms` reaches the numbers in a tensor, also under `torch.func`.
"""
