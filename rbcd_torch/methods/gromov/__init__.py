"""Gromov-Wasserstein: a local minimum, over the plans P, of

    E(P) = Σ (A[i, k] - B[j, l])² P[i, j] P[k, l]

where A and B are the distances within two spaces. The method is conditional gradient descent: solve
the transport problem whose costs are the gradient at the current plan, and step towards its
solution, which is a vertex of the set of plans.

`entry.py` has the public function and module. `spaces.py` reads their inputs into pairs of spaces,
and `within.py` computes A and B. `groups.py` solves the pairs in groups, and makes the loss.

There are two descents. `point_descent.py`, with `point_objective.py`, takes one pair of clouds
under the squared Euclidean distance, and forms no matrix. `matrix_descent.py`, with
`matrix_objective.py` and `matrix_starts.py`, takes all other problems. Both find their first plans
by `features.py`, and share the records and tolerances of `minimum.py`.
"""
