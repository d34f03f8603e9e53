"""The user's problem, the tidier one that the solver sees, and the way back.

`cloud` and `matrix` check the input. A `layout` drops, merges and orders its points and gives them
integer masses. `result` undoes that, with `light` for the weights that integers cannot hold.
"""
