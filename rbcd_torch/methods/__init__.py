"""Methods that are short loops over warm solves. Everything here is private.

`barycenter.py` finds Wasserstein barycentres, and the folder `gromov` is Gromov-Wasserstein.
"""
