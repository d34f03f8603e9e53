"""Bringing a run's stored files and pickled objects to the present format.

The classes themselves know only that format. What each format added:

2. The choice of method. Before it, there was only method 1.
3. Method 3.
4. Tuples as values, and the parameters' names.
5. A period for each axis, corrections after training, and the scores of a held-out value.
"""

import math
import pickle
from typing import Any

import numpy as np
import torch

from .._common.public import check_pickle

_State = dict[str, Any]


def settings_fields(fields: _State) -> _State:
    """A pickle of format 4 left out a period of 2π that was the default."""
    check_pickle(fields)
    return {"method": 1, "period": 2 * math.pi} | fields


def metrics(stored: _State) -> _State:
    """What a format did not measure is None."""
    unknown = dict.fromkeys(("points", "variance", "correlation", "off"))
    distances = [unknown | row for row in stored["distances"]]
    head_starts = [{"settled": None} | row for row in stored["head_starts"]]
    stored = {"names": ["κ"], "held_out": None} | stored
    return stored | {"distances": distances, "head_starts": head_starts}


def checkpoint(stored: _State) -> _State:
    """Change the checkpoint in place, since Lightning goes on with the same object."""
    stored.setdefault("hyper_parameters", {}).setdefault("method", 1)
    return stored


def model_state(state: _State) -> _State:
    if check_pickle(state) < 5:
        state["_modules"]["reweighing"] = None
        state["_buffers"].update(path=None, affine=None)
        state |= {"_factors": np.ones(state["_dim"]), "_counts": None, "_has_own_loss": True}
        state |= {"origin": (0.0,) * state["_dim"], "columns": ()}
    return {"_method": 1, "names": (), "_held": {}, "_has_start": True} | state


def trend_state(state: _State) -> _State:
    if check_pickle(state) < 5:
        marginals = state["_buffers"]["marginals"]
        state["_periodic"] = [state["_periodic"]] * marginals.shape[1]
        state["_buffers"]["is_periodic"] = torch.tensor(state["_periodic"], device=marginals.device)
        state["_non_persistent_buffers_set"].add("is_periodic")
    return {"_has_several_parameters": False} | state


def weighted_state(state: _State) -> _State:
    weighted_buffers(state["_buffers"], "")
    return state | {"_weighs": bool(state["_buffers"]["weighs"])}


def weighted_buffers(buffers: dict[str, torch.Tensor], prefix: str) -> None:
    """Before format 5, all axes shared one table of harmonics."""
    harmonics = buffers.get(prefix + "harmonics")
    if harmonics is not None and harmonics.ndim == 2:
        buffers[prefix + "harmonics"] = harmonics.repeat(len(buffers[prefix + "knots"]), 1, 1)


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
