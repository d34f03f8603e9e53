"""The torus [0, period)^d, on which the flows and periodic particles live."""

import math
from typing import Any

import numpy as np

#: Every flow has this period in each coordinate.
PERIOD = 2 * math.pi


def wrap(points: Any, period: float) -> Any:
    """Wrap points into [0, period). A tiny negative one would round to `period`, so it gets 0."""
    points = points - period * np.floor(points / period)
    return np.where((points >= 0) & (points < period), points, 0)
