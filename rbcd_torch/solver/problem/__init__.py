"""The user's problem, the tidier one that the solver sees, and the way back.

`points` and `matrix` check the input, and `dummies` adds a dummy point to each side of either. A
`layout` drops, merges and orders the points, and gives them integer masses. `result` undoes that,
with `light` for the weights that integers cannot hold.
"""
