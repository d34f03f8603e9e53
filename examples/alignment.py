"""Match a spiral in the plane with one in space, from the distances within each alone."""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from rbcd_torch import gromov_wasserstein

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="alignment.png")
arguments = parser.parse_args()


def spiral(n: int) -> tuple[Tensor, Tensor]:
    """Give noisy points in 3-D, and how far along the spiral each one lies."""
    along = torch.rand(n).sqrt()
    points = along[:, None] * torch.stack(
        [(9 * along).cos(), (9 * along).sin(), torch.ones(n) / 2], 1
    )
    return points + 0.02 * torch.randn(n, 3), along


torch.manual_seed(0)
(flat, along_flat), (raised, along_raised) = spiral(1500), spiral(1200)
flat = flat[:, :2] @ torch.tensor([[0.6, 0.8], [0.8, -0.6]])
_, plan = gromov_wasserstein(flat, raised, return_plan=True)
carried = len(raised) * (plan.T @ along_flat[:, None])[:, 0]
print(f"Mean error of the place along the spiral: {(carried - along_raised).abs().mean():.3f}")

figure = plt.figure(figsize=(8, 3.8), layout="constrained")
left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection="3d")
left.scatter(flat[:, 0], flat[:, 1], c=along_flat, s=6, vmin=0, vmax=1)
left.set(title="Coloured by place", aspect="equal", xticks=[-0.5, 0, 0.5])
right.scatter(raised[:, 0], raised[:, 1], zs=raised[:, 2], c=carried, s=6, vmin=0, vmax=1)
right.set(title="Coloured by the plan")
figure.savefig(arguments.out, dpi=100)
