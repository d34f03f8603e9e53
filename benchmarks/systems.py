"""Deep-particle learning on systems that users bring, beside interpolation between their clouds.

Each run has the default settings. It is judged on fresh particles, at values that it never saw.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rbcd_torch import solve_sample
from rbcd_torch._common.arrays import Floats
from rbcd_torch.deep_particle import DeepParticle, Settings, load_run, train
from rbcd_torch.deep_particle.networks.units import axis_factors
from rbcd_torch.deep_particle.run.scores import interpolations, moment_errors
from rbcd_torch.deep_particle.torus import Period, periods_of_axes

from . import langevin
from .common import table

#: W2² is averaged over this many draws.
_DRAWS = 8


class System(NamedTuple):
    draw: Callable[[float, int, int], Floats]  # It takes a value, a count and a seed.
    trained: dict[float, int]  # The number of particles at each value.
    judged: tuple[float, ...]
    period: Period = None
    points: int = 5000  # W2 is taken on this many.


def mixed_units(temperature: float, n: int, seed: int) -> Floats:
    rng = np.random.default_rng(seed)
    x = rng.choice([-1, 1], n) + 0.3 * temperature**0.5 * rng.normal(size=n)
    y = x**2 + 0.3 * rng.normal(size=n)
    momentum = x + 0.5 * temperature**0.5 * rng.normal(size=n)
    return np.column_stack([1e-4 * x, 1e-4 * y, 1e4 * momentum])


def _attractor(velocity: Callable[[Floats], Floats], start: Floats, step: float, n: int) -> Floats:
    """Follow an ensemble by Runge-Kutta steps, and keep every 50th state after the first 600."""
    x = start
    states: list[Floats] = []
    for count in range(600 + 50 * -(-n // len(x))):
        k1 = velocity(x)
        k2 = velocity(x + step / 2 * k1)
        k3 = velocity(x + step / 2 * k2)
        k4 = velocity(x + step * k3)
        x = x + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        if count >= 600 and count % 50 == 0:
            states.append(x)
    return np.concatenate(states)[:n]


def lorenz_96(forcing: float, n: int, seed: int) -> Floats:
    def velocity(x: Floats) -> Floats:
        return (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + forcing

    return _attractor(velocity, np.random.default_rng(seed).normal(2, 3, (1000, 12)), 0.025, n)


def lorenz_63(rho: float, n: int, seed: int) -> Floats:
    def velocity(points: Floats) -> Floats:
        x, y, z = points.T
        return np.column_stack([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

    start = np.random.default_rng(seed).normal([0, 0, rho], [1, 1, 8], (2000, 3))
    return _attractor(velocity, start, 0.02, n)


def well(tilt: float, temperature: float, n: int, seed: int) -> Floats:
    return langevin.draw_exactly(langevin.SYSTEMS["double-well"], (temperature, tilt), n, seed)


def pendulum(temperature: float, n: int, seed: int) -> Floats:
    """Draw the angle in degrees, and an angular momentum in SI units, from the Gibbs measure."""
    rng = np.random.default_rng(seed)
    angle = np.degrees(rng.vonmises(0, 1 / temperature, n))
    return np.column_stack([angle, rng.normal(0, 1e-3 * temperature**0.5, n)])


def reactions(rate: float, n: int, seed: int) -> Floats:
    """Draw a gene's stationary mRNA, protein and dimer, which move by many widths with the rate."""
    rng = np.random.default_rng(seed)
    rna = rng.gamma(rate, 1, n)
    protein = rng.gamma(20 * rna, 1)
    dimer = rng.gamma(protein**2 / 1e4, 1)
    return np.column_stack([rna, protein, dimer])


def cannon(speed: float, n: int, seed: int) -> Floats:
    """Fire shots through air, with a spread in speed and aim. Give where they are after 3 s."""
    rng = np.random.default_rng(seed)
    velocity = speed * rng.normal([0.8, 0, 0.6], 0.01, (n, 3))
    position = np.zeros((n, 3))
    for _ in range(300):
        drag = 0.005 * np.linalg.norm(velocity, axis=1, keepdims=True) * velocity
        velocity += 0.01 * (np.array([0, 0, -9.81]) - drag)
        position += 0.01 * velocity
    return position


def alanine(data: Path) -> System:
    arrays = np.load(data / "alanine.npz")
    clouds = dict(zip(arrays["temperatures"].tolist(), arrays["angles"].astype(float), strict=True))
    values = list(clouds)

    def draw(temperature: float, n: int, seed: int) -> Floats:
        rows = np.random.default_rng(seed).permutation(10_000)[:n]
        return clouds[temperature][rows]

    return System(draw, dict.fromkeys(values[::2], 10_000), (values[5], values[3]), 360)


