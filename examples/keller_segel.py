"""Learn Keller-Segel aggregation in a shear flow, as a function of its amplitude and of time."""

import argparse
import tempfile

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

from rbcd_torch import solve_sample
from rbcd_torch.deep_particle import Settings, load_run, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=800)
parser.add_argument("--out", default="keller_segel.png")
arguments = parser.parse_args()

PARTICLES = 4000
CHI = 16 * np.pi  # The strength of the attraction.
DELTA = 0.1  # Below this distance, the attraction is smoothed.
DT = 0.0025


def attraction(x: Tensor) -> Tensor:
    """Give −(χ / n) Σⱼ (xᵢ − xⱼ) / (2π (|xᵢ − xⱼ|² + δ²)) for each particle i."""
    pulls = []
    for block in x.split(200):
        kernel = 1 / (torch.cdist(block, x).square() + DELTA**2)
        pulls.append(kernel @ x - kernel.sum(1, keepdim=True) * block)
    return CHI / (2 * np.pi * len(x)) * torch.cat(pulls)


def simulate(amplitude: float, times: list[float]) -> dict[tuple[float, float], np.ndarray]:
    """Follow dX = A (exp(−y²), 0) dt + attraction dt + √2 dW from the unit disc, by Euler steps."""
    radius = torch.rand(PARTICLES, 1).sqrt()
    angle = 2 * np.pi * torch.rand(PARTICLES, 1)
    x = radius * torch.cat([angle.cos(), angle.sin()], 1)
    path = [x]
    for _ in range(round(max(times) / DT)):
        velocity = attraction(x)
        velocity[:, 0] += amplitude * torch.exp(-x[:, 1].square())
        x = x + velocity * DT + (2 * DT) ** 0.5 * torch.randn_like(x)
        path.append(x)
    return {(amplitude, time): path[round(time / DT)].numpy() for time in times}


torch.manual_seed(0)
clouds: dict[tuple[float, float], np.ndarray] = {}
for amplitude in (15.0, 40.0, 85.0, 150.0):
    clouds |= simulate(amplitude, [0.005, 0.01, 0.02])
settings = Settings.quick(names=("A", "t"), steps=arguments.steps)
with tempfile.TemporaryDirectory() as folder:
    train(folder, settings, particles=clouds, progress=False)
    model = load_run(folder)

# Training saw neither these amplitudes nor these times.
unseen = simulate(25, [0.0075]) | simulate(60, [0.015]) | simulate(120, [0.0175])
figure, axes = plt.subplots(2, 3, figsize=(10, 5), sharex=True, sharey=True, layout="constrained")
for column, ((amplitude, time), simulated) in zip(axes.T, unseen.items(), strict=True):
    predicted = model.sample((amplitude, time), PARTICLES, seed=0)
    repeated = simulate(amplitude, [time])[amplitude, time]
    error = solve_sample(predicted, simulated).value ** 0.5
    floor = solve_sample(repeated, simulated).value ** 0.5
    print(f"A = {amplitude}, t = {time}: W2 = {error:.3f}, and {floor:.3f} between two simulations")
    column[0].scatter(*predicted.T, s=1, c="tab:blue", linewidths=0)
    column[1].scatter(*simulated.T, s=1, c="tab:orange", linewidths=0)
    column[0].set(title=f"Predicted at A = {amplitude}, t = {time}", ylabel="y", aspect="equal")
    column[1].set(title="Simulated", xlabel="x", ylabel="y", aspect="equal")
for ax in axes.flat:
    ax.label_outer()
figure.savefig(arguments.out, dpi=130)
