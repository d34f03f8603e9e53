"""The solver's options, checked once."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict

import scipy.sparse
from numpy.typing import ArrayLike

from .._common.checks import check_choice, check_count, is_real
from .solution import Solution, Step


class SolverOptions(TypedDict, total=False):
    """The keywords that the solvers and the losses share. `solve` documents them."""

    method: Literal["arbcd", "rbcd-sdb", "rbcd-db", "rbcd0"]
    pricing: bool
    backend: Literal["simplex", "highs"]
    block_size: int | None
    band_probability: float
    momentum_interval: int
    init: Solution | ArrayLike | scipy.sparse.sparray | None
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
    """`SolverOptions`, with their defaults."""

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
        check_choice("method", self.method, ("arbcd", "rbcd-sdb", "rbcd-db", "rbcd0"))
        check_choice("backend", self.backend, ("simplex", "highs"))
        if isinstance(self.init, str):
            check_choice("init", self.init, ("auto", "product"))
        check_count("momentum_interval", self.momentum_interval, 1)
        for name, least in (("block_size", 1), ("max_iter", 0), ("seed", 0), ("threads", 1)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)
        for name in ("band_probability", "table_memory"):
            if not (is_real(share := getattr(self, name)) and 0 <= share <= 1):
                raise ValueError(f"{name} must be from 0 to 1, not {share!r}")
        for name, value in (("rtol", self.rtol), ("time_limit", self.time_limit)):
            if value is not None and not (is_real(value) and value >= 0):
                raise ValueError(f"{name} must be a number of at least 0, not {value!r}")
        if self.pricing not in (True, False):
            raise ValueError(f"pricing must be True or False, not {self.pricing!r}")
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be callable, not {self.callback!r}")

    @property
    def is_plain(self) -> bool:
        """Whether only the optimum is asked for, and not a way to it."""
        watched = self.callback or self.progress or not self.pricing or self.backend != "simplex"
        limited = self.max_iter is not None or self.time_limit is not None
        return not (watched or limited) and isinstance(self.init, str) and self.init == "auto"

    @property
    def iteration_limit(self) -> float:
        """Without pricing a run can stall for good, so it gets the paper's limit."""
        if self.max_iter is not None:
            return self.max_iter
        return float("inf") if self.pricing else 10_000


_NAMES = tuple(field.name for field in dataclasses.fields(Options))
DEFAULTS = Options()


def read_options(given: Mapping[str, Any]) -> Options:
    for name in given:
        if name not in _NAMES:
            raise TypeError(f"unknown solver option {name!r}; the options are {', '.join(_NAMES)}")
    return Options(**given) if given else DEFAULTS
