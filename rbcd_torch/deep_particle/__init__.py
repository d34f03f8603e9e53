"""This package learns the invariant measures of particle systems by the deep-particle method.

A particle system is simulated where that is cheap. A network learns to map uniform noise to its
invariant measure, as a function of up to four parameters, and so predicts the measure at other
values. κ stands for any value, after the one parameter of the built-in flows, their diffusivity.
The method is that of Wang, Xin and Zhang, J. Comput. Phys. 464, 2022.

The particle system:
- `torus` has the period and the wrap, and `flows` the velocity fields.
- `simulation` runs the particle method, with the steps in `particle_steps`.

The learning:
- `network`, `trend` and `weighted` are the networks of methods 1, 2 and 3. `monomials` chooses the
  terms of a trend in several parameters, and `frames` centres and scales the clouds for it.
- `values` checks the parameters' values and names, and `codes` scales the values for a network.
- `methods` holds all else in which the methods differ.
- `model` is the Lightning module, and `data` draws its batches.

A run, which `training` takes from its `settings` to its results:
- `measures` gets the particles from simulations, and `own_particles` from the user.
- `fitting` drives Lightning's trainer. `processes` starts DDP's ranks, and `signals` ends a run.
- `assessment` measures the network. `figures` and `density_figure` draw the results, and `summary`
  tabulates them.
- `folder` names a run's files, and `resuming` compares new settings with the stored ones.

Files:
- `storage` writes atomically and checks format versions. `checkpoints` does so for Lightning.
- `particle_files` reads and writes clouds. `text` parses tables, with `text_rows` and
  `text_header`. `columns` matches the columns of several clouds by name.

`cli` parses the command line for `__main__`, and `commands` carries it out. `scalars` checks
numbers, and `jobs` runs work on threads.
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
_MODULE_OF_LAZY_NAME = {
    "ParticleData": "data",
    "DeepParticle": "model",
    "load_run": "training",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF_LAZY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f".{_MODULE_OF_LAZY_NAME[name]}", __name__)
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*globals(), *_MODULE_OF_LAZY_NAME]
