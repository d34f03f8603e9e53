"""Flow matching on optimal pairs: the paths come out straight, so it needs few Euler steps."""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

from rbcd_torch import optimal_pairs, plot, w2_distance

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--out", default="flow_matching.png")
arguments = parser.parse_args()


def ring(n: int) -> Tensor:
    angle = torch.randint(8, (n,)) * torch.pi / 4
    return 4 * torch.stack([angle.cos(), angle.sin()], dim=1) + 0.3 * torch.randn(n, 2)


torch.manual_seed(0)
figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for ax, name in zip(axes, ("Random pairs", "Optimal pairs"), strict=True):
    field = nn.Sequential(
        nn.Linear(3, 96), nn.SiLU(), nn.Linear(96, 96), nn.SiLU(), nn.Linear(96, 2)
    )
    optimiser = torch.optim.Adam(field.parameters(), lr=3e-3)
    for _ in range(arguments.steps):
        noise, data, t = torch.randn(256, 2), ring(256), torch.rand(256, 1)
        if name == "Optimal pairs":
            i, j = optimal_pairs(noise, data)  # Images of shape (n, C, H, W) work the same way.
            noise, data = noise[i], data[j]
        velocity = field(torch.cat([noise.lerp(data, t), t], dim=1))
        optimiser.zero_grad()
        nn.functional.mse_loss(velocity, data - noise).backward()
        optimiser.step()

    x, target = torch.randn(2000, 2), ring(2000)
    for time in (0.0, 0.5):
        x = x + 0.5 * field(torch.cat([x, torch.full((2000, 1), time)], dim=1)).detach()
    title = f"{name}: W2 = {w2_distance(x, target):.2f}"
    plot.clouds(x, target, labels=("after two steps", "target"), title=title, ax=ax)
    print(title)
figure.savefig(arguments.out, dpi=110)
