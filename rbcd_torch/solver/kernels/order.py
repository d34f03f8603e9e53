"""Arranging and recognising points: the k-d order, groups of equal points, and sketches."""

import math
from typing import Any

import numpy as np

from ..._common.arrays import Floats, Ids
from .jit import allocating_kernel, kernel, routine, signed, step
from .plans import filled
from .tolerances import TINY

#: These multipliers scatter consecutive integers over 32 bits and over 64.
_SCATTER_32 = 0x9E3779B1
_SCATTER_64 = 0x2545F4914F6CDD1D
#: A cloud is straight if its squared distances from a line are within this share of its squared
#: length. That allows each coordinate some hundreds of roundings.
_STRAIGHT = 1e-26


@step
def _widest_axis(points: Floats, stretch: Floats, order: Ids, lo: int, hi: int) -> int:
    """Find the axis of the largest variance times `stretch`, in a sample of `order[lo:hi]`."""
    widest = 0
    largest_spread = -1.0
    stride = 1 + (hi - lo) // 64
    for axis in range(points.shape[1]):
        origin = points[order[lo], axis]
        offset_sum = square_sum = count = 0.0
        for place in range(lo, hi, stride):
            offset = points[order[place], axis] - origin
            offset_sum += offset
            square_sum += offset * offset
            count += 1
        spread = (square_sum - offset_sum * offset_sum / count) * stretch[axis]
        if spread > largest_spread:
            widest = axis
            largest_spread = spread
    return widest


@step
def _partition(keys: Floats, order: Ids, lo: int, hi: int, bound: float, with_equal: bool) -> int:
    """Move the keys below `bound`, or up to it, to the front. Returns where they end."""
    for place in range(lo, hi):
        key = keys[place]
        keys[place], keys[lo] = keys[lo], key
        order[place], order[lo] = order[lo], order[place]
        lo += (key <= bound) if with_equal else (key < bound)
    return lo


@step
def select(keys: Floats, order: Ids, lo: int, hi: int, cut: int) -> None:
    """Quickselect: afterwards no key before `cut` exceeds one from `cut` on."""
    while lo < cut < hi:
        a = keys[lo]
        b = keys[(lo + hi) // 2]
        c = keys[lo + (hi - lo) * 7 // 8]
        median = max(min(a, b), min(max(a, b), c))
        split = _partition(keys, order, lo, hi, median, False)
        if split == lo:  # The median is the least key, so set aside all that equal it.
            lo = _partition(keys, order, lo, hi, median, True)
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
            for place in range(lo, hi):
                keys[place] = points[order[place], axis]
            select(keys, order, lo, hi, lo + size // 2)
        size //= 2


@allocating_kernel
def find_equal(points: Any) -> tuple[Ids, int, int]:
    """Number the distinct points in order of appearance, by a hash table of their bits.

    Returns each point's group, the number of groups, and the size of the largest.
    """
    bits = points.view(np.uint32)
    n, d = bits.shape
    size = 2 << math.frexp(float(n))[1]
    table = filled(size, np.uint32(0))
    members = filled(n, np.uint32(0))
    group = np.empty(n, np.uint32)
    groups = largest = 0
    for i in range(n):
        code: Any = 0
        for axis in range(d):
            mixed = bits[i, axis] ^ bits[i, axis] >> 15
            word = np.uint32(mixed * (2 * axis * axis + _SCATTER_32))
            code += word ^ word >> 13
        code = (code ^ code >> 29) * _SCATTER_64
        slot = (code >> 32) & (size - 1)
        while table[slot]:  # A slot holds a point's number plus one.
            other = signed(table[slot]) - 1
            axis = 0
            while axis < d and bits[other, axis] == bits[i, axis]:
                axis += 1
            if axis == d:
                group[i] = group[other]
                break
            slot = (slot + 1) & (size - 1)
        else:
            table[slot] = i + 1
            group[i] = groups
            groups += 1
        members[group[i]] += 1
        largest = max(largest, signed(members[group[i]]))
    return group, groups, largest


@kernel
def fit_stretch(x: Floats, y: Floats, x_stretch: Floats, y_stretch: Floats) -> None:
    """Write for each axis the other cloud's standard deviation over a cloud's own, from samples."""
    for axis in range(x.shape[1]):
        ratio = (_deviation(y, axis) + 1e-150) / (_deviation(x, axis) + 1e-150)
        x_stretch[axis] = min(max(ratio, 1e-30), 1e30)
        y_stretch[axis] = 1 / x_stretch[axis]


@step
def _deviation(points: Floats, axis: int) -> float:
    mean = squares = count = 0.0
    for i in range(0, len(points), 1 + len(points) // 256):
        count += 1
        offset = points[i, axis] - mean
        mean += offset / count
        squares += offset * (points[i, axis] - mean)
    return math.sqrt(squares / count)


@kernel
def is_straight(points: Floats, direction: Floats) -> bool:
    """Tell whether a cloud lies on a line, and write that line's `direction`.

    It is tried on four scattered points first, since they rule out most clouds.
    """
    d = points.shape[1]
    for stride in (1 + len(points) // 4 | 1, 1):
        farthest = 0
        length = 0.0  # It is squared, as are the other distances.
        for i in range(0, len(points), stride):
            square = 0.0
            for axis in range(d):
                offset = np.float64(points[i, axis]) - points[0, axis]
                square += offset * offset
            farthest = i if square > length else farthest
            length = max(length, square)
        for axis in range(d):
            offset = np.float64(points[farthest, axis]) - points[0, axis]
            direction[axis] = offset / math.sqrt(length) if length else 0.0
        for i in range(0, len(points), stride):
            along = 0.0
            for axis in range(d):
                along += (np.float64(points[i, axis]) - points[0, axis]) * direction[axis]
            for axis in range(d):
                off_line = np.float64(points[i, axis]) - points[0, axis] - along * direction[axis]
                if not off_line * off_line <= _STRAIGHT * length:
                    return False
    return True


@routine
def _sketch(points: Floats, atoms: Ids, out: Floats) -> None:
    """Fill `out` with the first coordinates of a few scattered `atoms`, centred and of norm 1."""
    count = len(out)
    squares = TINY
    for axis in range(out.shape[1]):
        mean = 0.0
        for place in range(count):
            out[place, axis] = points[atoms[place * _SCATTER_32 % len(atoms)], axis]
            mean += out[place, axis] / count
        for place in range(count):
            out[place, axis] -= mean
            squares += out[place, axis] ** 2
    for place in range(count):
        for axis in range(out.shape[1]):
            out[place, axis] /= np.sqrt(squares)


@allocating_kernel
def sketch_of(x: Any, rows: Ids, y: Any, cols: Ids) -> Floats:
    """Sample 16 points of each cloud, centred and scaled: no drift or dilation alters a W2 plan."""
    out = np.empty((2, 16, min(x.shape[1], 64)))
    _sketch(x, rows, out[0])
    _sketch(y, cols, out[1])
    return out


@kernel
def sketch_distance(first: Floats, second: Floats) -> float:
    """Give the squared distance between two sketches."""
    square = 0.0
    for side in range(len(first)):
        for place in range(first.shape[1]):
            for axis in range(first.shape[2]):
                gap = first[side, place, axis] - second[side, place, axis]
                square += gap * gap
    return square
