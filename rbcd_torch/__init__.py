"""The exact Wasserstein distance and its transport plan, as a fast PyTorch loss."""

from . import _released
from .loss.functional import transport_cost, w2_distance
from .loss.matchers import linear_sum_assignment, optimal_pairs
from .loss.modules import W2Loss, WassersteinLoss
from .loss.pairwise import pairwise_wasserstein
from .lp import LPSolution, solve_lp
from .solver.api import solve, solve_sample
from .solver.options import SolverOptions
from .solver.problem.rounding import round_plan
from .solver.solution import Solution, Step

__version__ = "0.1.0"
__all__ = [
    "LPSolution",
    "Solution",
    "SolverOptions",
    "Step",
    "W2Loss",
    "WassersteinLoss",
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

_released.register()
