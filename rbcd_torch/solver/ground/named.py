"""Making a ground cost from the user's arguments."""

from typing import Any

from ..._common import checks
from .base import GroundCost
from .euclidean import Euclidean


def read_ground(p: Any, period: Any) -> GroundCost:
    return Euclidean(checks.check_power(p), checks.check_period(period))
