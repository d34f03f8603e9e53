"""Deep-particle learning of invariant measures (Wang, Xin and Zhang, J. Comput. Phys. 464, 2022).

A particle system is simulated where that is cheap. A network learns to map uniform noise to its
invariant measure, as a function of the diffusivity κ, and so predicts the measure at other κ.
"""

from .data import ParticleData
from .files import read_particles
from .flows import Flow
from .model import DeepParticle
from .network import ConditionedNetwork
from .settings import Settings
from .simulation import FrontSpeed, Simulation, front_speed, simulate
from .training import load_run, train

__all__ = [
    "ConditionedNetwork",
    "DeepParticle",
    "Flow",
    "FrontSpeed",
    "ParticleData",
    "Settings",
    "Simulation",
    "front_speed",
    "load_run",
    "read_particles",
    "simulate",
    "train",
]
