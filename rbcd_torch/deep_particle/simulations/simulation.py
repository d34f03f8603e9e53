"""The interacting particle method moves particles, weighs them and resamples them.

Particles follow dX = (v + 2κλe) dt + sqrt(2κ) dW, with e the first axis, and gain weight at the
rate c = κλ² + λ v·e + r. The log of their mean weight grows at the principal eigenvalue μ(λ), and
at whole periods the cloud tends to the invariant measure.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..._common import checks
from ..._common.arrays import Floats, Floats32
from ..._common.public import public
from ..scalars import check_finite, check_positive, python_scalar
from ..torus import PERIOD
from .flows import Flow, read_flow
from .particle_steps import independent_noise, move_particles, opposite_noise, resample, z_order

_DEFAULT_PARTICLES = 20_000
_RESAMPLINGS_PER_PERIOD = 4
#: The eigenvalue's standard error comes from the means of at most this many groups of periods.
_ERROR_GROUPS = 8
#: The front speed's search finds log λ to this precision. A minimum within this margin of an end
#: of the searched range counts as lying beyond the range.
_LOG_LAM_TOLERANCE = 0.03
_LOG_LAM_MARGIN = 0.1


@public("rbcd_torch.deep_particle")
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


@public("rbcd_torch.deep_particle")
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
    kappa = check_positive("kappa", kappa)
    lam = check_finite("lam", lam)
    reaction_rate = check_finite("reaction_rate", reaction_rate)
    periods = checks.check_count("periods", periods, 1)
    steps_per_period = checks.check_count("steps_per_period", steps_per_period, 1)
    keep = checks.check_count("keep", keep, 1)
    if burn_in is None:
        burn_in = periods // 3
    burn_in = checks.check_count("burn_in", burn_in, 0)
    if burn_in >= periods:
        raise ValueError(f"burn_in ({burn_in}) must be less than periods ({periods})")
    stratified = python_scalar("stratified", stratified)
    rng = np.random.default_rng(python_scalar("seed", seed))
    flow, cloud = _flow_and_first_cloud(flow, python_scalar("dim", dim), init, n_particles, rng)

    dt = 1 / steps_per_period
    draw_noise = partial(opposite_noise if stratified else independent_noise, cloud.shape, rng)
    # A period has some stages, each of which is a run of time steps and then a resampling.
    stage_count = min(_RESAMPLINGS_PER_PERIOD, steps_per_period)
    stages = np.array_split(np.arange(steps_per_period), stage_count)
    # All particles share the part κλ² + r of the rate c, so only λ v·e enters their weights.
    growth = np.full(periods, kappa * lam**2 + reaction_rate, float)
    snapshots = []
    for period in tqdm(range(periods), f"κ = {kappa:.4g}", disable=not progress, unit="period"):
        for steps in stages:
            cloud, advection = move_particles(
                flow, cloud, kappa, lam, steps.tolist(), dt, draw_noise
            )
            if stratified:
                order = z_order(cloud)
                cloud = cloud.take(order, axis=1)
                advection = advection[order]
            cloud, log_mean_weight = resample(cloud, lam * advection, rng)
            growth[period] += log_mean_weight
        if period >= periods - keep:
            snapshots.append(cloud.T.astype(np.float32))

    # Resampling leaves a particle's copies side by side. After a shuffle, any slice of the result
    # is a fair sample.
    particles = rng.permutation(np.ascontiguousarray(cloud.T))
    eigenvalue = float(growth[burn_in:].mean())
    error = _standard_error(growth[burn_in:])
    return Simulation(particles, eigenvalue, error, growth, np.array(snapshots))


def _flow_and_first_cloud(
    flow: Any, dim: int | None, init: Any, n: int | None, rng: np.random.Generator
) -> tuple[Flow, Floats]:
    """Check the flow and `init` against each other. The first cloud has the shape (d, n)."""
    if n is not None:
        n = checks.check_count("n_particles", n, 1)
        checks.check_size("n_particles", n)
    if init is None:
        flow = read_flow(flow, dim)
        return flow, rng.uniform(0, PERIOD, (flow.dim, n or _DEFAULT_PARTICLES))

    if hasattr(init, "detach"):
        init = init.detach().cpu()
    init = checks.check_points("init", init)
    checks.refuse_not_finite("init", init)
    init_size, init_dim = init.shape
    flow = read_flow(flow, dim or init_dim)
    flow = read_flow(flow, init_dim)  # This refuses a `dim` that differs from that of `init`.
    # A shuffle of `init` is cut short or repeated until it has n particles.
    rows = np.resize(rng.permutation(init_size), n or init_size)
    return flow, init[rows].T.copy()


def _standard_error(growth: Floats) -> float:
    """Estimate the mean's standard error from groups of periods, since neighbours correlate."""
    if len(growth) < 2:
        return math.inf
    groups = np.array_split(growth, min(_ERROR_GROUPS, len(growth)))
    means = [group.mean() for group in groups]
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
    rng = np.random.default_rng(python_scalar("seed", seed))
    seed = int(rng.integers(2**31))
    trials = []

    def speed_at(log_lam: float) -> float:
        lam = math.exp(log_lam)
        run = simulate(flow, kappa, lam=lam, reaction_rate=reaction_rate, seed=seed, **options)
        trial = FrontSpeed(run.eigenvalue / lam, run.error / lam, lam)
        trials.append(trial)
        return trial.speed

    # Without flow, the minimum is at λ = sqrt(r / κ).
    log_lam_without_flow = math.log(reaction_rate / kappa) / 2
    low = log_lam_without_flow - 5
    high = log_lam_without_flow + 2
    search = minimize_scalar(
        speed_at, bounds=(low, high), method="bounded", options={"xatol": _LOG_LAM_TOLERANCE}
    )
    if min(search.x - low, high - search.x) < _LOG_LAM_MARGIN:
        raise ValueError(
            f"μ(λ)/λ has no minimum for λ from {math.exp(low):.3g} to {math.exp(high):.3g}. "
            "Scan λ with simulate."
        )
    return min(trials)  # The speed is the first field, so it decides the order.
