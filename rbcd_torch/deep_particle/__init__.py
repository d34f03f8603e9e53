"""This package learns the invariant measures of particle systems by the deep-particle method.

A particle system is simulated where that is cheap. A network learns to map uniform noise to its
invariant measure, as a function of the diffusivity κ, and so predicts the measure at other κ.
The method is that of Wang, Xin and Zhang, J. Comput. Phys. 464, 2022.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .flows import Flow
from .network import ConditionedNetwork
from .particle_files import read_particles
from .settings import Settings
from .simulation import FrontSpeed, Simulation, front_speed, simulate
from .trend import TrendNetwork
from .weighted import WeightedNetwork

if TYPE_CHECKING:
    from .data import ParticleData
    from .model import DeepParticle
    from .training import load_run, train

__all__ = [
    "ConditionedNetwork",
    "DeepParticle",
    "Flow",
    "FrontSpeed",
    "ParticleData",
    "Settings",
    "Simulation",
    "TrendNetwork",
    "WeightedNetwork",
    "front_speed",
    "load_run",
    "read_particles",
    "simulate",
    "train",
]

# These names load on first use, since importing Lightning would delay help and simulations.
_LAZY = {
    "ParticleData": "data",
    "DeepParticle": "model",
    "load_run": "training",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*globals(), *_LAZY]
