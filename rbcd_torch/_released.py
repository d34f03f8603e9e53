"""The private names in pickles of format 1, which stored our inner records as they were.

The records load as plain tuples, and the `__setstate__` of the public object that holds them takes
what it needs. Later formats name public classes only, so this table does not grow.
"""

import importlib
import sys
from types import ModuleType
from typing import Any


class _Record:
    def __new__(cls, *fields: Any) -> Any:
        return fields


_RECORDS = {
    "loss.job": {"Settings": _Record},
    "solver.problem": {"Layout": _Record},
    "solver.sides": {"Side": _Record},
    "solver.warm": {"Warm": _Record},
}
# These are still where format 1 looks for them: `loss.modules.W2Loss` and `WassersteinLoss`,
# `loss.slots.Slots`, `solver.options.Options`, `solver.solution.Solution` and `Step`,
# `solver.kernels.tree.Tree`, and the classes of `lp` and `deep_particle`.


def register() -> None:
    for path, names in _RECORDS.items():
        name = f"{__package__}.{path}"
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError:
            module = sys.modules[name] = ModuleType(name)
        vars(module).update(names)
