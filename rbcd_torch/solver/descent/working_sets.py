"""The paper's random working sets, extended to n != m. An entry's key is `i * m + j`."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..._common.arrays import Ints
from ..._common.checks import check_memory
from ..options import Options
from .blocks import Blocks

NO_KEYS = np.empty(0, np.int64)


class Draw(NamedTuple):
    keys: Ints
    blocks: Blocks | None = None  # To sweep with first, where the iterate has many pivots to make.


def scattered(rng: np.random.Generator, count: int, size: int) -> Ints:
    """Draw `size` of the `count` entries, uniformly at random."""
    return rng.choice(count, min(size, count), replace=False, shuffle=False)


def submatrix(rng: np.random.Generator, n: int, m: int, side: int) -> Ints:
    return (scattered(rng, n, side)[:, None] * m + scattered(rng, m, side)).ravel()


def band(rng: np.random.Generator, n: int, m: int, side: int) -> Ints:
    """Draw a cyclic band of about `side²` entries, with its rows and columns shuffled.

    Each line of the longer side gets at least three consecutive places on the shorter one, from
    where the diagonal crosses it. So every cycle lies in some band, as convergence requires.
    """
    longer, shorter = max(n, m), min(n, m)
    width = min(max(3, side * side // longer), shorter)
    places = (np.arange(longer)[:, None] * shorter // longer + np.arange(width)) % shorter
    along, across = rng.permutation(longer)[:, None], rng.permutation(shorter)[places]
    return (along * m + across if n >= m else across * m + along).ravel()


class Trail(Protocol):
    """Such an iterate remembers where it has been."""

    def mark(self) -> None: ...

    def changed_keys(self) -> Ints:
        """List the entries that have changed since the last mark."""


class NoDraws:
    """This rule draws nothing, and so leaves all to blocks and priced arcs."""

    def __init__(self) -> None:
        self._blocks = Blocks(0)

    def draw(self) -> Draw:
        return Draw(NO_KEYS, self._blocks)


class Scattered:
    """This is the rule of RBCD₀, for any LP."""

    def __init__(self, count: int, size: int, seed: int | None) -> None:
        self._count, self._size, self._rng = count, size, np.random.default_rng(seed)

    def draw(self) -> Draw:
        return Draw(scattered(self._rng, self._count, self._size))


class WorkingSets:
    """This rule is step 1 of the paper's Algorithms 1 to 4."""

    def __init__(self, n: int, m: int, options: Options, trail: Trail) -> None:
        self._n, self._m, self._options, self._trail = n, m, options, trail
        # Pricing finds the arcs that matter, so beside it a large draw only costs time.
        self._side = int(options.block_size or (16 if options.pricing else 100))
        self._draws, self._mark_next = 0, True
        self._blocks = Blocks(options.seed) if options.pricing else None
        if options.block_size:
            size = 100 * min(self._side**2, n * m)
            check_memory(f"block_size={self._side}", size, "Use a smaller block_size.")

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._options.seed)

    def draw(self) -> Draw:
        return Draw(self._keys(), self._blocks)

    def _keys(self) -> Ints:
        n, m, side, options = self._n, self._m, self._side, self._options
        self._draws += 1
        if options.method == "rbcd0":
            return scattered(self._rng, n * m, side * side)
        if options.method == "arbcd" and (keys := self._momentum()) is not None:
            return keys
        if options.method == "rbcd-db" or self._rng.random() < options.band_probability:
            return band(self._rng, n, m, side)
        return submatrix(self._rng, n, m, side)

    def _momentum(self) -> Ints | None:
        if self._mark_next:
            self._trail.mark()
            self._mark_next = False
        if self._draws % self._options.momentum_interval:
            return None
        moved = self._trail.changed_keys()
        if len(moved) <= self._side**2:
            return None
        self._mark_next = True
        return moved[scattered(self._rng, len(moved), self._side**2)]
