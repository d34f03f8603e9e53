"""Opening the pickles of earlier formats.

Format 1 stored our inner records as they were, under their private names. They load as plain
tuples, and the `__setstate__` of the public object that holds them takes what it needs. Later
formats name public classes only, so the table of names does not grow.
"""

import importlib
import sys
from types import ModuleType
from typing import Any


class _Record:
    def __new__(cls, *fields: Any) -> Any:
        return fields


class _Slots:
    """A module that kept warm starts held one of these, without its starts. Others held None."""


_RECORDS: dict[str, dict[str, type]] = {
    "loss.job": {"Settings": _Record},
    "loss.slots": {"Slots": _Slots},
    "solver.problem": {"Layout": _Record},
    "solver.sides": {"Side": _Record},
    "solver.warm": {"Warm": _Record},
}
# These are still where format 1 looks for them: `loss.modules.W2Loss` and `WassersteinLoss`,
# `solver.options.Options`, `solver.solution.Solution` and `Step`,
# `solver.kernels.tree.Tree`, and the classes of `lp` and `deep_particle`.


def register() -> None:
    for path, names in _RECORDS.items():
        name = f"{__package__}.{path}"
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError:
            module = sys.modules[name] = ModuleType(name)
        vars(module).update(names)


def module_options(state: dict[str, Any], version: int, defaults: dict[str, Any]) -> dict[str, Any]:
    """Turn the state of a loss module of format 1 or 2 into one whose options are attributes.

    An attribute of the same name that a user had set was without effect, so it gives way.
    """
    if version == 1:
        names = ("p", "period", "root", "reduction", "nan_policy")
        # The record had further fields, which later formats do without.
        options = dict(zip(names, state.pop("_settings"), strict=False))
    else:
        options = dict(state.pop("_recipe"))
    options["power"] = not options.pop("root")
    options["mass"] = None if options.get("mass", 1) == 1 else options["mass"]
    options |= {"warm_start": bool(state.pop("_slots")), "gather": state.pop("_gather")}
    options |= state.pop("_solver_options")
    return state | defaults | options
