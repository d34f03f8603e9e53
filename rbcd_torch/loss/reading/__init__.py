"""From whatever a user passes to `Inputs`. The solver checks the values of points and costs.

`clouds` reads points, `costs` and `sparse_costs` read given costs, and `weights` and `penalties`
read what goes with either. All of them take their tensors from `tensors`. `inputs` is the record
that they fill, and `shapes` finds where each problem lies in it. `sets` names a bad cloud in a set.
`placement` brings the points to the device on which they are measured.
`grids` reads histograms and images, as weights on the points of a grid.
"""
