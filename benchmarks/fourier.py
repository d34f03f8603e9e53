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
from rbcd_torch.deep_particle.flows import PERIOD

#: By dimension, the grid has this many modes along an axis.
_MODES = {2: 96, 3: 40}


class Density(NamedTuple):
    """A density is held as its `values` on a regular grid of the torus, whose mean is 1."""

    values: Any
    eigenvalue: float


def _period_map(flow: Flow, kappa: float, lam: float, modes: int) -> Callable[[Any], Any]:
    """Advance by Runge-Kutta steps, in which the terms with constant coefficients are exact."""
    shape, steps = (modes,) * flow.dim, modes
    nodes = np.indices(shape).reshape(flow.dim, -1).T * (PERIOD / modes)
    times = np.arange(2 * steps + 1) / (2 * steps)
    velocity = [flow.velocity(nodes, t).T.reshape(-1, *shape).astype(np.float32) for t in times]
    along = [fft.fftfreq(modes, 1 / modes)] * (flow.dim - 1) + [fft.rfftfreq(modes, 1 / modes)]
    waves = np.array(np.meshgrid(*along, indexing="ij"))
    constant = -kappa * (waves**2).sum(0) - 2j * kappa * lam * waves[0] + kappa * lam**2 + 1
    resolved = (np.abs(waves) < modes / 2).all(0)
    half = (np.exp(constant / (2 * steps)) * resolved).astype(np.complex64)
    factors = (-1j * waves / steps).astype(np.complex64)
    factors[0] += lam / steps

    def change(spectrum: Any, at: int) -> Any:
        flux = fft.rfftn(velocity[at] * fft.irfftn(spectrum, shape), axes=range(1, flow.dim + 1))
        return (factors * flux).sum(0)

    def advance(values: Any) -> Any:
        now = fft.rfftn(values.reshape(shape).astype(np.float32))
        for at in range(0, 2 * steps, 2):
            first, middle = half * change(now, at), half * now
            second = change(middle + first / 2, at + 1)
            third = change(middle + second / 2, at + 1)
            fourth = change(half * (middle + third), at + 2)
            now = half * (middle + (first + 2 * second + 2 * third) / 6) + fourth / 6
        return fft.irfftn(now, shape).ravel().astype(float)

    return advance


def invariant_density(
    flow: Flow, kappa: float, lam: float = 2.0, modes: int | None = None
) -> Density:
    modes = modes or _MODES[flow.dim]
    size, advance = modes**flow.dim, _period_map(flow, kappa, lam, modes)
    operator = LinearOperator((size, size), advance, dtype=float)
    (growth,), vectors = eigs(operator, 1, v0=np.ones(size), tol=1e-5)
    values = (vectors / vectors.mean()).real.reshape((modes,) * flow.dim)
    return Density(values, math.log(growth.real))
