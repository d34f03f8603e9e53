"""Blend three handwritten digits by their Wasserstein barycentres."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

from rbcd_torch import barycenter, w2_distance

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="barycentres.png")
arguments = parser.parse_args()

torch.manual_seed(0)
images = torch.tensor(load_digits().images[[0, 3, 7]]).rot90(-1, (1, 2))
places = 2 * torch.rand(4000, 2).double() - 1
inks = torch.nn.functional.grid_sample(
    images[None], places.flip(1)[None, None], "bicubic", align_corners=False
)
shapes = [places[ink > 8].float() for ink in inks[0, :, 0]]
corners = torch.tensor([[0.0, 0.0], [10.0, 0.0], [5.0, 8.7]])
figure, ax = plt.subplots(figsize=(6, 5.4), layout="constrained")
for first in range(5):
    for second in range(5 - first):
        shares = torch.tensor([first, second, 4 - first - second]) / 4
        blend = barycenter(shapes, shares=shares, size=800, max_iter=300)
        ax.plot(*(blend + shares @ corners).T, ".", ms=1.5, color=(0.85 * shares).tolist())
ax.set(aspect="equal")
ax.axis("off")
figure.savefig(arguments.out, dpi=100)

middle = barycenter(shapes[:2], size=800, max_iter=300)
way = w2_distance(middle, shapes[0]) / w2_distance(shapes[1], shapes[0])
print(f"With equal shares, the barycentre of two shapes is off half-way by {abs(way - 0.5):.3f}")
