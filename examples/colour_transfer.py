"""Paint each of two photographs in the other's colours, changing its own the least."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image
from torch import Tensor

from rbcd_torch import Coupling, w2_distance

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="colour_transfer.png")
arguments = parser.parse_args()


def some(pixels: Tensor) -> Tensor:
    return pixels[torch.randperm(len(pixels))[:10_000]]


torch.manual_seed(0)
photos = [torch.tensor(load_sample_image(name)) for name in ("china.jpg", "flower.jpg")]
temple, flower = (photo.reshape(-1, 3) / 255 for photo in photos)  # Each pixel is a point in RGB.

coupling = Coupling(some(temple), some(flower))
new_temple = coupling.transform(temple)
new_flower = coupling.inverse().transform(flower)
after = w2_distance(some(new_temple), some(flower))
print(f"W2 to the flower's colours before: {coupling.value:.3f}, and afterwards: {after:.3f}")

figure, axes = plt.subplots(2, 2, figsize=(10, 7.2), layout="constrained")
titles = "Temple", "In the flower's colours", "Flower", "In the temple's colours"
for ax, title, pixels in zip(
    axes.flat, titles, (temple, new_temple, flower, new_flower), strict=True
):
    ax.imshow(pixels.view(photos[0].shape))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(arguments.out, dpi=80)
