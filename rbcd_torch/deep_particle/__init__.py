"""This package learns the invariant measures of particle systems by the deep-particle method.

A particle system is simulated where that is cheap. A network learns to map uniform noise to its
invariant measure, as a function of up to four parameters, and so predicts the measure at other
values. κ stands for any value, after the one parameter of the built-in flows, their diffusivity.
The method is that of Wang, Xin and Zhang, J. Comput. Phys. 464, 2022.

- `cli` parses the command line for `__main__`, and `commands` carries it out.
- `run/` takes a run from its settings to its results.
- `networks/` has what learns, `simulations/` the particle system, and `files/` reads and writes.
- `migrations` brings what an earlier release stored to the present format.
- `values` checks the parameters' values and names, `scalars` checks numbers, and `torus` wraps.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .files.particle_files import read_particles
from .networks.conditioned import ConditionedNetwork
from .networks.reweighing import Reweighing as Reweighing  # Pickles find it here.
from .networks.trend import TrendNetwork
from .networks.weighted import WeightedNetwork
from .run.settings import Settings
from .simulations.flows import Flow
from .simulations.simulation import FrontSpeed, Simulation, front_speed, simulate

if TYPE_CHECKING:
    from .networks.data import ParticleData
    from .networks.model import DeepParticle
    from .run.training import load_run, train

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
_MODULE_OF_LAZY_NAME = {
    "ParticleData": "networks.data",
    "DeepParticle": "networks.model",
    "load_run": "run.training",
    "train": "run.training",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF_LAZY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".{_MODULE_OF_LAZY_NAME[name]}", __name__)
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*globals(), *_MODULE_OF_LAZY_NAME]
