"""The networks, and how they learn.

- `model` is the Lightning module. It trains with `held_plans`, on axes that `units` makes alike.
- `sampler` is its base class, which samples, with `paths` and a `reweighing` if it has them.
- `data` draws the batches, by `even_draws`.
- `methods` holds all in which the methods differ. `codes` scales the values for a network.
- `conditioned` is the network of method 1, and `weighted` that of method 3, which extends `trend`.
- `monomials` chooses the terms of a trend in several parameters, and `frames` centres and scales
  the clouds for it.
"""
