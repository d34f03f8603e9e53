"""Learn how cells drift when one kind divides: a balanced loss invents a stream between kinds."""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from rbcd_torch import W2Loss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--out", default="growth.png")
arguments = parser.parse_args()


def cells(upper: int, lower: int, time: float) -> Tensor:
    """Both kinds drift to the right, and neither ever turns into the other."""
    heights = torch.cat([torch.ones(upper), -torch.ones(lower)])
    centres = torch.stack([torch.full_like(heights, time), 1.2 * heights], dim=1)
    return centres + 0.2 * torch.randn(upper + lower, 2)


def moved_by(loss: W2Loss) -> Tensor:
    drift = nn.Sequential(
        nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2)
    )
    optimiser = torch.optim.Adam(drift.parameters(), lr=1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.steps)
    for _ in range(arguments.steps):
        optimiser.zero_grad()
        # Each cell weighs the same, so the later population is twice as heavy.
        weights = torch.full((len(before),), 1 / 400), torch.full((len(after),), 1 / 400)
        loss(before + drift(before), after, *weights).backward()
        optimiser.step()
        schedule.step()
    return (before + drift(before)).detach()


torch.manual_seed(0)
before, after = cells(200, 200, 0.0), cells(600, 200, 1.2)
losses = {"Balanced": W2Loss(squared=True), "KL penalties": W2Loss(squared=True, unbalanced=0.4)}
figure, axes = plt.subplots(1, 2, figsize=(8, 4.6), sharey=True, layout="constrained")
for ax, (name, loss) in zip(axes, losses.items(), strict=True):
    moved = moved_by(loss)
    crossed = (moved[:, 1] * before[:, 1] < 0).float().mean()
    print(f"{name}: a share of {crossed:.2f} of the cells changes kind")
    ax.scatter(*before.T, s=5, label="before")
    ax.scatter(*after.T, s=5, label="after")
    ax.quiver(
        *before[::3].T,
        *(moved - before)[::3].T,
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.003,
        alpha=0.5,
    )
    ax.set(title=f"{name}: {crossed:.0%} change kind", aspect="equal")
axes[1].legend(loc="center", markerscale=3)
figure.savefig(arguments.out, dpi=100)
