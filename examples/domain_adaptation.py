"""Let a classifier of clean digits read poor scans, without a label for any scan."""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.svm import SVC
from torch import Tensor

from rbcd_torch import Coupling

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="domain_adaptation.png")
arguments = parser.parse_args()


def scan(images: Tensor) -> Tensor:
    """Imitate a poor scanner: faint ink, smeared sideways, with a shadow and noise."""
    images = images.view(-1, 8, 8)
    smeared = 0.4 * images + 0.2 * images.roll(1, 2)
    shadow = torch.linspace(0, 0.5, 8)
    return (smeared + shadow + 0.05 * torch.randn_like(images)).flatten(1)


torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.data) / 16
labels = torch.tensor(digits.target)
labelled, unlabelled, unseen = torch.randperm(len(images)).split(700)  # No image is in two sets.
classifier = SVC().fit(images[labelled], labels[labelled])

coupling = Coupling(scan(images[unlabelled]), images[labelled])
scans = scan(images[unseen])
rows = {"Clean": images[unseen], "Scanned": scans, "Moved": coupling.transform(scans)}

figure, axes = plt.subplots(3, 1, figsize=(9, 3.4), layout="constrained")
for ax, (name, row) in zip(axes, rows.items(), strict=True):
    error = 1 - classifier.score(row, labels[unseen])
    print(f"{name}: a share of {error:.3f} is misread")
    ax.imshow(torch.hstack(list(row[:12].view(-1, 8, 8))), cmap="Greys", vmin=0, vmax=1)
    ax.set(title=f"{name}: {error:.0%} misread", xticks=[], yticks=[])
figure.savefig(arguments.out, dpi=90)
