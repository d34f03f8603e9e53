"""This module compares a cloud with the true particles, and makes the network's two rivals."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ... import Coupling
from ..._common.arrays import Floats
from ..networks.even_draws import resample
from ..networks.units import spreads_of
from ..torus import opposite_of_mean, wrap

#: McCann's interpolation pairs at most this many particles, or beyond three dimensions this many.
_MOST_PAIRS = 20_000
_MOST_PAIRS_IN_MANY_DIMENSIONS = 6000
#: `cell_distance` has at most this many cells, with about this many particles in each.
_MOST_CELLS = 256
_PARTICLES_PER_CELL = 20
#: This keeps the correlations of a collapsed axis finite.
_LEAST_SPREAD = 1e-13
#: A moment is off if its error exceeds that of true particles by this much. Half of it tells two
#: predictions apart.
TOLERANCES = {"variance": 0.1, "correlation": 0.05}
#: One W2 beats another if the other is this many times as large, sampling noise included.
_W2_MARGIN = 1.1
#: A prediction is off if its W2 is over this many times the floor.
_MOST_OVER_FLOOR = 1.5
RIVALS = ("mccann", "mixture")


def moment_errors(cloud: Floats, particles: Floats, periods: Floats) -> dict[str, float]:
    """Give the worst relative error of an axis's variance, and the worst error of a correlation.

    A periodic axis is cut opposite to the particles' mean. Constant axes are left out.
    """
    origin = opposite_of_mean(particles, periods)
    cloud = wrap(cloud, periods, origin)
    particles = wrap(particles, periods, origin)
    spreads = spreads_of(particles)
    varies = spreads > 0
    found = covariance(cloud[:, varies] / spreads[varies])
    true = covariance(particles[:, varies] / spreads[varies])
    found_spreads = np.sqrt(found.diagonal()).clip(min=_LEAST_SPREAD)
    correlations = found / np.outer(found_spreads, found_spreads)
    return {
        "variance": float(np.abs(found.diagonal() - 1).max(initial=0)),
        "correlation": float(np.abs(correlations - true).max(initial=0)),
    }


def moments_off(errors: Mapping[str, float], floor: Mapping[str, float]) -> list[str]:
    """Name the moments whose errors are more than sampling noise explains."""
    return [name for name, allowed in TOLERANCES.items() if errors[name] > floor[name] + allowed]


def judge_prediction(scores: Mapping[str, Mapping[str, float]]) -> dict[str, Any]:
    """Compare the network with the better rival in each score, and give a verdict."""
    network = scores["network"]
    floor = scores["floor"]
    rival = {name: min(scores[each][name] for each in RIVALS) for name in network}

    def wins(first: Mapping[str, float], second: Mapping[str, float]) -> list[str]:
        margins = {name: floor[name] + allowed / 2 for name, allowed in TOLERANCES.items()}
        names = [name for name, margin in margins.items() if second[name] > first[name] + margin]
        first_w2, second_w2 = (math.hypot(each["w2"], floor["w2"]) for each in (first, second))
        return ["w2", *names] if second_w2 > _W2_MARGIN * first_w2 else names

    lost = wins(rival, network)
    won = wins(network, rival)
    verdict = "worse" if lost else "better" if won else "level"
    off = ["w2"] if network["w2"] > _MOST_OVER_FLOOR * floor["w2"] else []
    return {"verdict": verdict, "decided_by": lost or won, "off": off + moments_off(network, floor)}


def covariance(cloud: Floats) -> Floats:
    centred = cloud - cloud.mean(0)
    return centred.T @ centred / len(cloud)


def cell_distances(clouds: list[Floats], particles: Floats, periods: Floats) -> list[float]:
    """Give each cloud's squared Hellinger distance to the particles, over the same cells.

    Unlike W2, this sees a little mass in a gap, and does not favour a shrunk cloud. The cells are
    those nearest to some points of every cloud.
    """
    cell_count = min(_MOST_CELLS, len(particles) // _PARTICLES_PER_CELL + 2)
    share = cell_count // len(clouds) + 1
    centres = wrap(np.concatenate([cloud[:share] for cloud in clouds]), periods)
    tree = cKDTree(centres, boxsize=np.where(np.isfinite(periods), periods, 0))

    def root_shares(cloud: Floats) -> Floats:
        _, cells = tree.query(cloud)
        return np.sqrt(np.bincount(cells, minlength=len(centres)) / len(cloud))

    true = root_shares(particles)
    return [float(np.square(root_shares(cloud) - true).sum() / 2) for cloud in clouds]


def thin(cloud: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Draw `size` of the particles, evenly over space."""
    return resample(cloud, np.ones(len(cloud)), size, rng)


def interpolations(
    first: Floats,
    second: Floats,
    share: float,
    periods: Floats,
    size: int,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """Go a share of the way from one cloud to another: along their optimal plan, and by mixing."""
    limit = _MOST_PAIRS if len(periods) <= 3 else _MOST_PAIRS_IN_MANY_DIMENSIONS
    pair_count = min(limit, max(len(first), len(second)))
    ends = [thin(cloud, pair_count, rng) for cloud in (first, second)]
    moved, _ = Coupling(*ends, period=tuple(periods)).interpolate(share)
    shares = [(1 - share) / len(first), share / len(second)]
    weights = np.repeat(shares, [len(first), len(second)])
    mixture = resample(np.concatenate([first, second]), weights, size, rng)
    return dict(zip(RIVALS, (np.asarray(moved), mixture), strict=True))
