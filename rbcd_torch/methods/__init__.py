"""Methods that are short loops over warm solves. Everything here is private.

`barycenter` is one. `gromov` is the entry to Gromov-Wasserstein: `spaces` reads its inputs,
`gromov_batch` shares them out, and `gromov_points` and `gromov_matrices` are its two loops.
"""
