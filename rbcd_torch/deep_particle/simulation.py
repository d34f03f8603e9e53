"""The interacting particle method: move, weigh, select.

Particles follow dX = (v + 2κλe) dt + sqrt(2κ) dW, with e the first axis, and gain weight at the
rate c = κλ² + λ v·e + r. The log of their mean weight grows at the principal eigenvalue μ(λ), and
at whole periods the cloud tends to the invariant measure.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .._common import checks
from .._common.arrays import Floats, Singles
from .._common.public import public
from .flows import PERIOD, Flow, read_flow
from .scalars import check_finite, check_positive, plain

_SELECTIONS = 4  # In each period.


@public(__package__)
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    particles: Floats = dataclasses.field(repr=False)  #: The last cloud, (n, d), in [0, 2π).
    eigenvalue: float  #: The mean of `growth` after the burn-in.
    error: float  #: Its standard error. The time step's bias is not included.
    growth: Floats = dataclasses.field(repr=False)  #: The estimate from each period on its own.
    snapshots: Singles = dataclasses.field(repr=False)  #: The clouds of the last `keep` periods.


@public(__package__)
class FrontSpeed(NamedTuple):
    speed: float
    error: float
    lam: float  #: The λ that attains it.


def simulate(
    flow: Any,
    kappa: float,
    *,
    lam: float = 2.0,
    n_particles: int | None = None,
    init: Any = None,
    seed: int | None = None,
    periods: int = 48,
    burn_in: int | None = None,
    steps_per_period: int = 32,
    reaction_rate: float = 1.0,
    dim: int | None = None,
    keep: int = 1,
    progress: bool = False,
) -> Simulation:
    """Simulate the particle system, with Heun steps and systematic resampling.

    Args:
        flow: "cellular", "kolmogorov", a `Flow`, or a function `velocity(points, t)`.
        kappa: The diffusivity κ.
        lam: The λ of the eigenvalue μ(λ).
        n_particles: By default 20,000, or as many as `init` has.
        init: The starting cloud, (n, d); uniform by default. It is resampled to `n_particles`.
        burn_in: The periods left out of the eigenvalue. By default, the first third.
        dim: The dimension of a flow given as a function. By default, that of `init`, or 2.
        keep: How many of the last periods' clouds to return as `snapshots`.
    """
    kappa, lam = check_positive("kappa", kappa), check_finite("lam", lam)
    reaction_rate = check_finite("reaction_rate", reaction_rate)
    periods = checks.check_count("periods", periods, 1)
    steps_per_period = checks.check_count("steps_per_period", steps_per_period, 1)
    keep = checks.check_count("keep", keep, 1)
    burn_in = checks.check_count("burn_in", periods // 3 if burn_in is None else burn_in, 0)
    if burn_in >= periods:
        raise ValueError(f"burn_in ({burn_in}) must be less than periods ({periods})")
    rng = np.random.default_rng(plain("seed", seed))
    flow, cloud = _start(flow, plain("dim", dim), init, n_particles, rng)
    growth, snapshots = np.full(periods, kappa * lam**2 + reaction_rate, float), []
    for period in tqdm(range(periods), f"κ = {kappa:.4g}", disable=not progress, unit="period"):
        for steps in np.array_split(
            np.arange(steps_per_period), min(_SELECTIONS, steps_per_period)
        ):
            cloud, advance = _move(flow, cloud, kappa, lam, steps, 1 / steps_per_period, rng)
            cloud, gain = _select(cloud, lam * advance, rng)
            growth[period] += gain
        if period >= periods - keep:
            snapshots.append(cloud.T.astype(np.float32))
    # Resampling leaves siblings side by side; shuffled, any slice is a fair sample.
    particles, settled = rng.permutation(np.ascontiguousarray(cloud.T)), growth[burn_in:]
    return Simulation(
        particles, float(settled.mean()), _error(settled), growth, np.array(snapshots)
    )


def _start(flow: Any, dim: int | None, init: Any, n: int | None, rng: Any) -> tuple[Flow, Floats]:
    """The cloud is held as (d, n), so that each coordinate is contiguous."""
    if n is not None:
        n = checks.check_count("n_particles", n, 1)
        checks.check_size("n_particles", n)
    if init is None:
        flow = read_flow(flow, dim)
        return flow, rng.uniform(0, PERIOD, (flow.dim, n or 20_000))
    init = checks.check_points("init", init.detach().cpu() if hasattr(init, "detach") else init)
    checks.refuse_not_finite("init", init)
    flow = read_flow(read_flow(flow, dim or init.shape[1]), init.shape[1])
    return flow, init[np.resize(rng.permutation(len(init)), n or len(init))].T.copy()


def _velocity(flow: Flow, cloud: Floats, t: float) -> Any:
    try:
        velocity = np.asarray(flow.velocity(cloud.T, t))
    except IndexError as error:
        raise ValueError(f"the flow failed on {flow.dim}-D points; pass dim= ({error})") from error
    if velocity.shape != cloud.T.shape:
        raise ValueError(f"the flow must return shape {cloud.T.shape}, not {velocity.shape}")
    return velocity.T


def _move(
    flow: Flow, cloud: Floats, kappa: float, lam: float, steps: Any, dt: float, rng: Any
) -> tuple[Floats, Floats]:
    """Take Heun steps. Also returns the integral of v·e along each path."""
    advance = np.zeros(cloud.shape[1])
    for step in steps.tolist():
        kick = rng.standard_normal(cloud.shape, np.float32) * math.sqrt(2 * kappa * dt)
        kick[0] += 2 * kappa * lam * dt
        before = _velocity(flow, cloud, step * dt) * dt
        drift = (before + _velocity(flow, cloud + (before + kick), (step + 1) * dt) * dt) / 2
        cloud = cloud + (drift + kick)
        advance += drift[0]
    if not np.isfinite(cloud).all():
        raise ValueError("the flow returned NaN or infinite velocities")
    return wrap(cloud, PERIOD), advance


def wrap(points: Any, period: float) -> Any:
    """Into [0, period). A tiny negative number rounds up to `period`, which is 0."""
    points = points - period * np.floor(points / period)
    return np.where((points >= 0) & (points < period), points, 0)


def _select(cloud: Floats, log_weights: Floats, rng: Any) -> tuple[Floats, float]:
    """Systematic resampling. Also returns the log of the mean weight."""
    n, largest = len(log_weights), log_weights.max()
    running = np.cumsum(np.exp(log_weights - largest))
    marks = np.minimum(np.floor(running / running[-1] * n + rng.random()), n).astype(int)
    return np.repeat(cloud, np.diff(marks, prepend=0), axis=1), largest + math.log(running[-1] / n)


def _error(values: Floats) -> float:
    """The standard error of the mean, from up to 8 batches, since periods are correlated."""
    if len(values) < 2:
        return math.inf
    means = [batch.mean() for batch in np.array_split(values, min(8, len(values)))]
    return float(np.std(means, ddof=1) / math.sqrt(len(means)))


def front_speed(
    flow: Any, kappa: float, *, reaction_rate: float = 1.0, seed: int | None = None, **options: Any
) -> FrontSpeed:
    """The KPP front speed: the least μ(λ)/λ over λ > 0. It takes about ten runs of `simulate`."""
    from scipy.optimize import minimize_scalar

    kappa = check_positive("kappa", kappa)
    reaction_rate = check_positive("reaction_rate", reaction_rate)
    # Every λ gets the same noise, which keeps the curve smooth.
    seed = int(np.random.default_rng(plain("seed", seed)).integers(2**31))
    trials = []

    def speed(log_lam: float) -> float:
        lam = math.exp(log_lam)
        run = simulate(flow, kappa, lam=lam, reaction_rate=reaction_rate, seed=seed, **options)
        trials.append(FrontSpeed(run.eigenvalue / lam, run.error / lam, lam))
        return trials[-1].speed

    still = math.log(reaction_rate / kappa) / 2  # The best λ without flow.
    bounds = still - 5, still + 2
    best = minimize_scalar(speed, bounds=bounds, method="bounded", options={"xatol": 0.03}).x
    if min(best - bounds[0], bounds[1] - best) < 0.1:
        raise ValueError(
            f"μ(λ)/λ has no minimum for λ from {math.exp(bounds[0]):.3g} to "
            f"{math.exp(bounds[1]):.3g}. Scan λ with simulate."
        )
    return min(trials)
