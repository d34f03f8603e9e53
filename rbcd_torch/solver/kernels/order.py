"""Arranging and recognising points: the k-d order, groups of equal points, and sketches."""

from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from .jit import kernel, signed, step


@step
def _widest_axis(points: Floats, stretch: Floats, order: Ids, lo: int, hi: int) -> int:
    widest, most, stride = 0, -1.0, 1 + (hi - lo) // 64
    for axis in range(points.shape[1]):
        origin = points[order[lo], axis]
        first = second = count = 0.0
        for at in range(lo, hi, stride):
            offset = points[order[at], axis] - origin
            first, second, count = first + offset, second + offset * offset, count + 1
        spread = (second - first * first / count) * stretch[axis]
        if spread > most:
            widest, most = axis, spread
    return widest


@step
def _partition(keys: Floats, order: Ids, lo: int, hi: int, bound: float) -> int:
    """Move the keys below `bound` to the front, without a branch. Returns where they end."""
    for at in range(lo, hi):
        key, point = keys[at], order[at]
        keys[at], order[at] = keys[lo], order[lo]
        keys[lo], order[lo] = key, point
        lo += key < bound
    return lo


@step
def _select(keys: Floats, order: Ids, lo: int, hi: int, cut: int) -> None:
    """Quickselect: afterwards no key before `cut` exceeds one from `cut` on."""
    while lo < cut < hi:
        a, b, c = keys[lo], keys[(lo + hi) // 2], keys[lo + (hi - lo) * 7 // 8]
        median = max(min(a, b), min(max(a, b), c))
        split = _partition(keys, order, lo, hi, median)
        if split == lo:
            lo = _partition(keys, order, lo, hi, np.nextafter(median, np.inf))
        elif split <= cut:
            lo = split
        else:
            hi = split


@kernel
def split_cells(
    points: Floats, stretch: Floats, order: Ids, keys: Floats, size: int, smallest: int
) -> None:
    """Halve each aligned run of `size` in `order` across its widest axis, down to `smallest`.

    Sizes are powers of two. `stretch` weighs the variance along each axis. `keys` is work space.
    """
    while size > smallest:
        for lo in range(0, len(order) - size // 2, size):
            hi = min(lo + size, len(order))
            axis = _widest_axis(points, stretch, order, lo, hi)
            for at in range(lo, hi):
                keys[at] = points[order[at], axis]
            _select(keys, order, lo, hi, lo + size // 2)
        size //= 2


@kernel
def group_equal(bits: Ids, table: Ids, members: Ids, group: Ids) -> tuple[int, int]:
    """Number the distinct points in order of appearance, given their bits.

    `table` is a hash table, whose size is a power of two above the number of points. It and the
    groups' `members` begin as zeros. Returns the number of groups, and the size of the largest.
    """
    (n, d), size, groups, largest = bits.shape, len(table), 0, 0
    for i in range(n):
        code: Any = 0
        for axis in range(d):
            word = np.uint32((bits[i, axis] ^ bits[i, axis] >> 15) * (2 * axis * axis + 0x9E3779B1))
            code += word ^ word >> 13
        code = (code ^ code >> 29) * 0x2545F4914F6CDD1D
        slot = (code >> 32) & (size - 1)
        while table[slot]:
            other, axis = signed(table[slot]) - 1, 0
            while axis < d and bits[other, axis] == bits[i, axis]:
                axis += 1
            if axis == d:
                group[i] = group[other]
                break
            slot = (slot + 1) & (size - 1)
        else:
            table[slot], group[i] = i + 1, groups
            groups += 1
        members[group[i]] += 1
        largest = max(largest, signed(members[group[i]]))
    return groups, largest


@kernel
def sketch(points: Floats, atoms: Ids, out: Floats) -> None:
    """Fill `out` with the first coordinates of a few scattered points, centred and of norm 1."""
    count, squares = len(out), 1e-300
    for axis in range(out.shape[1]):
        mean = 0.0
        for at in range(count):
            out[at, axis] = points[atoms[at * 2654435761 % len(atoms)], axis]
            mean += out[at, axis] / count
        for at in range(count):
            out[at, axis] -= mean
            squares += out[at, axis] ** 2
    for at in range(count):
        for axis in range(out.shape[1]):
            out[at, axis] /= np.sqrt(squares)
