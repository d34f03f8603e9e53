"""Learn the Lorenz attractor from four values of ρ, and predict it at a fifth."""

import argparse
import tempfile

import matplotlib.pyplot as plt
import numpy as np

from rbcd_torch.deep_particle import Settings, load_run, train

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=800)
parser.add_argument("--out", default="lorenz.png")
arguments = parser.parse_args()

PARTICLES = 10_000
DT = 0.01


def simulate(rho: float) -> np.ndarray:
    """Follow an ensemble by the midpoint rule, until it has spread over the attractor."""

    def velocity(state: np.ndarray) -> np.ndarray:
        x, y, z = state
        return np.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

    state = np.random.default_rng(0).normal(0, 5, (3, PARTICLES))
    for _ in range(3000):
        state += DT * velocity(state + DT / 2 * velocity(state))
    return state.T


clouds = {rho: simulate(rho) for rho in (28.0, 32.0, 38.0, 44.0)}
with tempfile.TemporaryDirectory() as folder:
    train(folder, Settings.quick(names=("rho",), steps=arguments.steps), particles=clouds)
    predicted = load_run(folder).sample(35, PARTICLES, seed=0)

simulated = simulate(35)
error = np.abs(predicted.var(0) / simulated.var(0) - 1).max()
print(f"At rho = 35, the worst variance is off by {error:.3f}")
figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), sharex=True, sharey=True, layout="constrained")
for ax, title, cloud in zip(axes, ("Predicted", "Simulated"), (predicted, simulated), strict=True):
    ax.scatter(cloud[:, 0], cloud[:, 2], s=1, linewidths=0)
    ax.set(title=f"{title} at ρ = 35", xlabel="x", ylabel="z")
    ax.label_outer()
figure.savefig(arguments.out, dpi=130)
