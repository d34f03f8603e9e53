"""The invariant measure of the particle system, from a Fourier solution of its density's equation.

The density follows ρ_t = κΔρ − ∇·((v + 2κλe)ρ) + cρ, with c = κλ² + λ v·e + 1. The invariant
measure is the leading eigenvector of the map that advances ρ by one period. Training never sees it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, eigs

from rbcd_torch.deep_particle import Flow
from rbcd_torch.deep_particle.torus import PERIOD

#: By dimension, the grid has this many modes along an axis.
_MODES = {2: 96, 3: 40}


class Density(NamedTuple):
    """A density is held as its `values` on a regular grid of the torus, whose mean is 1."""

    values: Any
    eigenvalue: float


def _period_map(flow: Flow, kappa: float, lam: float, modes: int) -> Callable[[Any], Any]:
    """Return the function that advances a density's values on the grid by one period.

    At the wave vector k, the equation is ρ_t = Lρ + (λe − ik)·F(vρ), where F is the Fourier
    transform and L = −κ|k|² − 2iκλ k·e + κλ² + 1. The factor exp(Lt) is exact, and the other term
    takes classical Runge-Kutta steps, with the stages k1 to k4.
    """
    shape = (modes,) * flow.dim
    steps = modes
    nodes = np.indices(shape, dtype=np.int64).reshape(flow.dim, -1).T * (PERIOD / modes)
    half_step_times = np.arange(2 * steps + 1) / (2 * steps)
    velocities = [
        flow.velocity(nodes, t).T.reshape(-1, *shape).astype(np.float32) for t in half_step_times
    ]

    # The density is real, so its last axis needs only the wave numbers from 0 up.
    wave_numbers = [fft.fftfreq(modes, 1 / modes)] * (flow.dim - 1)
    wave_numbers.append(fft.rfftfreq(modes, 1 / modes))
    k = np.array(np.meshgrid(*wave_numbers, indexing="ij"))
    L = -kappa * (k**2).sum(0) - 2j * kappa * lam * k[0] + kappa * lam**2 + 1
    below_nyquist = (np.abs(k) < modes / 2).all(0)
    half_step_factor = (np.exp(L / (2 * steps)) * below_nyquist).astype(np.complex64)
    # This is (λe − ik) dt.
    flux_factor = (-1j * k / steps).astype(np.complex64)
    flux_factor[0] += lam / steps

    def flow_term(rho: Any, half_step: int) -> Any:
        """Return (λe − ik)·F(vρ) dt, with the velocity at this half step."""
        flux = velocities[half_step] * fft.irfftn(rho, shape)
        flux_spectrum = fft.rfftn(flux, axes=range(1, flow.dim + 1))
        return (flux_factor * flux_spectrum).sum(0)

    def advance(values: Any) -> Any:
        rho = fft.rfftn(values.reshape(shape).astype(np.float32))
        for half_step in range(0, 2 * steps, 2):
            # The factor carries ρ and the first stage to the middle of the step.
            k1 = half_step_factor * flow_term(rho, half_step)
            middle = half_step_factor * rho
            k2 = flow_term(middle + k1 / 2, half_step + 1)
            k3 = flow_term(middle + k2 / 2, half_step + 1)
            k4 = flow_term(half_step_factor * (middle + k3), half_step + 2)
            rho = half_step_factor * (middle + (k1 + 2 * k2 + 2 * k3) / 6) + k4 / 6
        return fft.irfftn(rho, shape).ravel().astype(float)

    return advance


def invariant_density(
    flow: Flow, kappa: float, lam: float = 2.0, modes: int | None = None
) -> Density:
    """Find the leading eigenvector of the period map, whose eigenvalue is exp(μ(λ))."""
    modes = modes or _MODES[flow.dim]
    size = modes**flow.dim
    operator = LinearOperator((size, size), _period_map(flow, kappa, lam, modes), dtype=float)
    (growth_factor,), vector = eigs(operator, 1, v0=np.ones(size), tol=1e-5)
    values = (vector / vector.mean()).real.reshape((modes,) * flow.dim)
    return Density(values, math.log(growth_factor.real))
