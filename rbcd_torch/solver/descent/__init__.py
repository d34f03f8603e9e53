"""The one descent loop (`loop`), the rules that draw its working sets, and its iterates.

An iterate is priced (`basis`), as published (`published`) or a general LP (`linear`). Their
subproblems go to the simplex kernel or to `highs`.

A general LP is scaled by `lp_scaling`, kept feasible by `lp_feasibility`, and solved on each
working set by `lp_subproblems`.
"""
