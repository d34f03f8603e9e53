"""Bringing the stored states of losses, solutions and training helpers to the present format.

The classes themselves know only that format. `deep_particle/migrations.py` does this for runs.
"""

import pkgutil
import sys
from collections.abc import Mapping
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import torch

from ._common.public import check_pickle

_State = dict[str, Any]


class _Record:
    """An inner record of format 1 loads as a plain tuple."""

    def __new__(cls, *fields: object) -> Any:
        return fields


_PARTICLE = "rbcd_torch.deep_particle"
#: Old pickles name these private files. Each name there stands for a stub, or for the object with
#: the name that is given. Pickles now hold public names alone, so this table does not grow.
_OLD_NAMES: dict[str, dict[str, object]] = {
    "loss.job": {"Settings": _Record},
    "loss.modules": {name: f"rbcd_torch:{name}" for name in ("W2Loss", "WassersteinLoss")},
    "loss.slots": {"Slots": SimpleNamespace},
    "lp": {"LPSolution": "rbcd_torch:LPSolution"},
    "solver.kernels.tree": {"Tree": _Record},
    "solver.options": {"Options": SimpleNamespace},
    "solver.problem": {"Layout": _Record},
    "solver.sides": {"Side": _Record},
    "solver.solution": {name: f"rbcd_torch:{name}" for name in ("Solution", "Step")},
    "solver.warm": {"Warm": _Record},
    "training.metric": {"_gather_points": None},
    "deep_particle.data": {"ParticleData": f"{_PARTICLE}:ParticleData"},
    "deep_particle.flows": {
        "Flow": f"{_PARTICLE}:Flow",
        "_cellular": f"{_PARTICLE}.simulations.flows:_cellular",
        "_kolmogorov": f"{_PARTICLE}.simulations.flows:_kolmogorov",
    },
    "deep_particle.model": {"DeepParticle": f"{_PARTICLE}:DeepParticle"},
    "deep_particle.network": {
        "ConditionedNetwork": f"{_PARTICLE}:ConditionedNetwork",
        "_ConditionedLinear": torch.nn.ModuleDict,
    },
    "deep_particle.settings": {"Settings": f"{_PARTICLE}:Settings"},
    "deep_particle.simulation": {
        name: f"{_PARTICLE}:{name}" for name in ("FrontSpeed", "Simulation")
    },
}


def register_old_names() -> None:
    for path, names in _OLD_NAMES.items():
        name = f"{__package__}.{path}"
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = partial(_resolve, names)


def _resolve(names: Mapping[str, object], name: str) -> object:
    if name not in names:
        raise AttributeError(name)
    found = names[name]
    return pkgutil.resolve_name(found) if isinstance(found, str) else found


def loss_state(state: _State, defaults: Mapping[str, object]) -> _State:
    """Give a loss module's state. An attribute that a user had set on it was without effect."""
    version = check_pickle(state)
    if version < 3:
        state |= dict(defaults) | _options_of_records(state, version)
    if version < 4 and "debias" in defaults:
        state["debias"] = False
    return state


def _options_of_records(state: _State, version: int) -> _State:
    """Take the options out of the records in which formats 1 and 2 kept them."""
    if version == 1:
        names = ("p", "period", "root", "reduction", "nan_policy")
        options = dict(zip(names, state.pop("_settings"), strict=False))
    else:
        options = dict(state.pop("_recipe"))
    options["power"] = not options.pop("root")
    options["mass"] = None if options.get("mass", 1) == 1 else options["mass"]
    options |= {"warm_start": bool(state.pop("_slots")), "gather": state.pop("_gather")}
    return options | state.pop("_solver_options")


def complete_state_dict(
    state_dict: _State, version: int, prefix: str, parts: Mapping[str, Any]
) -> None:
    """Before version 2, a state dict lacked the learned penalties. They then stay as they are."""
    if version < 2:
        penalties = {name: part for name, part in parts.items() if not name.startswith("metric")}
        for name, value in torch.nn.ParameterDict(penalties).state_dict(keep_vars=True).items():
            state_dict.setdefault(prefix + name, value)


def solution_state(state: _State) -> _State:
    check_pickle(state)
    return {"route": ""} | state | {"_warm": None}


def kept_batches_state(state: _State) -> _State:
    check_pickle(state)
    return {"group": 1} | state


def metric_state(state: _State, no_weight: float) -> _State:
    """Before format 5, a metric had no weights. torchmetrics lists its states in three tables."""
    if check_pickle(state) < 5:
        for weights, points in (("a", "x"), ("b", "y")):
            clouds = state[points]
            state[weights] = [
                cloud.new_full((len(cloud), 1), no_weight).float() for cloud in clouds
            ]
            for table in ("_defaults", "_persistent", "_reductions"):
                state[table][weights] = state[table][points]
    return state
