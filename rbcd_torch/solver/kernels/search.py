"""Answering a query through the spatial index, for 16 rows at a time.

Each lane is one row. Rows come in k-d order, so they need nearly the same boxes, and one walk
serves them all. A walk for each row would spend most of its time on mispredicted branches.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._common.arrays import Floats
from .distances import add_gaps
from .ground import Ground, cost_of, may_cost_less, refine_sizes
from .index import Index, square_bounds, tangent_bounds
from .jit import kernel, signed, step
from .lanes import (
    LANES,
    below,
    filled,
    first_lane,
    load,
    lowest,
    maximum,
    minimum,
    on_stack,
    store,
    tag_of,
    tagged,
    where_below,
)
from .ranking import Answer, Query

#: So many levels hold more points than a problem may have, and an index has fewer axes than this.
_LEVELS, _AXES = 7, 20
_ROW_SPACE, _KEY_SPACE, _RANK_SPACE = _AXES * LANES, _LEVELS * LANES, LANES * LANES
_BOUND_SPACE = _LEVELS * LANES * LANES
#: This fills a rank that has no column yet. It survives being tagged, as infinity would not.
_EMPTY = 2.0**1000


class _Found(NamedTuple):
    """Each array holds vectors, with a lane for each row.

    The best column is kept exactly. The ranks hold values less a base, tagged with their columns,
    and so only to eight digits. That is enough to choose promising arcs.
    """

    least: Floats
    best: Floats
    base: Floats
    cutoff: Floats  # A value or a bound from here up is of no interest.
    ranks: Floats


@step
def _sizes_to(index: Index, rows: Floats, j: int) -> Any:
    sizes = filled(0.0)
    for axis in range(index.points.shape[1]):
        gaps = load(rows, axis * LANES) - index.points[j >> 4, axis, j & 15]
        sizes = add_gaps(index.ground, sizes, gaps, axis)
    return refine_sizes(index.ground, sizes, rows, 0, index.points[j >> 4, :, j & 15])


@step
def _take(found: _Found, k: int, values: Any, j: int, limit: Any) -> None:
    """Let the rows whose value is below their cutoff take column j."""
    least, cutoff = load(found.least, 0), load(found.cutoff, 0)
    store(found.best, 0, where_below(values, least, float(j), load(found.best, 0)))
    least = minimum(values, least)
    store(found.least, 0, least)
    if k == 1:
        store(found.cutoff, 0, least)
        return
    base = where_below(
        load(found.base, 0),
        _EMPTY,
        load(found.base, 0),
        where_below(values, cutoff, values, _EMPTY),
    )
    key = last = where_below(values, cutoff, tagged(values - base, j), _EMPTY)
    for rank in range(k):
        held = load(found.ranks, rank * LANES)
        last, key = minimum(held, key), maximum(held, key)
        store(found.ranks, rank * LANES, last)
    store(found.base, 0, base)
    store(found.cutoff, 0, maximum(minimum(last + base, limit), least))


@step
def _report(found: _Found, query: Query, first: int, answer: Answer, count: int) -> int:
    for lane in range(min(LANES, len(query.rows) - first)):
        at, best = first + lane, signed(found.best[lane])
        answer.least[at] = found.least[lane]
        if best < 0:
            continue
        answer.row[count], answer.col[count], count, full = (
            query.rows[at],
            best,
            count + 1,
            count + query.k,
        )
        for rank in range(query.k if query.k > 1 else 0):
            key = found.ranks[rank * LANES + lane]
            if key >= _EMPTY or count == full:
                break
            answer.row[count], answer.col[count] = query.rows[at], tag_of(key)
            count += tag_of(key) != best
    return count


@kernel
def search(
    index: Index, ground: Ground | None, x: Floats, v: Floats, query: Query, answer: Answer
) -> int:
    """Answer `query` depth first, taking the most promising box of each group first.

    `ground` is the index's, or None for squares, which so compile and run without the tangents.
    """
    top, count = len(index.level_start) - 2, 0
    rows, bounds, keys = on_stack(_ROW_SPACE), on_stack(_BOUND_SPACE), on_stack(_KEY_SPACE)
    found = _Found(
        on_stack(LANES), on_stack(LANES), on_stack(LANES), on_stack(LANES), on_stack(_RANK_SPACE)
    )
    for first in range(0, len(query.rows), LANES):
        for lane in range(LANES):
            at = min(first + lane, len(query.rows) - 1)
            found.least[lane] = found.cutoff[lane] = query.limit[at]
            found.best[lane], found.base[lane] = -1, _EMPTY
            store(found.ranks, lane * LANES, filled(_EMPTY))
            for axis in range(x.shape[1]):
                rows[axis * LANES + lane] = x[query.rows[at], axis]
        level, group, entering, limit = top, 0, True, load(found.cutoff, 0)
        while level <= top:
            boxes = index.level_start[level] + group
            for lane in range(LANES if entering else 0):
                keys[level * LANES + lane] = np.inf
                if index.floor[boxes * LANES + lane] < np.inf:
                    if ground is None:
                        bound = square_bounds(index, rows, boxes, lane)
                    else:
                        bound = tangent_bounds(index, rows, boxes, lane)
                    store(bounds, (level * LANES + lane) * LANES, bound)
                    is_open = below(bound, load(found.cutoff, 0)) != 0
                    keys[level * LANES + lane] = (
                        min(bound[LANES // 2], _EMPTY) if is_open else np.inf
                    )
            nearest = lowest(load(keys, level * LANES))
            if not nearest < np.inf:
                level, group, entering = level + 1, group >> 4, False
                continue
            lane = first_lane(~below(nearest, load(keys, level * LANES)))
            keys[level * LANES + lane], box, entering = np.inf, group * LANES + lane, False
            if not below(load(bounds, (level * LANES + lane) * LANES), load(found.cutoff, 0)):
                continue
            if level > 0:
                level, group, entering = level - 1, box, True
                continue
            for j in range(box * LANES, (box + 1) * LANES):
                costs = _sizes_to(index, rows, j)
                if ground is not None:
                    if not may_cost_less(ground, costs, load(found.cutoff, 0) + v[j]):
                        continue
                    costs = cost_of(ground, costs)
                if below(costs - v[j], load(found.cutoff, 0)):
                    _take(found, query.k, costs - v[j], j, limit)
        count = _report(found, query, first, answer, count)
    return count
