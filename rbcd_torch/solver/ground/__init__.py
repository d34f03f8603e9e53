"""Ground costs: what it costs to move a unit of mass from one point to another.

`base` is what they share. Each other file is one distance, with all that the kernels, the route and
autograd need to know of it. `named` makes one from the user's arguments.
"""
