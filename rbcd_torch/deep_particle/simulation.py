"""The interacting particle method moves particles, weighs them and resamples them.

Particles follow dX = (v + 2κλe) dt + sqrt(2κ) dW, with e the first axis, and gain weight at the
rate c = κλ² + λ v·e + r. The log of their mean weight grows at the principal eigenvalue μ(λ), and
at whole periods the cloud tends to the invariant measure.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from .._common import checks
from .._common.arrays import Floats, Floats32
from .._common.public import public
from .flows import PERIOD, Flow, read_flow
from .scalars import check_finite, check_positive, plain

_RESAMPLINGS_PER_PERIOD = 4
#: A cell's number on the Z-order curve has this many bits, which NumPy sorts in linear time.
_CELL_BITS = 16


@public(__package__)
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """This record holds the result of `simulate`.

    Attributes:
        particles: This is the last cloud, of shape (n, d), in [0, 2π)^d.
        eigenvalue: This estimate of μ(λ) is the mean of `growth` after the burn-in.
        error: This is the eigenvalue's standard error, without the bias of the time step. It is
            infinite if only one period follows the burn-in.
        growth: This holds the estimate of the eigenvalue from each period on its own.
        snapshots: These are the clouds of the last `keep` periods, as float32 of shape
            (periods kept, n, d).
    """

    particles: Floats = dataclasses.field(repr=False)
    eigenvalue: float
    error: float
    growth: Floats = dataclasses.field(repr=False)
    snapshots: Floats32 = dataclasses.field(repr=False)


@public(__package__)
class FrontSpeed(NamedTuple):
    """This record holds the result of `front_speed`.

    Attributes:
        speed: This is the least μ(λ)/λ that was found.
        error: This is the standard error of the speed.
        lam: The speed is attained at this λ.
    """

    speed: float
    error: float
    lam: float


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
    stratified: bool = False,
    progress: bool = False,
) -> Simulation:
    """Simulate the particle system, with Heun steps and systematic resampling.

    Particles on the torus [0, 2π)^d follow dX = (v + 2κλe) dt + sqrt(2κ) dW, where e is the first
    axis. They gain weight at the rate κλ² + λ v·e + r, and the log of their mean weight grows at
    the principal eigenvalue μ(λ).

    Args:
        flow: The velocity v is "cellular", "kolmogorov", a `Flow`, or a function
            `velocity(points, t)`.
        kappa: This is the diffusivity κ.
        lam: This is the λ of the eigenvalue μ(λ).
        n_particles: The cloud has this many particles: by default 20,000, or as many as `init`.
        init: The run starts from this cloud of shape (n, d), resampled to `n_particles`. By
            default it starts from uniform particles.
        seed: The same seed gives the same result. None gives a new one at each call.
        periods: The run lasts this many periods of the flow.
        burn_in: The eigenvalue leaves out this many periods, by default the first third.
        steps_per_period: Each period takes this many time steps.
        reaction_rate: This is the rate r.
        dim: A flow given as a function has this dimension, by default that of `init`, or else 2.
        keep: The clouds of this many last periods are returned as `snapshots`.
        stratified: If true, particles are resampled in the order of a space-filling curve, and
            neighbours on it get opposite noise. Each particle keeps its law, but the cloud's shape
            and the eigenvalue have far less noise.
        progress: If true, a progress bar is shown.

    Returns:
        The `Simulation` holds the last cloud, and the eigenvalue with its standard error.

    Raises:
        ValueError: A number is out of range, `init` is not a finite cloud of the flow's dimension,
            or the flow is unknown or returns velocities of the wrong shape or that are not finite.

    Example:
        >>> from rbcd_torch.deep_particle import simulate
        >>> run = simulate("cellular", 0.25, n_particles=2000, periods=12, seed=0)
        >>> run.particles.shape, round(run.eigenvalue, 1)
        ((2000, 2), 3.4)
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
    stratified, dt = plain("stratified", stratified), 1 / steps_per_period
    noise = partial(_opposite_noise if stratified else _independent_noise, cloud.shape, rng)
    growth, snapshots = np.full(periods, kappa * lam**2 + reaction_rate, float), []
    for period in tqdm(range(periods), f"κ = {kappa:.4g}", disable=not progress, unit="period"):
        for steps in np.array_split(
            np.arange(steps_per_period), min(_RESAMPLINGS_PER_PERIOD, steps_per_period)
        ):
            cloud, advection = _move(flow, cloud, kappa, lam, steps, dt, noise)
            if stratified:
                order = _z_order(cloud)
                cloud, advection = cloud.take(order, axis=1), advection[order]
            cloud, gain = _resample(cloud, lam * advection, rng)
            growth[period] += gain
        if period >= periods - keep:
            snapshots.append(cloud.T.astype(np.float32))
    # Resampling leaves siblings side by side; shuffled, any slice is a fair sample.
    particles, settled = rng.permutation(np.ascontiguousarray(cloud.T)), growth[burn_in:]
    return Simulation(
        particles, float(settled.mean()), _error(settled), growth, np.array(snapshots)
    )


