"""A run, which `training` takes from its `settings` to its results in its `folder`.

- `measures` gets the particles from simulations, and `own_particles` from the user.
- `fitting` drives Lightning's trainer. `ranks` joins DDP's processes, and `signals` ends a run.
- `trial` predicts a held-out value, and so decides what `correcting` does to the trained network.
- `assessment` measures the network, and `scores` has the comparisons of both.
- `figures` and `density_figure` draw the results, and `summary` tabulates them.
- `jobs` runs work on threads.
"""
