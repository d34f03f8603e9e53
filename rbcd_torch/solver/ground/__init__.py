"""Ground costs: what it costs to move a unit of mass from one point to another.

`base` is what they share. `euclidean`, `cityblock`, `chebyshev` and `angular` are one distance
each, with all that the kernels, the route and autograd need to know of it. `spherical` puts points
on the unit sphere, and `named` makes a metric of the user's arguments.
"""
