"""Teach a small generator a 2-D point cloud with W2Loss, in Lightning."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from rbcd_torch import W2Loss, plot
from rbcd_torch.training import KeptBatches, WassersteinMetric


class Generator(pl.LightningModule):
    mean: Tensor
    std: Tensor

    def __init__(self, cloud: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", cloud.mean(0))
        self.register_buffer("std", cloud.std(0))
        hidden = [layer for _ in range(3) for layer in (nn.SiLU(), nn.Linear(96, 96))]
        self.net = nn.Sequential(nn.Linear(2, 96), *hidden, nn.SiLU(), nn.Linear(96, 2))
        self.loss = W2Loss()  # In more than a few dimensions, pass debias=True.
        self.val_w2 = WassersteinMetric()

    def forward(self, noise: Tensor) -> Tensor:
        return self.mean + self.std * (noise + self.net(3 * noise))

    def training_step(self, batch: tuple[Tensor, list[Tensor]]) -> Tensor:
        noise, (points,) = batch
        loss = self.loss(self(noise), points)
        stats = self.loss.warm_stats()
        self.log_dict({"loss": loss, "warm_share": stats.warm / stats.problems}, prog_bar=True)
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        noise, points = batch
        self.val_w2.update(self(noise), points)
        self.log("val_w2", self.val_w2, prog_bar=True)

    def configure_optimizers(self) -> Any:
        # Small steps move the points little, which makes the warm starts fast.
        optimiser = torch.optim.Adam(self.parameters(), lr=5e-4)
        decay = 0.002 ** (1 / self.trainer.max_steps)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, decay)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


def draw_noise(batch: list[Tensor]) -> Tensor:
    return torch.randn_like(batch[0])


def fit(model: Generator, cloud: Tensor, steps: int, **trainer_options: Any) -> pl.Trainer:
    """Train on most of the cloud, and validate on the rest, always with the same noise."""
    shuffled = cloud[torch.randperm(len(cloud))]
    held_out, points = shuffled.tensor_split([min(len(cloud) // 5 + 1, 4000)])
    loader = DataLoader(TensorDataset(points), batch_size=2000, shuffle=True)
    # While a batch and its noise are kept, each solve starts from the last plan.
    training = KeptBatches(loader, times=20, noise=draw_noise)
    validation = DataLoader(TensorDataset(torch.randn_like(held_out), held_out), batch_size=2000)

    warnings.filterwarnings("ignore", ".*does not have many workers")  # The data is in memory.
    trainer = pl.Trainer(
        max_steps=steps,
        val_check_interval=max(steps // 5, 1),
        check_val_every_n_epoch=None,
        logger=False,
        enable_checkpointing=False,
        **trainer_options,
    )
    trainer.fit(model, training, validation)
    return trainer


def two_moons(n: int = 24_000) -> Tensor:
    angle = torch.pi * torch.rand(n)
    side = 2.0 * torch.randint(2, (n, 1)) - 1
    arc = torch.stack([angle.cos() - 0.5, angle.sin() - 0.25], dim=1)
    return side * arc + 0.07 * torch.randn(n, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cloud", type=Path, nargs="?", help="a .npy file of shape (n, 2)")
    parser.add_argument("--steps", type=int, default=2000)
    parser.add_argument("--out", type=Path, default=Path("generator.png"))
    arguments = parser.parse_args()
    pl.seed_everything(0)
    cloud = torch.tensor(np.load(arguments.cloud)).float() if arguments.cloud else two_moons()
    if cloud.ndim != 2 or cloud.shape[1] != 2 or len(cloud) < 2:
        parser.error(f"the cloud must have shape (n, 2), not {tuple(cloud.shape)}")
    if arguments.steps < 1:
        parser.error("--steps must be at least 1")

    model = Generator(cloud)
    trainer = fit(model, cloud, arguments.steps)
    if not trainer.is_global_zero:
        return

    shown = cloud[torch.randperm(len(cloud))[:4000]]
    generated = model(torch.randn(len(shown), 2, device=model.device))
    logged = trainer.callback_metrics
    title = f"W2 = {logged['val_w2']:.3f} on held-out points"
    plot.clouds(generated, shown, labels=("generated", "target"), title=title)
    plt.savefig(arguments.out, dpi=130)
    print(f"{title}. {logged['warm_share']:.0%} of the steps started warm. Saved {arguments.out}")


if __name__ == "__main__":
    main()
