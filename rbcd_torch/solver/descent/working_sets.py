"""The paper's random working sets, extended to n != m. An entry's key is `i * m + j`."""

import pickle
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ..._common.arrays import Ints
from ..._common.checks import check_memory
from ..request import Options
from .blocks import Blocks

NO_KEYS = np.empty(0, np.int64)
#: A subproblem takes about this many bytes for each of its entries.
_BYTES_PER_ENTRY = 100


class Draw(NamedTuple):
    keys: Ints
    blocks: Blocks | None = None  # An iterate with many pivots to make sweeps with these first.


def random_subset(rng: np.random.Generator, count: int, size: int) -> Ints:
    """Draw `size` distinct numbers below `count`, or all if there are fewer."""
    subset = rng.choice(count, min(size, count), replace=False, shuffle=False)
    return subset.astype(np.int64, copy=False)


def submatrix(rng: np.random.Generator, n: int, m: int, side: int) -> Ints:
    """Draw the keys of the entries in `side` random rows and `side` random columns."""
    rows = random_subset(rng, n, side)
    cols = random_subset(rng, m, side)
    return (rows[:, None] * m + cols).ravel()


def band(rng: np.random.Generator, n: int, m: int, side: int) -> Ints:
    """Draw the keys of a cyclic band of about `side²` entries, with rows and columns shuffled.

    Each point of the longer side gets at least three consecutive points of the shorter one, from
    where the diagonal crosses it. So every cycle lies in some band, as convergence requires.
    """
    longer = max(n, m)
    shorter = min(n, m)
    width = min(max(3, side * side // longer), shorter)
    diagonal = np.arange(longer, dtype=np.int64) * shorter // longer
    positions = (diagonal[:, None] + np.arange(width, dtype=np.int64)) % shorter
    on_longer = rng.permutation(longer).astype(np.int64, copy=False)[:, None]
    on_shorter = rng.permutation(shorter).astype(np.int64, copy=False)[positions]
    row, col = (on_longer, on_shorter) if n >= m else (on_shorter, on_longer)
    return (row * m + col).ravel()


class TracksChanges(Protocol):
    """Momentum draws need an iterate that can compare its plan with an earlier one."""

    def mark(self) -> None:
        """Remember the current plan."""

    def changed_keys(self) -> Ints:
        """List the entries that differ from the plan at the last `mark`."""


class NoDraws:
    """This rule draws no entries, and so leaves all to blocks and priced arcs."""

    def __init__(self) -> None:
        self._blocks = Blocks(0)

    def draw(self) -> Draw:
        return Draw(NO_KEYS, self._blocks)


class Scattered:
    """This is the rule of RBCD₀, for any LP: `size` of its `count` variables, at random."""

    def __init__(self, count: int, size: int, seed: int | None) -> None:
        self._count = count
        self._size = size
        self._rng = np.random.default_rng(seed)

    def draw(self) -> Draw:
        return Draw(random_subset(self._rng, self._count, self._size))


def _state_of(rng: np.random.Generator) -> bytes:
    return pickle.dumps(rng)


_generator = pickle.loads


def _new_state(seed: int | None) -> bytes:
    return _state_of(np.random.default_rng(seed))


def _draw(
    state: bytes, shape: tuple[int, int, int], method: str, band_probability: float
) -> tuple[Ints, bytes]:
    rng = _generator(state)
    n, m, side = shape
    if method == "rbcd0":
        keys = random_subset(rng, n * m, side**2)
    elif method == "rbcd-db" or rng.random() < band_probability:
        keys = band(rng, n, m, side)
    else:
        keys = submatrix(rng, n, m, side)
    return keys, _state_of(rng)


_seeded_state = lru_cache(8)(_new_state)
_remembered_draw = lru_cache(64)(_draw)
_REMEMBERED = 1 << 14


class WorkingSets:
    """This rule is step 1 of the paper's Algorithms 1 to 4. A draw has about `side²` entries."""

    def __init__(self, n: int, m: int, options: Options, iterate: TracksChanges) -> None:
        self._n = n
        self._m = m
        self._options = options
        self._iterate = iterate
        # Pricing finds the arcs that matter, so beside it a large draw only costs time.
        default_side = 16 if options.pricing else 100
        self._side = int(options.block_size or default_side)
        self._draws = 0
        self._needs_mark = True
        self._blocks = Blocks(options.seed) if options.pricing else None
        self._state = _seeded_state(options.seed) if options.seed is not None else _new_state(None)
        if options.block_size:
            size = _BYTES_PER_ENTRY * min(self._side**2, n * m)
            check_memory(f"block_size={self._side}", size, "Use a smaller block_size.")

    def draw(self) -> Draw:
        self._draws += 1
        options = self._options
        keys = self._draw_momentum() if options.method == "arbcd" else None
        if keys is None:
            is_small = options.pricing and not options.block_size
            draw = _remembered_draw if is_small and self._n + self._m <= _REMEMBERED else _draw
            shape = self._n, self._m, self._side
            keys, self._state = draw(self._state, shape, options.method, options.band_probability)
        return Draw(keys, self._blocks)

    def _draw_momentum(self) -> Ints | None:
        """Draw among the entries that have changed since the last such draw.

        It gives None if no momentum draw is due, or if too few entries have changed to fill one.
        """
        if self._needs_mark:
            self._iterate.mark()
            self._needs_mark = False
        if self._draws % self._options.momentum_interval:
            return None
        changed = self._iterate.changed_keys()
        if len(changed) <= self._side**2:
            return None
        self._needs_mark = True
        rng = _generator(self._state)
        chosen = random_subset(rng, len(changed), self._side**2)
        self._state = _state_of(rng)
        return changed[chosen]
