"""The exact solver, on NumPy arrays. Its public names are exported by `rbcd_torch`."""
