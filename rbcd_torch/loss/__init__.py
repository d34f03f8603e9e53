"""The solver as a PyTorch loss. Its public names are exported by `rbcd_torch`."""
