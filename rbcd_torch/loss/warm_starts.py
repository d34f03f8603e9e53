"""Where a loss keeps its warm starts."""

from collections.abc import Hashable

from .evaluate import Starts

CAPACITY = 64


class WarmStarts:
    """It holds the warm starts of the 64 keys used last, apart for training and for evaluation.

    Each step is one operation on a dict, so threads need no lock.
    """

    def __init__(self) -> None:
        self._stores: tuple[dict[Hashable, Starts], ...] = ({}, {})

    def get(self, key: Hashable, training: bool) -> Starts:
        """Evaluation may borrow the start that training left, but never replaces it."""
        return self._stores[training].get(key) or self._stores[True].get(key, {})

    def put(self, key: Hashable, training: bool, starts: Starts) -> None:
        store = self._stores[training]
        store.pop(key, None)
        if starts:
            store[key] = starts
        for oldest in list(store)[:-CAPACITY]:
            store.pop(oldest, None)
