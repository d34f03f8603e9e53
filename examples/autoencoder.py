"""Train an autoencoder on handwritten digits as point clouds, and score it over all pairs."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from rbcd_torch import WassersteinLoss, pairwise_wasserstein, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
parser.add_argument("--out", default="autoencoder.png")
arguments = parser.parse_args()


def as_cloud(image: Tensor) -> Tensor:
    """Put a point on each dark pixel. Their number varies, so a batch is a ragged list."""
    larger = nn.functional.interpolate(image[None, None], scale_factor=2, mode="bilinear")[0, 0]
    return (larger.rot90(-1) > 8).nonzero() / 7.5 - 1


def rebuilt(clouds: list[Tensor]) -> Tensor:
    codes = torch.stack([encoder(3 * cloud).relu().mean(0) for cloud in clouds])
    return decoder(codes).view(len(clouds), 64, 2)


torch.manual_seed(0)
digits = load_digits()
clouds, labels = [as_cloud(image) for image in torch.tensor(digits.images)], digits.target
encoder = nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64))
decoder = nn.Sequential(nn.BatchNorm1d(64), nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128))
optimiser = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=3e-3)
criterion = WassersteinLoss(p=1)
for _ in range(arguments.steps):
    batch = [clouds[k] for k in torch.randint(100, len(clouds), (16,))]  # 100 stay unseen.
    optimiser.zero_grad()
    criterion(rebuilt(batch), batch).backward()
    optimiser.step()

with torch.no_grad():
    outputs = rebuilt(clouds[:100])
    nearest = 100 + pairwise_wasserstein(outputs, clouds[100:400], p=1).argmin(1)
wrong = (labels[nearest] != labels[:100]).mean()
print(f"Share of outputs whose nearest real cloud shows another digit: {wrong:.2f}")

figure, axes = plt.subplots(1, 5, figsize=(11, 2.6), layout="constrained")
for ax, output, cloud in zip(axes, outputs, clouds, strict=False):
    plot.clouds(output, cloud, labels=("rebuilt", "unseen"), ax=ax)
    ax.set(xlim=(-1.1, 1.9), ylim=(-1.2, 1.8), xticks=[], yticks=[])
figure.savefig(arguments.out, dpi=90)
