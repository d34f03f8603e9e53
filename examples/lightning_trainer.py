"""Teach a small generator a 2-D point cloud with W2Loss, in Lightning."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rbcd_torch import W2Loss, plot


class Generator(pl.LightningModule):
    def __init__(self, target: Tensor, steps: int, batch_size: int = 1000, hold: int = 10) -> None:
        super().__init__()
        self.target, self.steps, self.batch_size, self.hold = target, steps, batch_size, hold
        hidden = [layer for _ in range(3) for layer in (nn.SiLU(), nn.Linear(96, 96))]
        self.net = nn.Sequential(nn.Linear(2, 96), *hidden, nn.SiLU(), nn.Linear(96, 2))
        self.loss = W2Loss()

    def forward(self, noise: Tensor) -> Tensor:
        return self.target.mean(0) + self.target.std(0) * (noise + self.net(3 * noise))

    def training_step(self, step: int) -> Tensor:
        if step % self.hold == 0:  # While a batch is kept, each solve starts from the last plan.
            self.noise = torch.randn(self.batch_size, 2)
            self.batch = self.target[torch.randperm(len(self.target))[: self.batch_size]]
        loss = self.loss(self(self.noise), self.batch)
        self.log("W2", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), lr=3e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.steps)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


def two_moons(n: int = 20_000) -> Tensor:
    angle, side = torch.pi * torch.rand(n), 2.0 * torch.randint(2, (n, 1)) - 1
    arc = torch.stack([angle.cos() - 0.5, angle.sin() - 0.25], dim=1)
    return side * arc + 0.07 * torch.randn(n, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cloud", type=Path, nargs="?", help="a .npy file of shape (n, 2)")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--out", type=Path, default=Path("generator.png"))
    arguments = parser.parse_args()
    torch.manual_seed(0)
    target = torch.tensor(np.load(arguments.cloud)).float() if arguments.cloud else two_moons()
    if target.ndim != 2 or target.shape[1] != 2 or len(target) < 2:
        parser.error(f"the cloud must have shape (n, 2), not {tuple(target.shape)}")

    model = Generator(target, arguments.steps)
    trainer = pl.Trainer(accelerator="cpu", max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, range(arguments.steps))

    shown = target[torch.randperm(len(target))[:4000]]
    generated = model(torch.randn(len(shown), 2))
    title = f"W2 = {model.loss(generated, shown).item():.3f} on fresh noise"
    plot.clouds(generated, shown, labels=("generated", "target"), title=title)
    plt.savefig(arguments.out, dpi=130)
    print(f"{title}. Saved {arguments.out}")


if __name__ == "__main__":
    main()
