"""The inputs of a call, which are the same numbers on every device."""

import numpy as np
import torch


class Tensors:
    """It draws seeded tensors on one device, and lists those whose gradients are compared."""

    def __init__(self, device, widest):
        self.device = torch.device(device)
        #: float64, or float32 if the device under test lacks that.
        self.widest = widest
        self.leaves = []
        self._rng = np.random.default_rng(0)

    def array(self, *shape):
        """Draw a NumPy array of numbers between 0.1 and 1.1."""
        return self._rng.random(shape) + 0.1

    def fixed(self, *shape, dtype=torch.float32, device=None):
        """Draw a tensor that needs no gradient."""
        tensor = torch.from_numpy(np.asarray(self.array(*shape)))
        return tensor.to(dtype).to(device or self.device)

    def __call__(self, *shape, **keywords):
        """Draw a tensor that needs a gradient."""
        self.leaves.append(self.fixed(*shape, **keywords).requires_grad_())
        return self.leaves[-1]

    def shares(self, n):
        """Draw weights of the total 1 that need no gradient."""
        weights = self.fixed(n)
        return weights / weights.sum()

    def clouds(self, *sizes, d=2):
        return [self(n, d) for n in sizes]

    def metric(self, d=2):
        """Make a metric whose learned matrix is on the device."""
        matrix = self(d, 3)
        return lambda x, y: ((x @ matrix)[:, :, None] - (y @ matrix)[:, None]).square().sum(-1)
