"""The one descent loop (`loop`), the rules that draw its working sets, and its iterates.

An iterate is priced (`basis`), priced under KL penalties (`kl_basis`), or as published
(`published`). Their subproblems go to the simplex, by way of `pivoting`, or to `highs`.
`working_sets` has the rules, and `blocks` the sweeps over neighbouring rows. `plans` and `spanning`
have the operations on plans and on their trees.
"""
