"""The paper's random working sets, extended to n != m. An entry's key is `i * m + j`."""

from functools import cached_property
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
        if options.block_size:
            size = _BYTES_PER_ENTRY * min(self._side**2, n * m)
            check_memory(f"block_size={self._side}", size, "Use a smaller block_size.")

    # Many starts are optimal already, so these two are made only for the first draw.
    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._options.seed)

    @cached_property
    def _blocks(self) -> Blocks | None:
        return Blocks(self._options.seed) if self._options.pricing else None

    def draw(self) -> Draw:
        self._draws += 1
        return Draw(self._draw_keys(), self._blocks)

    def _draw_keys(self) -> Ints:
        method = self._options.method
        if method == "rbcd0":
            return random_subset(self._rng, self._n * self._m, self._side**2)
        if method == "arbcd":
            keys = self._draw_momentum()
            if keys is not None:
                return keys
        if method == "rbcd-db" or self._rng.random() < self._options.band_probability:
            return band(self._rng, self._n, self._m, self._side)
        return submatrix(self._rng, self._n, self._m, self._side)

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
        return changed[random_subset(self._rng, len(changed), self._side**2)]