_EQUAL = dict.fromkeys((0.5, 0.7, 1.0), 10_000)
SYSTEMS = {
    "mixed-units": System(mixed_units, dict.fromkeys((1.0, 2.0, 3.0), 10_000), (1.5, 2.5)),
    "lorenz-96": System(lorenz_96, dict.fromkeys((6.0, 8.0, 10.0, 12.0), 20_000), (9.0,)),
    "lorenz-63": System(lorenz_63, dict.fromkeys((26.0, 30.0, 34.0, 38.0, 42.0), 20_000), (28, 36)),
    "double-well": System(
        partial(well, 0.4),
        dict.fromkeys((0.3, 0.45, 0.7, 1.0), 20_000),
        (0.22, 0.37, 0.55, 1.3),
        points=20_000,
    ),
    "equal-clouds": System(partial(well, 0), _EQUAL, (0.6,)),
    "unequal-clouds": System(partial(well, 0), _EQUAL | {1.3: 100}, (0.6,)),
    "reactions": System(reactions, dict.fromkeys((50.0, 100.0, 200.0, 400.0), 10_000), (70, 300)),
    # The method was not tuned on these two.
    "pendulum": System(
        pendulum, dict.fromkeys((0.3, 0.6, 1.2), 10_000), (0.45, 0.9), (360, np.inf)
    ),
    "cannon": System(cannon, dict.fromkeys((30.0, 50.0, 70.0, 90.0, 110.0), 10_000), (40, 80)),
}


def make_clouds(system: System) -> dict[float, Floats]:
    sizes = enumerate(system.trained.items())
    return {value: system.draw(value, size, seed) for seed, (value, size) in sizes}


def judge(
    system: System, clouds: dict[float, Floats], model: DeepParticle, value: float
) -> list[str]:
    """Give W2 over the floor for the network and the two rivals, and the network's moments."""
    rng = np.random.default_rng(0)
    truth = system.draw(value, 2 * _DRAWS * system.points, 100)
    targets, others = np.split(rng.permutation(truth), 2)
    periods = periods_of_axes(system.period, truth.shape[1])
    factors = axis_factors([truth], periods)
    candidates = [others, model.sample(value, len(truth), seed=0)]
    below = [trained for trained in clouds if trained < value]
    above = [trained for trained in clouds if trained > value]
    if below and above:
        share = (value - max(below)) / (min(above) - max(below))
        pair = clouds[max(below)] * factors, clouds[min(above)] * factors
        rivals = interpolations(*pair, share, periods * factors, len(pair[0]), rng)
        candidates += [rival / factors for rival in rivals.values()]

    def w2(cloud: Floats) -> float:
        squares = []
        for _ in range(_DRAWS):
            x, y = (rng.choice(z, system.points, replace=False) * factors for z in (cloud, targets))
            squares.append(solve_sample(x, y, period=tuple(periods * factors)).value)
        return float(np.mean(squares) ** 0.5)

    floor, *distances = map(w2, candidates)
    ratios = [f"{distance / floor:.2f}" for distance in distances] + ["", ""]
    errors = moment_errors(candidates[1], truth, periods)
    return [*ratios[:3], f"{errors['variance']:.1%}", f"{errors['correlation']:.3f}"]


def _print_shares_of_alanine(system: System, model: DeepParticle) -> None:
    value = system.judged[0]
    clouds = {"True": system.draw(value, 10_000, 0), "Network": model.sample(value, 100_000, 0)}
    for name, cloud in clouds.items():
        barrier, basin = np.histogram(cloud[:, 0], [-20, 20, 110])[0] / len(cloud)
        print(f"{name}: the barrier has {barrier:.2%}, and the small basin {basin:.2%}.")


def _rows(systems: dict[str, System], out: Path) -> Iterator[list[object]]:
    for name, system in systems.items():
        clouds = make_clouds(system)
        settings = Settings(period=system.period, predict=system.judged)
        began = time.perf_counter()
        metrics = train(out / name, settings, particles=clouds, overwrite=True, progress=False)
        seconds = f"{time.perf_counter() - began:.0f}"
        assert metrics is not None
        trial = metrics["held_out"]
        model = load_run(out / name)
        if name == "alanine":
            _print_shares_of_alanine(system, model)
        for value in system.judged:
            scores = judge(system, clouds, model, value)
            yield [name, f"{value:.3g}", *scores, trial["reweighs"], trial["verdict"], seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*SYSTEMS, "alanine"])
    parser.add_argument("--data", type=Path, help="the folder of alanine.npz")
    parser.add_argument("--out", type=Path, help="keep the runs in this folder")
    arguments = parser.parse_args()
    systems = SYSTEMS | ({"alanine": alanine(arguments.data)} if arguments.data else {})
    chosen = {name: systems[name] for name in arguments.only or systems}
    header = ["System", "Value", "Network", "McCann", "Mixture", "Variance", "Correlation"]
    with tempfile.TemporaryDirectory() as folder:
        table(
            [*header, "Reweighs", "Verdict", "Seconds"],
            _rows(chosen, arguments.out or Path(folder)),
        )


if __name__ == "__main__":
    main()
