"""A point-cloud autoencoder trained with W1, and scored by nearest neighbours over all pairs."""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from rbcd_torch import WassersteinLoss, pairwise_wasserstein, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--out", default="autoencoder.png")
arguments = parser.parse_args()


def flower(petals: int) -> Tensor:
    """From 60 to 99 points on an outline, so batches are ragged lists."""
    n = int(torch.randint(60, 100, ()))
    angle = 2 * torch.pi * (torch.arange(n) + torch.rand(n)) / n
    radius = (0.8 + 0.4 * torch.rand(())) * (1 + 0.4 * torch.cos(petals * angle))
    return radius[:, None] * torch.stack([angle.cos(), angle.sin()], dim=1)


def rebuilt(clouds: list[Tensor]) -> Tensor:
    codes = torch.stack([encoder(cloud).amax(0) for cloud in clouds])
    return decoder(codes).view(len(clouds), 80, 2)


torch.manual_seed(0)
encoder = nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 32))
decoder = nn.Sequential(nn.Linear(32, 128), nn.ReLU(), nn.Linear(128, 160))
optimiser = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=3e-3)
criterion = WassersteinLoss(p=1)
for _ in range(arguments.steps):
    batch = [flower(petals) for petals in torch.randint(2, 6, (16,)).tolist()]
    optimiser.zero_grad()
    criterion(rebuilt(batch), batch).backward()
    optimiser.step()

labels = torch.arange(100) % 4 + 2
unseen, references = ([flower(petals) for petals in labels.tolist()] for _ in range(2))
with torch.no_grad():
    outputs = rebuilt(unseen)
    nearest = pairwise_wasserstein(outputs, references, p=1).argmin(1)
wrong = (labels[nearest] != labels).float().mean()
print(f"Share of outputs whose nearest real cloud has other petals: {wrong:.2f}")

figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
for ax, output, cloud in zip(axes, outputs, unseen, strict=False):
    plot.clouds(output, cloud, labels=("rebuilt", "unseen"), ax=ax)
figure.savefig(arguments.out, dpi=110)
