"""Bringing a run's stored files and pickled objects to the present format.

The classes themselves know only that format. What each format added:

2. The choice of method. Before it, there was only method 1.
3. Method 3.
4. Tuples as values, and the parameters' names.
5. Settings whose period and predicted values may be None.
"""

import math
import pickle
from typing import Any

import numpy as np

from .._common.public import check_pickle

_State = dict[str, Any]


def settings_fields(fields: _State) -> _State:
    """A pickle of format 4 left out a period of 2π that was the default."""
    check_pickle(fields)
    return {"method": 1, "period": 2 * math.pi} | fields


def metrics(stored: _State) -> _State:
    """Format 1 stored neither the number of points, nor the period in which a start settled."""
    distances = [{"points": None} | row for row in stored["distances"]]
    head_starts = [{"settled": None} | row for row in stored["head_starts"]]
    return {"names": ["κ"]} | stored | {"distances": distances, "head_starts": head_starts}


def checkpoint(stored: _State) -> _State:
    """Change the checkpoint in place, since Lightning goes on with the same object."""
    stored.setdefault("hyper_parameters", {}).setdefault("method", 1)
    return stored


def model_state(state: _State) -> _State:
    check_pickle(state)
    return {"_method": 1, "names": (), "_held": {}, "_has_start": True} | state


def network_state(state: _State) -> _State:
    check_pickle(state)
    return {"_has_several_parameters": False} | state


def data_state(state: _State) -> _State:
    check_pickle(state)
    return {"_even": False, "_ramp": 0} | state


class _StoredDtype:
    """This class stands in for `numpy.dtype` in a checkpoint, and admits plain numbers only."""

    def __init__(self, code: str, *_: object) -> None:
        if code[0] not in "fiub":  # These kinds are floats, signed and unsigned integers, and bool.
            raise pickle.UnpicklingError(f"a NumPy scalar of type {code}")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        byte_order = state[1]
        self.dtype = self.dtype.newbyteorder(byte_order)


def _unpickle_scalar(stored: _StoredDtype, content: bytes) -> float:
    """Stand in for the function that rebuilds a NumPy scalar, and return a Python number."""
    return np.frombuffer(content, stored.dtype).item()


#: A checkpoint of format 1 holds NumPy scalars if the run's settings did. With these as safe
#: globals, torch reads them as Python's numbers.
NUMPY_STAND_INS: list[Any] = [
    (_StoredDtype, "numpy.dtype"),
    (_unpickle_scalar, "numpy._core.multiarray.scalar"),
    (_unpickle_scalar, "numpy.core.multiarray.scalar"),
]