def _start(flow: Any, dim: int | None, init: Any, n: int | None, rng: Any) -> tuple[Flow, Floats]:
    """Return the flow and the first cloud, as (d, n) so that each coordinate is contiguous."""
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


def _independent_noise(shape: tuple[int, int], rng: Any) -> Floats32:
    return rng.standard_normal(shape, np.float32)


def _opposite_noise(shape: tuple[int, int], rng: Any) -> Floats32:
    """Give every second particle the opposite of the noise of the one before it."""
    noise = np.empty(shape, np.float32)
    noise[:, ::2] = rng.standard_normal(noise[:, ::2].shape, np.float32)
    noise[:, 1::2] = -noise[:, :-1:2]
    return noise


def _z_order(cloud: Floats) -> Any:
    """Sort the particles by their cells' numbers, which interleave the coordinates' bits."""
    axes = cloud[:_CELL_BITS]
    bits = np.arange(_CELL_BITS // len(axes))
    cells = np.arange(2 ** len(bits))
    spread = ((cells[:, None] >> bits & 1) << (bits * len(axes))).sum(1).astype(np.uint16)
    numbers = spread.take((axes * (len(cells) / PERIOD)).astype(np.int64), mode="clip")
    return np.argsort(sum(row << axis for axis, row in enumerate(numbers)), kind="stable")


def _move(
    flow: Flow,
    cloud: Floats,
    kappa: float,
    lam: float,
    steps: Any,
    dt: float,
    noise: Callable[[], Floats32],
) -> tuple[Floats, Floats]:
    """Take Heun steps, and return the new cloud and the integral of v·e along each path."""
    advection = np.zeros(cloud.shape[1])
    for step in steps.tolist():
        increment = noise() * math.sqrt(2 * kappa * dt)
        increment[0] += 2 * kappa * lam * dt
        before = _velocity(flow, cloud, step * dt) * dt
        drift = (before + _velocity(flow, cloud + (before + increment), (step + 1) * dt) * dt) / 2
        cloud = cloud + (drift + increment)
        advection += drift[0]
    if not np.isfinite(cloud).all():
        raise ValueError("the flow returned NaN or infinite velocities")
    return wrap(cloud, PERIOD), advection


def wrap(points: Any, period: float) -> Any:
    """Wrap points into [0, period). A tiny negative one would round to `period`, so it gets 0."""
    points = points - period * np.floor(points / period)
    return np.where((points >= 0) & (points < period), points, 0)


def _resample(cloud: Floats, log_weights: Floats, rng: Any) -> tuple[Floats, float]:
    """Resample systematically, and return the new cloud and the log of the mean weight."""
    n, largest = len(log_weights), log_weights.max()
    running = np.cumsum(np.exp(log_weights - largest))
    cumulative = np.minimum(np.floor(running / running[-1] * n + rng.random()), n).astype(np.int64)
    offspring = np.diff(cumulative, prepend=0)
    return np.repeat(cloud, offspring, axis=1), largest + math.log(running[-1] / n)


def _error(values: Floats) -> float:
    """Estimate the mean's standard error from up to 8 batches, since periods are correlated."""
    if len(values) < 2:
        return math.inf
    means = [batch.mean() for batch in np.array_split(values, min(8, len(values)))]
    return float(np.std(means, ddof=1) / math.sqrt(len(means)))


def front_speed(
    flow: Any, kappa: float, *, reaction_rate: float = 1.0, seed: int | None = None, **options: Any
) -> FrontSpeed:
    """Find the KPP front speed, which is the least μ(λ)/λ over λ > 0, in about ten simulations.

    Args:
        flow: The velocity is "cellular", "kolmogorov", a `Flow`, or a function
            `velocity(points, t)`.
        kappa: This is the diffusivity κ.
        reaction_rate: This is the rate r, which must be positive.
        seed: The same seed gives the same result. None gives a new one at each call.
        **options: These go to `simulate`, and may be any of its keywords except `lam`.

    Returns:
        The `FrontSpeed` holds the speed, its standard error, and the λ that attains it.

    Raises:
        ValueError: `kappa` or `reaction_rate` is not positive, `simulate` refuses an argument, or
            μ(λ)/λ has no minimum in the range of λ that is searched.

    Example:
        Without flow, the speed is 2√(κr).

        >>> from rbcd_torch.deep_particle import front_speed
        >>> found = front_speed(lambda points, t: 0 * points, 0.25, n_particles=10, periods=3)
        >>> round(found.speed, 3)
        1.0
    """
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

    guess = math.log(reaction_rate / kappa) / 2  # Without flow, this log λ is the best.
    bounds = guess - 5, guess + 2
    best = minimize_scalar(speed, bounds=bounds, method="bounded", options={"xatol": 0.03}).x
    if min(best - bounds[0], bounds[1] - best) < 0.1:
        raise ValueError(
            f"μ(λ)/λ has no minimum for λ from {math.exp(bounds[0]):.3g} to "
            f"{math.exp(bounds[1]):.3g}. Scan λ with simulate."
        )
    return min(trials)
