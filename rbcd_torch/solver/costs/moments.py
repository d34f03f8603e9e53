"""What two clouds' means and spreads tell of the transport between them."""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ints

#: Points this many times as far out as the median one would dominate the spread.
_FAR = 10


class Moments(NamedTuple):
    """Along each axis."""

    mean: Floats
    spread: Floats


def moments(points: Floats, mass: Ints) -> Moments:
    """Of a cloud without its outliers."""
    some = np.sort(points[:: 1 + len(points) // 64], axis=0)
    middle = some[len(some) // 2]
    offsets = points - middle
    squares = np.einsum("ik,ik->i", offsets, offsets)
    share = mass * (squares <= _FAR**2 * np.sort(squares)[len(squares) // 2]) / mass.sum()
    share /= share.sum() + 1e-300
    shift = np.einsum("i,ik->k", share, offsets)
    offsets -= shift
    return Moments(middle + shift, np.sqrt(np.einsum("i,ik,ik->k", share, offsets, offsets)))


def stretch(of: Moments, to: Moments) -> Floats:
    """What turns one spread into the other. It stays moderate where either is about zero."""
    floor = 1e-3 * max(of.spread.max(), to.spread.max()) + 1e-300
    return (to.spread + floor) / (of.spread + floor)


def affine_duals(y: Floats, of_x: Moments, of_y: Moments) -> Floats:
    """The v that is optimal for W2 if y is x, shifted and stretched along the axes."""
    offsets, shift = y - of_y.mean, of_y.mean - of_x.mean
    return np.einsum("jk,jk->j", offsets, 2 * shift + (1 - stretch(of_y, of_x)) * offsets)
