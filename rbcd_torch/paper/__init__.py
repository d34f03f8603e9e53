"""What only the paper of Xie, Wang and Zhang needs. No loss imports this folder.

- `lp` is `solve_lp`, for a general LP. Its iterate is `lp_iterate`. It is scaled by `lp_scaling`,
  kept feasible by `lp_feasibility`, and solved on each working set by `lp_subproblems`.
- `problems` has the names of `rbcd_torch.datasets`, and `cycles` those of `rbcd_torch.conformal`.
"""
