"""Giving each rank its share of a `DataLoader`.

Lightning does this for a `DataLoader` that it is handed, but not for one inside another.
"""

import copy
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, Sampler

#: A sampler is asked for this many items at a time.
_DRAWN_AT_ONCE = 1024


def count_ranks() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def samplers_of(loader: Any) -> list[Any]:
    """List a loader's samplers: its own, its batch sampler, and the one inside that."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    found = getattr(loader, "sampler", None), batch_sampler, getattr(batch_sampler, "sampler", None)
    return [sampler for sampler in found if sampler is not None]


def needs_sharding(loader: Any) -> bool:
    """Tell whether this is a `DataLoader` that draws indices without regard to ranks."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    return not any(isinstance(sampler, DistributedSampler) for sampler in samplers_of(loader))


def shard_loader(loader: DataLoader[Any]) -> DataLoader[Any]:
    """Copy a loader, so that the copy gives this rank's share. A subclass keeps its behaviour."""
    batches = loader.batch_sampler
    replaced: dict[str, Any]
    if batches is None:
        replaced = {"sampler": RankSampler(loader.sampler)}
    elif type(batches) is BatchSampler:
        sampler = RankSampler(batches.sampler)
        own_batches = BatchSampler(sampler, batches.batch_size, batches.drop_last)
        replaced = {"sampler": sampler, "batch_sampler": own_batches}
    else:  # The user's batch sampler chooses what belongs together, so its batches stay whole.
        replaced = {"batch_sampler": RankSampler(batches)}
    sharded = copy.copy(loader)
    # A DataLoader refuses new samplers as attributes. In `_iterator` it keeps persistent workers,
    # which would go on with the old samplers.
    vars(sharded).update(replaced, _iterator=None)
    return sharded


class RankSampler(Sampler[Any]):
    """All ranks draw the same items from a sampler, and take them in turn.

    The first items are repeated until all ranks have equally many, since DDP needs equally many
    steps on each. `DistributedSampler` does the same, but cannot follow another sampler.
    """

    def __init__(self, source: Any) -> None:
        self._source = source
        self._epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return math.ceil(len(self._source) / count_ranks())

    def __iter__(self) -> Iterator[Any]:
        # Lightning's `seed_everything` sets this variable. torch's own seed may differ by rank.
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) + self._epoch
        items = _draw_seeded(self._source, seed)
        ranks = count_ranks()
        first_turn = turn = list(itertools.islice(items, ranks))
        while turn:
            padded = itertools.chain(turn, itertools.cycle(first_turn))
            yield next(itertools.islice(padded, dist.get_rank(), None))
            turn = list(itertools.islice(items, ranks))


def _draw_seeded(sampler: Any, seed: int) -> Iterator[Any]:
    """Give a sampler's items under this seed, and leave torch's random state as it was.

    They are drawn some at a time, since the sampler may have no end.
    """
    state = torch.Generator().manual_seed(seed).get_state()
    items = None
    while True:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.set_rng_state(state)
            items = iter(_with_seed(sampler, seed)) if items is None else items
            drawn = list(itertools.islice(items, _DRAWN_AT_ONCE))
            state = torch.get_rng_state()
        yield from drawn
        if len(drawn) < _DRAWN_AT_ONCE:
            return


def _with_seed(sampler: Any, seed: int) -> Any:
    """Give a copy with a new generator, if the sampler or the one inside it has its own.

    That one may differ by rank, and would not know the epoch of a resumed run.
    """
    replaced = {}
    if isinstance(generator := getattr(sampler, "generator", None), torch.Generator):
        replaced["generator"] = torch.Generator(generator.device).manual_seed(seed)
    inner = getattr(sampler, "sampler", None)
    if inner is not None and (seeded := _with_seed(inner, seed)) is not inner:
        replaced["sampler"] = seeded
    if not replaced:
        return sampler
    copied = copy.copy(sampler)
    vars(copied).update(replaced)
    return copied
