"""What a solve returns."""

import dataclasses
from typing import Any, NamedTuple

import scipy.sparse

from .._common.arrays import Floats
from .._common.public import public, versioned
from .._migrations import solution_state


@public()
class Step(NamedTuple):
    """A step is the state of a run after `iteration` subproblems. Iteration 0 is the start."""

    iteration: int
    cost: float
    gap: float  #: A true upper bound on `cost` less the optimum.
    time: float  #: Seconds since the run began.
    feasibility: float  #: ‖P1 - a‖ + ‖Pᵀ1 - b‖, or ‖Ax - b‖ for a general LP.
    nonzeros: int


@public()
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A solution is a feasible plan, with duals that bound how far it is from the best one.

    `u[i] + v[j] <= C[i, j]` holds on all pairs, and `value - a @ u - b @ v` is `gap`, both up to
    rounding. With `mass=`, each side's unmoved mass times its largest dual is added to that gap.
    With `unmatched=`, each dual is at most its penalty. With `unbalanced=`, the bound takes
    `ρ (1 - exp(-u / ρ))` in place of u, and likewise for v.
    Pass a solution as `init=` to start a similar problem from it.
    """

    value: float  #: The plan's cost: the sum of `plan * C`, and any penalties.
    plan: scipy.sparse.csr_array
    u: Floats = dataclasses.field(repr=False)
    v: Floats = dataclasses.field(repr=False)
    gap: float  #: A true upper bound on `value` less the optimum.
    converged: bool  #: Whether the duals prove the plan optimal, or within `rtol` if one was given.
    iterations: int
    history: list[Step] = dataclasses.field(repr=False)
    message: str  #: Why the run ended.
    _warm: Any = dataclasses.field(default=None, repr=False)
    route: str = ""  #: The start, pricing and rule that it took. Quote it to report a slow case.

    def __getstate__(self) -> dict[str, Any]:
        """The plan and the duals are enough to rebuild the warm start, in any release."""
        return versioned(vars(self) | {"_warm": None})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(solution_state(state))
