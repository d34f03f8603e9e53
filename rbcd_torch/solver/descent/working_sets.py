"""The paper's random working sets, extended to n != m. An entry's key is `i * m + j`."""

from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ..._common.arrays import Ints
from ..._common.checks import check_memory
from .. import route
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


class _Sampler(NamedTuple):
    """This draws the working sets that do not depend on the iterate."""

    n: int
    m: int
    side: int
    method: str
    band_probability: float

    def draw(self, rng: np.random.Generator) -> Ints:
        if self.method == "rbcd0":
            return random_subset(rng, self.n * self.m, self.side**2)
        if self.method == "rbcd-db" or rng.random() < self.band_probability:
            return band(rng, self.n, self.m, self.side)
        return submatrix(rng, self.n, self.m, self.side)


@lru_cache(64)
def _numbered_draw(sampler: _Sampler, seed: int, number: int) -> Ints:
    """The problems of a batch and of a training have one shape and one seed, and share these."""
    return sampler.draw(np.random.default_rng([seed, number]))


class WorkingSets:
    """This rule is step 1 of the paper's Algorithms 1 to 4. A draw has about `side²` entries."""

    def __init__(self, n: int, m: int, options: Options, iterate: TracksChanges) -> None:
        self._options = options
        self._iterate = iterate
        # Pricing finds the arcs that matter, so beside it a large draw only costs time.
        default_side = 16 if options.pricing else 100
        self._side = int(options.block_size or default_side)
        self._draws = 0
        self._needs_mark = True
        self._blocks = Blocks(options.seed) if options.pricing else None
        self._sampler = _Sampler(n, m, self._side, options.method, options.band_probability)
        self._shares_draws = options.pricing and route.shares_draws(n, m, self._side)
        if options.block_size:
            size = _BYTES_PER_ENTRY * min(self._side**2, n * m)
            check_memory(f"block_size={self._side}", size, "Use a smaller block_size.")

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._options.seed)

    def draw(self) -> Draw:
        self._draws += 1
        keys = self._draw_momentum() if self._options.method == "arbcd" else None
        if keys is None and self._shares_draws and self._options.seed is not None:
            keys = _numbered_draw(self._sampler, self._options.seed, self._draws)
        elif keys is None:
            keys = self._sampler.draw(self._rng)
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
        return changed[random_subset(self._rng, len(changed), self._side**2)]
