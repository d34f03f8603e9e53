"""Where a loss keeps its warm starts."""

from collections.abc import Hashable

from ..solver.starts.warm import Warm

CAPACITY = 64


class Slots:
    """The warm starts of the 64 keys used last, apart for training and for evaluation.

    Each step is one operation on a dict, so threads need no lock.
    """

    def __init__(self) -> None:
        self._shelves: tuple[dict[Hashable, dict[int, Warm]], ...] = ({}, {})

    def get(self, key: Hashable, training: bool) -> dict[int, Warm]:
        """Evaluation may borrow the start that training left, but never replaces it."""
        return self._shelves[training].get(key) or self._shelves[True].get(key, {})

    def put(self, key: Hashable, training: bool, warm: dict[int, Warm]) -> None:
        shelf = self._shelves[training]
        shelf.pop(key, None)
        if warm:
            shelf[key] = warm
        for oldest in list(shelf)[:-CAPACITY]:
            shelf.pop(oldest, None)
