"""Paint each of two photographs with exactly the other's colours, changing them the least."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_sample_image

from rbcd_torch import optimal_pairs, w2_distance

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="colour_transfer.png")
arguments = parser.parse_args()

photos = [torch.tensor(load_sample_image(name)[::2, ::2]) for name in ("china.jpg", "flower.jpg")]
temple, flower = (photo.reshape(-1, 3) / 255 for photo in photos)  # Each pixel is a point in RGB.

i, j = optimal_pairs(temple, flower)
new_temple, new_flower = temple.clone(), flower.clone()
new_temple[i], new_flower[j] = flower[j], temple[i]
print(f"{len(i):,} pairs. W2 to the palette afterwards: {w2_distance(new_temple, flower):f}")

figure, axes = plt.subplots(2, 2, figsize=(8, 5.8), layout="constrained")
titles = "Temple", "In the flower's colours", "Flower", "In the temple's colours"
for ax, title, pixels in zip(
    axes.flat, titles, (temple, new_temple, flower, new_flower), strict=True
):
    ax.imshow(pixels.view(photos[0].shape))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(arguments.out, dpi=80)
