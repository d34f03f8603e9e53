"""What the kernels ask of a ground cost. Each step here runs the ground cost's own method.

A *gap* is here the difference between two points along one axis. A kernel folds the gaps, axis by
axis, into one number: the *size* of the move between the points. The cost grows with that size.
Under the Euclidean distance, the size is the squared distance.

Gaps, sizes and costs are vectors (`lanes.py`). `add_axis` and `direction` also take scalars.
"""

from typing import Any, Protocol

from ..._common.arrays import Floats
from .jit import dispatched


class Ground(Protocol):
    """Kernels read these fields of a ground cost. `ground/base.py` explains them."""

    @property
    def p(self) -> float: ...
    @property
    def period(self) -> Floats: ...


@dispatched
def add_axis(ground: Ground, sizes: Any, gaps: Any) -> Any:
    """Fold the gaps along one more axis into the sizes, which begin at zero."""


@dispatched
def join_lanes(ground: Ground, sizes: Any) -> Any:
    """Give the size of one move whose axes were shared out among the lanes."""


@dispatched
def refine_size(ground: Ground, size: float, x: Any, y: Any) -> Any:
    """Measure the move between two points again, if its gaps alone have lost digits."""


@dispatched
def refine_sizes(ground: Ground, sizes: Any, packed: Floats, start: int, point: Any) -> Any:
    """Do the same between a point and 16 others, which are packed axis by axis from `start` on."""


@dispatched
def cost_of(ground: Ground, sizes: Any) -> Any:
    """Give the costs of moves of these sizes."""


@dispatched
def may_cost_less(ground: Ground, sizes: Any, limits: Any) -> Any:
    """Tell cheaply whether some lane's cost may be below its limit. True is always safe."""


@dispatched
def direction(ground: Ground, gaps: Any, sizes: Any) -> Any:
    """Give the part of the cost's slope along an axis that depends on the axis."""


@dispatched
def splits_slope(ground: Ground) -> Any:
    """Tell whether the axes that have a direction share one slope, as tied maxima do."""


@dispatched
def steepness(ground: Ground, sizes: Any, costs: Any) -> Any:
    """Give the factor that turns `direction` into the cost's slope. It is finite at size zero."""


@dispatched
def is_squared(ground: Ground) -> Any:
    """Tell whether the cost is the squared Euclidean distance, which has shortcuts of its own."""
