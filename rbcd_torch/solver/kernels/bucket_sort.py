"""Sorting finite numbers in about linear time, by buckets of equal width."""

from typing import NamedTuple

from ..._common.arrays import Floats, Ids
from .jit import routine, signed, step, unsigned

#: A bucket with more keys than this is split again. Insertion sorts the others.
_FULL_BUCKET = 24
#: There are this many buckets for each key.
BUCKETS_PER_KEY = 2


class Keyed(NamedTuple):
    """Keys, and a number that moves with each."""

    keys: Floats
    ids: Ids


@step
def _distribute(items: Keyed, lo: int, hi: int, spare: Keyed, ends: Ids) -> int:
    """Order the items from `lo` to `hi` by bucket, and give the number of buckets.

    That is 0 if they ascend already. Otherwise `ends` gets the place after each bucket.
    """
    low = high = items.keys[lo]
    ascends = True
    for place in range(unsigned(lo), unsigned(hi)):
        ascends &= items.keys[place] >= high
        low = min(low, items.keys[place])
        high = max(high, items.keys[place])
    if ascends:
        return 0
    buckets = BUCKETS_PER_KEY * (hi - lo)
    for bucket in range(buckets + 1):
        ends[bucket] = 0
    # The least key goes to the first bucket and the greatest to the last, so no bucket gets all.
    # `ends` first counts each bucket, then has its first place, and moves on as that is filled.
    width = high - low
    for place in range(unsigned(lo), unsigned(hi)):
        spare.keys[place] = items.keys[place]
        spare.ids[place] = items.ids[place]
        ends[signed((items.keys[place] - low) / width * (buckets - 1)) + 1] += 1
    first = lo
    for bucket in range(buckets):
        count = ends[bucket + 1]
        ends[bucket] = first
        first += count
    for place in range(unsigned(lo), unsigned(hi)):
        bucket = signed((spare.keys[place] - low) / width * (buckets - 1))
        items.keys[ends[bucket]] = spare.keys[place]
        items.ids[ends[bucket]] = spare.ids[place]
        ends[bucket] += 1
    return buckets


@routine
def bucket_sort(items: Keyed, spare: Keyed, ends: Ids, pending: Ids) -> None:
    """Sort the items by their keys, whose differences must be finite. Equal ones keep their order.

    The rest is work space: `spare` for each item, `ends` for each bucket and one more, and
    `pending` for each item and two more.
    """
    keys, ids = items
    pending[0] = 0
    pending[1] = len(keys)
    top = 2 if len(keys) else 0
    while top:
        top -= 2
        lo = signed(pending[top])
        hi = signed(pending[top + 1])
        buckets = _distribute(items, lo, hi, spare, ends)
        for bucket in range(buckets):
            if ends[bucket] - lo > _FULL_BUCKET:
                pending[top] = lo
                pending[top + 1] = ends[bucket]
                top += 2
            lo = signed(ends[bucket])
    for end in range(1, len(keys)):
        key = keys[end]
        if keys[end - 1] > key:
            number = ids[end]
            place = end
            while place and keys[place - 1] > key:
                keys[place] = keys[place - 1]
                ids[place] = ids[place - 1]
                place -= 1
            keys[place] = key
            ids[place] = number
