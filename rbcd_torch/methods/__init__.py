"""Methods that are thin layers on the solver. Everything here is private.

`barycenter.py` finds Wasserstein barycentres, and the folder `gromov` is Gromov-Wasserstein. Both
are short loops over warm solves. The folder `coupling` puts one solved problem to use.
"""
