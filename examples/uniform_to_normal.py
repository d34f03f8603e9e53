"""Learn the map from a uniform law to a normal one, and compare it with the exact map Φ⁻¹."""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import nn

from rbcd_torch import W2Loss, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
parser.add_argument("--out", default="uniform_to_normal.png")
arguments = parser.parse_args()

torch.manual_seed(0)
net = nn.Sequential(nn.Linear(1, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1))


def generate(u: torch.Tensor) -> torch.Tensor:
    """Any rearrangement of Φ⁻¹ gives the same law. The skip connection picks the rising one."""
    return 2 * u - 1 + net(10 * u - 5)


loss, optimiser = W2Loss(squared=True), torch.optim.Adam(net.parameters(), lr=1e-2)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.steps)
for _ in range(arguments.steps):
    optimiser.zero_grad()
    loss(generate(torch.rand(2000, 1)), torch.randn(2000, 1)).backward()
    optimiser.step()
    schedule.step()

u = (torch.arange(2000)[:, None] + 0.5) / 2000
learnt, exact = generate(u).detach(), torch.special.ndtri(u)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(u, learnt, label="network")
left.plot(u, exact, "k--", lw=1, label="exact")
left.set(xlabel="u", title="The map")
left.legend()
plot.density(generate(torch.rand(100_000, 1)), title="Generated samples", ax=right)
right.plot(exact, (-(exact**2) / 2).exp() / (2 * torch.pi) ** 0.5, "k--", lw=1)
figure.savefig(arguments.out, dpi=110)
print(f"RMS error of the map: {(learnt - exact).square().mean().sqrt():.3f}. Saved {arguments.out}")
