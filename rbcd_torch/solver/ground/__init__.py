"""Ground costs: what it costs to move a unit of mass from one point to another.

`base` is what they share. `euclidean`, `cityblock`, `chebyshev` and `angular` are one distance
each, with all that the kernels, the route and autograd need to know of it. `spherical` puts points
on the unit sphere, and `named` makes a metric of the user's arguments.

A new norm without parameters is one file like `cityblock`, with a line in the table of `named` and
one in `rbcd_torch/compile.py`. Any other metric takes more. A ground cost has only the fields `p`
and `period`, so a parameter needs a new field, and an argument in each public function. A distance
that is no norm needs an embedding, and bounds that stay valid, as `angular` shows.
"""
