"""Deep-particle learning of invariant measures (Wang, Xin and Zhang, J. Comput. Phys. 464, 2022).

A particle system is simulated where that is cheap. A network learns to map uniform noise to its
invariant measure, as a function of the diffusivity κ, and so predicts the measure at other κ.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .files import read_particles
from .flows import Flow
from .network import ConditionedNetwork
from .settings import Settings
from .simulation import FrontSpeed, Simulation, front_speed, simulate
from .trend import TrendNetwork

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
    "front_speed",
    "load_run",
    "read_particles",
    "simulate",
    "train",
]

# These import Lightning, which takes seconds that help and simulations should not wait.
_LATE = {
    "ParticleData": "data",
    "DeepParticle": "model",
    "load_run": "training",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LATE[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*globals(), *_LATE]
