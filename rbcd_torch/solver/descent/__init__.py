"""The one descent loop (`loop`), the rules that draw its working sets, and its iterates.

An iterate is priced (`basis`), priced under KL penalties (`kl_basis`), as published (`published`)
or a general LP (`linear`). Their subproblems go to the simplex, by way of `pivoting`, or to
`highs`. `working_sets` has the rules, and `blocks` the sweeps over neighbouring rows. `plans` and
`spanning` have the operations on plans and on their trees.

A general LP is scaled by `lp_scaling`, kept feasible by `lp_feasibility`, and solved on each
working set by `lp_subproblems`.
"""
