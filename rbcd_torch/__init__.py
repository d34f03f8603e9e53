"""The exact Wasserstein distance and its transport plan, as a fast PyTorch loss."""

from ._common.public import new_instance as new_instance
from ._migrations import register_old_names
from .loss.functional import transport_cost, w2_distance
from .loss.grid_module import GridWassersteinLoss
from .loss.matchers import linear_sum_assignment, optimal_pairs
from .loss.matrix_module import TransportLoss
from .loss.modules import W2Loss, WassersteinLoss
from .loss.pairwise import pairwise_wasserstein
from .loss.warm_stats import WarmStats
from .methods.barycenter import barycenter
from .methods.coupling.uses import Coupling
from .methods.gromov.entry import GromovWassersteinLoss, gromov_wasserstein
from .paper.lp import LPSolution, solve_lp
from .solver.api import solve, solve_sample
from .solver.problem.rounding import round_plan
from .solver.request import SolverOptions
from .solver.solution import Solution, Step

__version__ = "0.5.0"
__all__ = [
    "Coupling",
    "GridWassersteinLoss",
    "GromovWassersteinLoss",
    "LPSolution",
    "Solution",
    "SolverOptions",
    "Step",
    "TransportLoss",
    "W2Loss",
    "WarmStats",
    "WassersteinLoss",
    "barycenter",
    "gromov_wasserstein",
    "linear_sum_assignment",
    "optimal_pairs",
    "pairwise_wasserstein",
    "round_plan",
    "solve",
    "solve_lp",
    "solve_sample",
    "transport_cost",
    "w2_distance",
]

register_old_names()
