"""Deep-particle learning in several parameters, against the exact densities of Langevin dynamics.

The dynamics dX = −∇V dt + √(2T) dW have the invariant density exp(−V/T). The particles to train on
are drawn from that density, so every error here is the network's.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from rbcd_torch import solve_sample
from rbcd_torch.deep_particle import DeepParticle, Settings, load_run, train
from rbcd_torch.deep_particle.run.assessment import nearest_other_kappa

from .common import table

#: A value is the temperature, followed by the parameters of the potential.
Value = tuple[float, ...]

#: Exact points come from a grid with this many cells along each axis of [-4, 4]².
_CELLS = 1024
_HALF_WIDTH = 4.0
_PARTICLES = 50_000
#: W2² is taken between this many points, and averaged over this many draws. How many points fall
#: into each well varies much from draw to draw, and W2 with it.
_W2_POINTS = 20_000
_DRAWS = 8


def double_well(x: Any, y: Any, tilt: float) -> Any:
    """Two wells at x = ±1, in a valley that is bent along a parabola."""
    return (x**2 - 1) ** 2 + 2 * (y - x**2 / 2) ** 2 + tilt * x


def ring(x: Any, y: Any, depth: float) -> Any:
    """A circular valley with three unequal wells. The method was not tuned on it."""
    angle = np.arctan2(y, x)
    return 3 * (np.hypot(x, y) - 1.5) ** 2 + depth * (np.cos(3 * angle) + np.sin(angle) / 2)


def bent_well(x: Any, y: Any, tilt: float, bend: float, barrier: float) -> Any:
    """The double well, with its bend and the height of its barrier as further parameters."""
    return barrier * (x**2 - 1) ** 2 + 2 * (y - bend * x**2) ** 2 + tilt * x


class System(NamedTuple):
    potential: Callable[..., Any]
    names: tuple[str, ...]
    trained: list[Value]
    inside: list[Value]
    outside: list[Value]


def _grid(*axes: Any) -> list[Value]:
    return list(itertools.product(*axes))


def _scatter(count: int, low: list[float], high: list[float]) -> list[Value]:
    """Spread values over a box by a Halton sequence, so that no two share a number."""
    points = qmc.scale(qmc.Halton(len(low), seed=0).random(count), low, high)
    return [tuple(point) for point in points.round(3).tolist()]


_WELL = System(
    double_well,
    ("T", "tilt"),
    trained=_grid([0.3, 0.45, 0.67, 1.0], [-0.45, -0.15, 0.15, 0.45]),
    inside=[(0.37, -0.3), (0.37, 0.0), (0.33, 0.38), (0.55, 0.3), (0.55, 0.0), (0.82, -0.3)],
    outside=[(0.22, 0.0), (1.4, 0.3), (0.55, 0.7), (0.22, -0.7)],
)
SYSTEMS = {
    "double-well": _WELL,
    "scattered": _WELL._replace(trained=_scatter(16, [0.27, -0.5], [1.05, 0.5]), outside=[]),
    "steep": _WELL._replace(
        trained=_grid([0.2, 0.47, 0.73, 1.0], [0.0, 0.27, 0.53, 0.8]),
        inside=[(0.3, 0.13), (0.3, 0.7), (0.6, 0.13), (0.85, 0.65)],
        outside=[],
    ),
    "ring": System(
        ring,
        ("T", "depth"),
        trained=_grid([0.4, 0.6, 0.8, 1.0], [0.0, 0.3, 0.6, 0.9]),
        inside=[(0.5, 0.15), (0.5, 0.75), (0.7, 0.45), (0.9, 0.75)],
        outside=[(0.3, 0.45), (0.7, 1.2)],
    ),
    "four-parameters": System(
        bent_well,
        ("T", "tilt", "bend", "barrier"),
        trained=_scatter(40, [0.4, -0.4, -0.5, 0.5], [1.0, 0.4, 0.5, 1.5]),
        inside=[(0.5, 0.2, 0.3, 1.0), (0.7, -0.2, -0.3, 1.3), (0.9, 0.1, 0.0, 0.7)],
        outside=[],
    ),
}


def draw_exactly(system: System, value: Value, n: int, seed: Any) -> Any:
    """Draw n cells of a fine grid in proportion to exp(−V/T), and a uniform point in each."""
    temperature, *parameters = value
    spacing = 2 * _HALF_WIDTH / _CELLS
    centres = (np.arange(_CELLS) + 0.5) * spacing - _HALF_WIDTH
    energy = system.potential(centres[:, None], centres, *parameters)
    masses = np.exp((energy.min() - energy) / temperature).ravel()
    rng = np.random.default_rng(seed)
    cells = rng.choice(masses.size, n, p=masses / masses.sum())
    points = centres[np.column_stack(np.divmod(cells, _CELLS))]
    return points + rng.uniform(-spacing / 2, spacing / 2, (n, 2))


def _w2(sample: Callable[[int, Any], Any], targets: Any, seed: int) -> float:
    """Return the root of the mean W2² from the sampler's points to each of the target clouds."""
    clouds = sample(len(targets) * _W2_POINTS, seed).reshape(targets.shape)
    squares = [solve_sample(x, y).value for x, y in zip(clouds, targets, strict=True)]
    return float(np.mean(squares) ** 0.5)


def judge(system: System, model: DeepParticle, value: Value, seed: int) -> list[str]:
    """Give the floor, and W2 over it for the network and for the nearest trained measure."""
    targets = draw_exactly(system, value, _DRAWS * _W2_POINTS, 2 * seed).reshape(_DRAWS, -1, 2)
    floor = _w2(partial(draw_exactly, system, value), targets, 2 * seed + 1)
    network = _w2(partial(model.sample, value), targets, 2 * seed + 1)
    # This distance is far above the sampling noise, so one draw is enough.
    nearest_value = nearest_other_kappa(model, value)
    nearest = _w2(partial(draw_exactly, system, nearest_value), targets[:1], 2 * seed + 1)
    return [f"{floor:.3f}", f"{network / floor:.2f}", f"{nearest / floor:.1f}"]


def _train(system: System, folder: str, seed: int) -> DeepParticle:
    clouds = {
        value: draw_exactly(system, value, _PARTICLES, [seed, index, 1])
        for index, value in enumerate(system.trained)
    }
    predict = (system.inside[1], system.inside[-1])  # The run's figure shows these.
    settings = Settings(period=None, predict=predict, names=system.names, seed=seed)
    start_time = time.perf_counter()
    start_cpu_time = time.process_time()
    train(folder, settings, particles=clouds, progress=False)
    seconds = time.perf_counter() - start_time
    print(f"The run took {seconds:.0f} s, and {time.process_time() - start_cpu_time:.0f} CPU-s.\n")
    return load_run(folder)


def _rows(system: System, model: DeepParticle) -> Iterator[list[Any]]:
    for seed, value in enumerate(system.inside + system.outside):
        place = "inside" if value in system.inside else "outside"
        yield [*value, place, *judge(system, model, value, seed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", help="keep the run in this folder")
    parser.add_argument("--time-only", action="store_true", help="train, but do not judge")
    arguments = parser.parse_args()
    system = SYSTEMS[arguments.system]
    with tempfile.TemporaryDirectory() as folder:
        model = _train(system, arguments.out or folder, arguments.seed)
    if not arguments.time_only:
        table([*system.names, "Range", "Floor", "Network", "Nearest"], _rows(system, model))


if __name__ == "__main__":
    main()
