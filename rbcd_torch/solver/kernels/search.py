"""Answering a query through the spatial index, for 16 rows at a time.

Each lane is one row. Rows come in k-d order, so they need nearly the same boxes, and one walk
serves them all. A walk for each row would spend most of its time on mispredicted branches.
A column's value for a row is `cost - v`. Column j is lane `j & 15` of the leaf `j >> 4`.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats
from .distances import add_gaps
from .ground import Ground, cost_of, may_cost_less, refine_sizes
from .index import MOST_LEVELS, Index, square_bounds, tangent_bounds
from .jit import kernel, signed, step
from .lanes import (
    LANES,
    below,
    broadcast,
    first_lane,
    load,
    lowest,
    maximum,
    minimum,
    on_stack,
    store,
    tag_of,
    where_below,
    with_tag,
)
from .ranking import Answer, Query

#: An index has fewer axes than this.
_AXES = 20
# The lengths of the arrays on the stack. `on_stack` needs them as constants.
_ROW_SPACE = _AXES * LANES
_KEY_SPACE = MOST_LEVELS * LANES
_RANK_SPACE = LANES * LANES
_BOUND_SPACE = MOST_LEVELS * LANES * LANES
#: This fills a rank that has no column yet. With a tag it stays a number, as infinity would not.
_EMPTY = 2.0**1000


class _Candidates(NamedTuple):
    """These are the best columns so far. Each array holds vectors, with a lane for each row.

    The best column is kept exactly. The ranks hold values less a base, tagged with their columns,
    and so only to eight digits. That is enough to choose promising arcs.
    """

    least: Floats  # The least value.
    best: Floats  # Its column, or -1.
    base: Floats  # The first value that was below the row's cutoff.
    cutoff: Floats  # A value or a bound from here up is of no interest.
    ranks: Floats


@step
def _sizes_to_column(index: Index, rows: Floats, j: int) -> Any:
    """Give the sizes of the moves from 16 rows, which are packed axis by axis, to column j."""
    sizes = broadcast(0.0)
    for axis in range(index.points.shape[1]):
        gaps = load(rows, axis * LANES) - index.points[j >> 4, axis, j & 15]
        sizes = add_gaps(index.ground, sizes, gaps, axis)
    return refine_sizes(index.ground, sizes, rows, 0, index.points[j >> 4, :, j & 15])


@step
def _add_candidate(found: _Candidates, k: int, values: Any, j: int, limit: Any) -> None:
    """Rank column j among the `k` best of each row whose value is below its cutoff."""
    least = load(found.least, 0)
    cutoff = load(found.cutoff, 0)
    store(found.best, 0, where_below(values, least, float(j), load(found.best, 0)))
    least = minimum(values, least)
    store(found.least, 0, least)
    if k == 1:
        store(found.cutoff, 0, least)
        return
    # A row's base is set once, by its first value below the cutoff.
    old_base = load(found.base, 0)
    first_base = where_below(values, cutoff, values, _EMPTY)
    base = where_below(old_base, _EMPTY, old_base, first_base)
    key = last = where_below(values, cutoff, with_tag(values - base, j), _EMPTY)
    for rank in range(k):  # Each rank keeps the lesser key, and passes the greater one on.
        held = load(found.ranks, rank * LANES)
        last = minimum(held, key)
        key = maximum(held, key)
        store(found.ranks, rank * LANES, last)
    store(found.base, 0, base)
    store(found.cutoff, 0, maximum(minimum(last + base, limit), least))


@step
def _report_lanes(found: _Candidates, query: Query, first: int, answer: Answer, count: int) -> int:
    """Append the arcs of the query's 16 rows from `first` on, and give the new `count` of arcs."""
    for lane in range(min(LANES, len(query.rows) - first)):
        place = first + lane
        best = signed(found.best[lane])
        answer.least[place] = found.least[lane]
        if best < 0:
            continue
        row_end = count + query.k
        answer.row[count] = query.rows[place]
        answer.col[count] = best
        count += 1
        if query.k == 1:
            continue
        for rank in range(query.k):
            key = found.ranks[rank * LANES + lane]
            if key >= _EMPTY or count == row_end:
                break
            answer.row[count] = query.rows[place]
            answer.col[count] = tag_of(key)
            count += tag_of(key) != best
    return count


@kernel
def search(index: Index, ground: Ground | None, x: Floats, query: Query, answer: Answer) -> int:
    """Answer `query` depth first, taking the most promising box of each group first.

    `ground` is the index's, or None for squares, which so compile and run without the tangents.
    Returns the number of arcs.
    """
    v = index.v
    top = len(index.level_start) - 2
    rows = on_stack(_ROW_SPACE)
    # The walk is in one group of 16 boxes on each level. Each box has a bound for each row, and a
    # key that orders the visits: the middle row's bound, or inf if the box needs no more visit.
    bounds = on_stack(_BOUND_SPACE)
    keys = on_stack(_KEY_SPACE)
    found = _Candidates(
        on_stack(LANES), on_stack(LANES), on_stack(LANES), on_stack(LANES), on_stack(_RANK_SPACE)
    )
    count = 0
    for first in range(0, len(query.rows), LANES):
        for lane in range(LANES):
            place = min(first + lane, len(query.rows) - 1)  # The last row fills spare lanes.
            found.least[lane] = found.cutoff[lane] = query.limit[place]
            found.best[lane] = -1
            found.base[lane] = _EMPTY
            store(found.ranks, lane * LANES, broadcast(_EMPTY))
            for axis in range(x.shape[1]):
                rows[axis * LANES + lane] = x[query.rows[place], axis]
        limit = load(found.cutoff, 0)
        level = top
        group = 0  # It counts from the first group of its level.
        is_new_group = True
        while level <= top:
            if is_new_group:
                stored_group = index.level_start[level] + group
                for lane in range(LANES):
                    slot = level * LANES + lane
                    keys[slot] = np.inf
                    if index.floor[stored_group * LANES + lane] < np.inf:
                        if ground is None:
                            bound = square_bounds(index, rows, stored_group, lane)
                        else:
                            bound = tangent_bounds(index, rows, stored_group, lane)
                        store(bounds, slot * LANES, bound)
                        is_open = below(bound, load(found.cutoff, 0)) != 0
                        keys[slot] = min(bound[LANES // 2], _EMPTY) if is_open else np.inf
            is_new_group = False

            # Take the group's next box, or go up a level if there is none.
            least_key = lowest(load(keys, level * LANES))
            if not least_key < np.inf:
                level += 1
                group >>= 4
                continue
            has_least_key = ~below(least_key, load(keys, level * LANES))
            lane = first_lane(has_least_key)
            slot = level * LANES + lane
            box = group * LANES + lane
            keys[slot] = np.inf
            if not below(load(bounds, slot * LANES), load(found.cutoff, 0)):
                continue  # The cutoffs have fallen since the box was bounded.

            # Go down into it, or price its columns if it is a leaf.
            if level > 0:
                level -= 1
                group = box
                is_new_group = True
                continue
            for j in range(box * LANES, (box + 1) * LANES):
                sizes = _sizes_to_column(index, rows, j)
                if ground is None:
                    costs = sizes
                elif may_cost_less(ground, sizes, load(found.cutoff, 0) + v[j]):
                    costs = cost_of(ground, sizes)
                else:
                    continue
                values = costs - v[j]
                if below(values, load(found.cutoff, 0)):
                    _add_candidate(found, query.k, values, j, limit)
        count = _report_lanes(found, query, first, answer, count)
    return count
