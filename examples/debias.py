"""Train a generator of handwritten digits on small batches, with and without debias=True."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from rbcd_torch import W2Loss, plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--out", default="debias.png")
arguments = parser.parse_args()
digits = torch.tensor(load_digits().data).float() / 16  # Each is a point in 64 dimensions.


def train_and_sample(criterion: W2Loss) -> Tensor:
    torch.manual_seed(0)
    layers = [nn.Linear(16, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU(), nn.Linear(128, 64)]
    generator = nn.Sequential(*layers)
    optimiser = torch.optim.Adam(generator.parameters(), lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, arguments.steps)
    for _ in range(arguments.steps):
        batch = digits[torch.randperm(len(digits))[:128]]
        optimiser.zero_grad()
        criterion(generator(torch.randn(128, 16)), batch).backward()
        optimiser.step()
        schedule.step()
    return generator(torch.randn(len(digits), 16)).detach()


samples = {"Plain": train_and_sample(W2Loss()), "Debiased": train_and_sample(W2Loss(debias=True))}

# The plain loss shrinks the data's narrow directions most, so two of those are drawn.
mean = digits.mean(0)
principal_axes = torch.linalg.svd(digits - mean, full_matrices=False).Vh[[11, 12]].T
figure, axes = plt.subplots(2, 2, figsize=(9, 6), height_ratios=(3, 1), layout="constrained")
for (name, generated), (above, below) in zip(samples.items(), axes.T, strict=True):
    share = generated.var(0).sum() / digits.var(0).sum()
    title = f"{name}: {share:.2f} of the data's variance"
    print(f"{title}, which is off by {abs(share - 1):.2f}")
    projected = [(cloud - mean) @ principal_axes for cloud in (generated, digits)]
    plot.clouds(*projected, labels=("generated", "digits"), title=title, ax=above)
    above.set(xlabel="principal axis 12", ylabel="principal axis 13")
    above.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
    framed = nn.functional.pad(generated[:30].view(3, 10, 8, 8), (1, 1, 1, 1))
    sheet = framed.transpose(1, 2).reshape(30, 100)
    below.imshow(sheet, cmap="gray_r", vmin=0, vmax=1)
    below.set_axis_off()
figure.savefig(arguments.out, dpi=90)
