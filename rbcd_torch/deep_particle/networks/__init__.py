"""The networks, and how they learn.

- `model` is the Lightning module, and `data` draws its batches.
- `methods` holds all in which the methods differ. `codes` scales the values for a network.
- `conditioned` is the network of method 1, and `weighted` that of method 3, which extends `trend`.
- `monomials` chooses the terms of a trend in several parameters, and `frames` centres and scales
  the clouds for it.
"""
