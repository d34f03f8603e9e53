"""Putting the true weights on a plan that was found in whole units of mass.

Nodes are numbered as in `tree.py`. Each part of the plan is walked from its leaves towards its
heaviest point, so rounding errors end where they matter least.
"""

from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats, Ints
from .jit import allocating_kernel, signed, step

#: A point within this share of its weight keeps its flows, and so passes no noise on.
_SETTLED = 2.0**-44
#: A point may miss its weight by this share rather than get another arc.
TOLERATED = 2.0**-34


class Links(NamedTuple):
    """Arc k has the ends 2 k and 2 k + 1. Each node's ends form a linked list."""

    node: Ints
    first: Ints
    following: Ints


@step
def _walk(links: Links, roots: Ints, place: Ints, order: Ints) -> int:
    """Order the nodes breadth first, each part from its first node in `roots`."""
    count = done = 0
    for top in roots:
        if place[top] < 0:
            place[top], order[count], count = count, top, count + 1
        while done < count:
            end, done = links.first[order[done]], done + 1
            while end >= 0:
                other = links.node[end ^ 1]
                if place[other] < 0:
                    place[other], order[count], count = count, other, count + 1
                end = links.following[end]
    return count


@step
def _ship(links: Links, node: int, place: Ints, weight: Floats, mass: Floats, left: Floats) -> None:
    """Share what is left of a node among its arcs towards the top, as far as their ends allow."""
    planned, end = 0.0, links.first[node]
    while end >= 0:
        planned += mass[end >> 1] * (place[links.node[end ^ 1]] < place[node])
        end = links.following[end]
    goal, noise = left[node], _SETTLED * weight[node]
    goal = planned if abs(goal - planned) <= noise else goal * (goal > noise)
    end = links.first[node]
    while end >= 0:
        other = links.node[end ^ 1]
        if place[other] < place[node]:
            given = mass[end >> 1] / planned * goal
            if given > left[other] + TOLERATED * weight[other]:
                given = max(left[other], 0.0)
            mass[end >> 1], left[node], left[other] = given, left[node] - given, left[other] - given
        end = links.following[end]


@step
def _round_up(links: Links, node: int, weight: Floats, mass: Floats, left: Floats) -> None:
    """Give the rest of a node to a neighbour that is too heavy to notice."""
    end = links.first[node]
    while end >= 0 and left[node] > TOLERATED * weight[node]:
        other = links.node[end ^ 1]
        if left[node] <= left[other] + TOLERATED * weight[other]:
            mass[end >> 1] += left[node]
            left[node], left[other] = 0.0, left[other] - left[node]
        end = links.following[end]


@allocating_kernel
def fit_masses(ends: Ints, roots: Ints, weight: Floats, mass: Floats, left: Floats) -> None:
    """Fit the arcs' `mass` to `weight`. `left` starts as `weight`, and keeps what finds no room."""
    links = Links(ends, np.empty(len(weight), np.int64), np.empty(len(ends), np.int64))
    place, order = np.empty(len(weight), np.int64), np.empty(len(weight), np.int64)
    for node in range(len(weight)):
        links.first[node] = place[node] = -1
    for end in range(len(ends)):
        links.following[end], links.first[ends[end]] = links.first[ends[end]], end
    for at in range(_walk(links, roots, place, order) - 1, -1, -1):
        _ship(links, signed(order[at]), place, weight, mass, left)
    for node in range(len(weight)):
        _round_up(links, node, weight, mass, left)
