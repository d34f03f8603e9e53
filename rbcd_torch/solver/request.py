"""What a solve is asked for: the solver's options, checked once, and what to bring back."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

import scipy.sparse
from numpy.typing import ArrayLike
from torch import Tensor

from .._common.checks import as_number, check_choice, check_count, check_flag, is_real
from .solution import Solution, Step


class SolverOptions(TypedDict, total=False):
    """The solvers and the losses share these keywords. `solve` documents them."""

    method: Literal["arbcd", "rbcd-sdb", "rbcd-db", "rbcd0"]
    pricing: bool
    backend: Literal["simplex", "highs"]
    block_size: int | None
    band_probability: float
    momentum_interval: int
    init: Solution | ArrayLike | scipy.sparse.sparray | Sequence[Tensor] | None
    rtol: float
    max_iter: int | None
    time_limit: float | None
    seed: int | None
    callback: Callable[[Step], object] | None
    progress: bool
    threads: int | None
    table_memory: float


@dataclasses.dataclass(frozen=True)
class Options:
    """These are the `SolverOptions`, checked, with their defaults."""

    method: str = "arbcd"
    pricing: bool = True
    backend: str = "simplex"
    block_size: int | None = None
    band_probability: float = 0.1
    momentum_interval: int = 10
    init: Any = "auto"
    rtol: float = 0.0
    max_iter: int | None = None
    time_limit: float | None = None
    seed: int | None = 0
    callback: Callable[[Step], object] | None = None
    progress: bool = False
    threads: int | None = None
    table_memory: float = 0.125

    def __post_init__(self) -> None:
        for name in _NAMES:
            if name not in ("init", "callback"):
                object.__setattr__(self, name, as_number(name, getattr(self, name)))
        check_choice("method", self.method, ("arbcd", "rbcd-sdb", "rbcd-db", "rbcd0"))
        check_choice("backend", self.backend, ("simplex", "highs"))
        if isinstance(self.init, str):
            check_choice("init", self.init, ("auto", "product"))
        check_count("momentum_interval", self.momentum_interval, 1)
        for name, least in (("block_size", 1), ("max_iter", 0), ("seed", 0), ("threads", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        for name in ("band_probability", "table_memory"):
            share = getattr(self, name)
            if not (is_real(share) and 0 <= share <= 1):
                raise ValueError(f"{name} must be from 0 to 1, not {share!r}")
        for name, value in (("rtol", self.rtol), ("time_limit", self.time_limit)):
            if value is not None and not (is_real(value) and value >= 0):
                raise ValueError(f"{name} must be a number of at least 0, not {value!r}")
        check_flag("pricing", self.pricing)
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be callable, not {self.callback!r}")

    @property
    def is_plain(self) -> bool:
        """It tells whether only the optimum is asked for, and not a way to it."""
        is_watched = self.callback or self.progress
        names_method = not self.pricing or self.backend != "simplex"
        is_limited = self.max_iter is not None or self.time_limit is not None
        return not (is_watched or names_method or is_limited or self.names_start)

    @property
    def names_start(self) -> bool:
        return not (self.init is None or (isinstance(self.init, str) and self.init == "auto"))

    def for_problem(self, k: int, count: int) -> "Options":
        """Give problem k of a batch its own start, if `init` holds a plan for each of `count`."""
        init = self.init
        listed = isinstance(init, list | tuple) and all(getattr(p, "ndim", 0) == 2 for p in init)
        if not (listed or getattr(init, "ndim", 0) == 3):
            return self
        if len(init) != count:
            raise ValueError(f"init holds {len(init)} plans for {count} problems")
        return dataclasses.replace(self, init=init[k])

    @property
    def iteration_limit(self) -> float:
        """Without pricing a run can stall for good, so it gets the paper's limit."""
        if self.max_iter is not None:
            return self.max_iter
        return float("inf") if self.pricing else 10_000


_NAMES = tuple(field.name for field in dataclasses.fields(Options))
DEFAULTS = Options()


class Request(NamedTuple):
    """A request says how to solve, and what to bring back beside the value."""

    options: Options = DEFAULTS
    plans: bool = True
    duals: bool = False
    #: Whether to leave a warm start for the next solve.
    keeps_starts: bool = False
    history: bool = False
    #: Whether input that is not finite gives NaN, and not an error.
    propagate: bool = False


def read_options(given: Mapping[str, Any]) -> Options:
    for name in given:
        if name not in _NAMES:
            raise TypeError(f"unknown solver option {name!r}; the options are {', '.join(_NAMES)}")
    return Options(**given) if given else DEFAULTS
