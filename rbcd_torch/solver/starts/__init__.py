"""Where a descent begins. A start is a guess, so it changes the time alone.

`cold` builds the one that the route names: `sorted`, `greedy`, `coarse`, or `matched`, which may
run an `auction`. `warm` reuses an earlier solve, and `user_plan` takes the user's `init`. `kl` fits
any of those to KL penalties.
"""
