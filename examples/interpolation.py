"""Turn one handwritten digit into another by moving its ink along the plan."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import zoom
from sklearn.datasets import load_digits

from rbcd_torch import Coupling, w2_distance

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="interpolation.png")
arguments = parser.parse_args()

# An image is a weighted cloud: its pixels' places, with their ink as the weights.
inks = [(zoom(load_digits().images[k], 12) - 6).clip(0) for k in (0, 7)]
x, y = (np.argwhere(ink) + [0.0, shift] for ink, shift in zip(inks, (0, 60), strict=True))
a, b = (ink[ink > 0] / ink.sum() for ink in inks)
coupling = Coupling(x, y, a, b)

figure, axes = plt.subplots(2, 5, figsize=(11, 3.2), layout="constrained")
for t, (upper, lower) in zip(np.linspace(0, 1, 5), axes.T, strict=True):
    faded = np.vstack([x, y]), np.append((1 - t) * a, t * b)
    moved = [tensor.numpy() for tensor in coupling.interpolate(t)]
    for ax, (points, mass) in ((upper, faded), (lower, moved)):
        image = np.histogramdd(points, (32, 52), [(0, 96), (0, 156)], weights=mass)[0]
        ax.imshow(image, cmap="Greys", vmin=0, vmax=10 * max(a.max(), b.max()))
        ax.set(xticks=[], yticks=[])
    upper.set_title(f"t = {t:g}")
axes[0, 0].set_ylabel("Faded")
axes[1, 0].set_ylabel("Along the plan")
figure.savefig(arguments.out, dpi=90)

middle, weights = coupling.interpolate(0.5)
way = w2_distance(x, middle, a, weights) / coupling.value
print(f"In W2, the image at t = 0.5 is off half-way by {abs(way - 0.5):f}")
