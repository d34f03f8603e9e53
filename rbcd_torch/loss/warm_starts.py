"""Where a loss keeps its warm starts."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

CAPACITY = 64
#: The warm starts of a batch, by problem.
Starts = Mapping[int, Any]


def _hashable(key: Any) -> Hashable:
    """Tensors and arrays do not hash by their values."""
    is_array = key is not None and isinstance(key, Tensor | np.ndarray)
    return tuple(key.flatten().tolist()) if is_array else key


class WarmStarts:
    """It holds the warm starts of the 64 keys used last, apart for training and for evaluation.

    Each step is one operation on a dict, so threads need no lock.
    """

    def __init__(self) -> None:
        self._stores: tuple[dict[Hashable, Starts], ...] = ({}, {})

    def get(self, key: Hashable, training: bool) -> Starts:
        """Evaluation may borrow the start that training left, but never replaces it."""
        key = _hashable(key)
        return self._stores[training].get(key) or self._stores[True].get(key, {})

    def put(self, key: Hashable, training: bool, starts: Starts) -> None:
        store, key = self._stores[training], _hashable(key)
        store.pop(key, None)
        if starts:
            store[key] = starts
            for oldest in list(store)[:-CAPACITY]:
                store.pop(oldest, None)
