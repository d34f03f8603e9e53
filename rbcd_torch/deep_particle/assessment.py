"""How good a trained network is, beside what sampling alone allows."""

from typing import Any

import numpy as np

from .. import solve_sample
from .measures import Measure
from .model import DeepParticle
from .settings import Settings
from .simulation import simulate

_POINTS, _DRAWS = 4000, 5
HEAD_START_PERIODS = 4


def distances(
    model: DeepParticle, measures: dict[float, Measure], kappa: float, period: float | None
) -> dict[str, Any]:
    """W2 to the unseen particles at κ: from the network, an independent set, and the nearest κ's.

    Each is the root of the mean W2² over five draws of 4000 points, or of as many as there are.
    """
    measure, rng = measures[kappa], np.random.default_rng(0)
    others = [other for other in model.kappas if other != kappa]
    sources = {"floor": measure.seen}
    if others:
        sources["baseline"] = measures[min(others, key=lambda other: abs(other - kappa))].seen
    size = min(_POINTS, measure.unseen.shape[1], *(clouds.shape[1] for clouds in sources.values()))

    def drawn(clouds: Any, draw: int) -> Any:
        return rng.choice(clouds[draw * len(clouds) // _DRAWS], size, replace=False)

    squares: dict[str, list[float]] = {name: [] for name in ("network", *sources)}
    for draw in range(_DRAWS):
        target = drawn(measure.unseen, draw)
        clouds = {name: drawn(source, draw) for name, source in sources.items()}
        for name, cloud in {"network": model.sample(kappa, size, draw), **clouds}.items():
            squares[name].append(solve_sample(cloud, target, period=period).value)
    found = {name: float(np.sqrt(np.mean(values))) for name, values in squares.items()}
    return {"kappa": kappa, "trained": kappa in model.kappas, "baseline": None, **found}


def head_start(
    model: DeepParticle, settings: Settings, kappa: float, reference: float
) -> dict[str, Any]:
    """The eigenvalue's running estimate, without burn-in, from each of the two starts."""
    starts = {"network": model.sample(kappa, settings.n_particles, settings.seed), "uniform": None}
    found: dict[str, Any] = {"kappa": kappa, "reference": reference}
    for name, init in starts.items():
        growth = simulate(
            settings.flow,
            kappa,
            lam=settings.lam,
            n_particles=settings.n_particles,
            init=init,
            seed=settings.seed + 1,
            periods=4 * HEAD_START_PERIODS,
        ).growth
        found[name] = (np.cumsum(growth) / np.arange(1, len(growth) + 1)).tolist()
    return found


def summary(metrics: dict[str, Any]) -> str:
    lines = [f"{'kappa':>10} {'':9} {'W2':>8} {'floor':>8} {'W2/floor':>9} {'baseline/floor':>15}"]
    for row in metrics["distances"]:
        ratios = [
            f"{row[name] / row['floor']:.2f}" if row[name] is not None and row["floor"] else "-"
            for name in ("network", "baseline")
        ]
        kind = "trained" if row["trained"] else "predicted"
        lines.append(
            f"{row['kappa']:10.4g} {kind:9} {row['network']:8.3g} {row['floor']:8.3g} "
            f"{ratios[0]:>9} {ratios[1]:>15}"
        )
    for start in metrics["head_starts"]:
        network, uniform = (start[name][HEAD_START_PERIODS - 1] for name in ("network", "uniform"))
        lines.append(
            f"Eigenvalue at kappa = {start['kappa']:.4g} over its first"
            f" {HEAD_START_PERIODS} periods: "
            f"{network:.4f} from the network, {uniform:.4f} from a uniform start "
            f"(a long run gives {start['reference']:.4f})."
        )
    return "\n".join(lines)
