"""The warm starts that a module keeps, by key."""

from collections.abc import Hashable

import numpy as np
from torch import Tensor

from .evaluate import Starts

#: A module keeps the warm starts of this many keys.
_KEPT_KEYS = 64


class WarmStarts:
    """It holds the warm starts of the keys used last, apart for training and for evaluation.

    Each step is one operation on a dict, so threads need no lock.
    """

    def __init__(self) -> None:
        self._training: dict[Hashable, Starts] = {}
        self._evaluation: dict[Hashable, Starts] = {}

    def get(self, key: Hashable, training: bool) -> Starts:
        """Evaluation may borrow the start that training left, but never replaces it."""
        key = _hashable(key)
        store = self._training if training else self._evaluation
        return store.get(key) or self._training.get(key, {})

    def put(self, key: Hashable, training: bool, starts: Starts) -> None:
        key = _hashable(key)
        store = self._training if training else self._evaluation
        store.pop(key, None)
        if starts:
            store[key] = starts
            for oldest in list(store)[:-_KEPT_KEYS]:
                store.pop(oldest, None)


def _hashable(key: Hashable) -> Hashable:
    """Tensors and arrays do not hash by their values."""
    if key is not None and isinstance(key, Tensor | np.ndarray):
        return tuple(key.flatten().tolist())
    return key
