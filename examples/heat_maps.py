"""Learn from rough marks to find a zero with a heat map, by W1 and by a pixelwise loss."""

import argparse
from collections.abc import Callable

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

from rbcd_torch import GridWassersteinLoss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--out", default="heat_maps.png")
arguments = parser.parse_args()

SIDE = 32
data = load_digits()
digits, labels = torch.tensor(data.images).float() / 16, torch.tensor(data.target)


def scenes(count: int, unseen: bool = False) -> tuple[Tensor, Tensor]:
    """Give images of two other digits and a zero, and a dot of 2 x 2 pixels at each zero.

    For training, each dot is off by up to two pixels along each axis, as a hasty click would be.
    """
    in_part = (torch.arange(len(digits)) >= 1400) == unseen
    others, zeros = digits[in_part & (labels != 0)], digits[in_part & (labels == 0)]
    images, dots = torch.zeros(2, count, SIDE, SIDE)
    for k in range(count):
        for pile in (others, others, zeros):
            i, j = torch.randint(SIDE - 7, (2,))
            images[k, i : i + 8, j : j + 8] = pile[torch.randint(len(pile), ())]
        if not unseen:
            i, j = i + torch.randint(-2, 3, ()), j + torch.randint(-2, 3, ())
        dots[k, i + 3 : i + 5, j + 3 : j + 5] = 0.25
    return images, dots


def heat_maps(network: nn.Module, images: Tensor) -> Tensor:
    return network(images[:, None]).flatten(1).softmax(1).view_as(images)


def train(criterion: Callable[[Tensor, Tensor], Tensor]) -> nn.Module:
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Conv2d(1, 8, 5, padding=2),
        nn.ReLU(),
        nn.Conv2d(8, 8, 5, padding=2),
        nn.ReLU(),
        nn.Conv2d(8, 1, 3, padding=1),
    )
    optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
    for _ in range(arguments.steps):
        images, dots = scenes(16)
        optimiser.zero_grad()
        criterion(heat_maps(network, images), dots).backward()
        optimiser.step()
    return network


w1 = GridWassersteinLoss(2, p=1)
networks = {"Squared error": train(nn.MSELoss(reduction="sum")), "W1": train(w1)}
images, dots = scenes(200, unseen=True)
figure, axes = plt.subplots(3, 6, figsize=(9, 4.9), layout="constrained")
rows = {"Unseen digits": images}
for name, network in networks.items():
    predicted = heat_maps(network, images).detach()
    distance = w1(predicted, dots).item()
    print(f"{name}: the mass is on average {distance:.2f} pixels from the dot")
    rows[f"{name}:\n{distance:.1f} pixels off"] = predicted.sqrt()  # The root shows faint mass.
for row, (name, pictures) in zip(axes, rows.items(), strict=True):
    row[0].set_ylabel(name)
    for ax, picture in zip(row, pictures, strict=False):
        ax.imshow(picture, cmap="gray_r" if pictures is images else "magma")
        ax.set(xticks=[], yticks=[])
figure.savefig(arguments.out, dpi=100)
