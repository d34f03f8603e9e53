"""A loader whose batches are kept for some steps, so that the loss starts warm."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import torch.distributed as dist

from .._common.checks import check_count, check_flag
from .._common.public import public
from .rank_loader import RankSampler, count_ranks, needs_sharding, samplers_of, shard_loader


@public("rbcd_torch.training")
class KeptBatches:
    """It gives each of a loader's batches several times in a row, with the same noise.

    A loss starts warm only if it meets the last step's points again, moved a little. Pass this to
    Lightning as the `train_dataloader`, or loop over it. Each repeat is the same object, so do not
    change a batch in place.

    Under `torch.distributed`, each rank gets its own share of a `DataLoader`, which is drawn anew
    in each epoch, and its own noise, even if all ranks have one seed. Other iterables, and loaders
    of an `IterableDataset` or with a `DistributedSampler`, are taken to be this rank's already.

    Args:
        loader: A `DataLoader`, or any iterable of batches.
        times: The number of steps for which each batch is kept.
        noise: A function that draws the generator's input for a batch, such as `torch.randn_like`.
            Lightning moves its result to the device, along with the batch.
        shard: Pass False if the `DataLoader` already gives each rank other data, by your own means.

    Returns:
        Iterating gives `batch`, or with `noise` the pair `(noise, batch)`. The length is `times`
        times that of this rank's loader.

    Raises:
        ValueError: `times` is not a positive integer.
        TypeError: `loader` is not iterable, or `noise` is not a function.

    Example:
        >>> from rbcd_torch.training import KeptBatches
        >>> list(KeptBatches(["a", "b"], times=2, noise=str.upper))
        [('A', 'a'), ('A', 'a'), ('B', 'b'), ('B', 'b')]
    """

    #: Lightning expects this attribute of whatever has a `sampler`.
    batch_sampler = None

    def __init__(
        self,
        loader: Iterable[Any],
        times: int = 10,
        noise: Callable[[Any], Any] | None = None,
        *,
        shard: bool = True,
    ) -> None:
        if not (isinstance(loader, Iterable) or hasattr(loader, "__getitem__")):
            raise TypeError(f"loader must be an iterable of batches, not {type(loader).__name__}")
        if noise is not None and not callable(noise):
            raise TypeError(
                "noise must be a function of the batch, such as torch.randn_like, not "
                f"{type(noise).__name__}"
            )
        self.loader: Any = loader
        self.times = check_count("times", times, 1)
        self.noise = noise
        self.shard = check_flag("shard", shard)
        self._next_epoch = 0

    def __len__(self) -> int:
        return self.times * len(self._rank_loader())

    def __iter__(self) -> Iterator[Any]:
        # None of this runs before the first batch is asked for. Lightning relies on that: it makes
        # iterators that it never uses, and on resuming it makes one before it sets the epoch.
        loader = self._rank_loader()
        for sampler in samplers_of(loader):
            if isinstance(sampler, RankSampler):
                sampler.set_epoch(self._next_epoch)
        self._next_epoch += 1
        for batch in loader:
            item = batch if self.noise is None else (_draw_noise(self.noise, batch), batch)
            for _ in range(self.times):
                yield item

    def set_epoch(self, epoch: int) -> None:
        """Give the next pass this number, and tell it to the loader's samplers that take one.

        Lightning calls this. A loop of your own needs it only to resume a run under
        `torch.distributed`, or for a sampler of your own, such as a `DistributedSampler`.
        """
        self._next_epoch = epoch
        for sampler in samplers_of(self.loader):
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(epoch)

    @property
    def sampler(self) -> "KeptBatches":
        """Lightning announces each epoch by calling `sampler.set_epoch`."""
        return self

    @property
    def worker_init_fn(self) -> Any:
        """This is the loader's. Lightning sets it under `seed_everything(workers=True)`."""
        return self.loader.worker_init_fn

    @worker_init_fn.setter
    def worker_init_fn(self, function: Any) -> None:
        for loader in (self.loader, self._rank_loader()):
            loader.worker_init_fn = function

    def _rank_loader(self) -> Any:
        """Choose at each use, since Lightning starts its ranks after the loaders are made."""
        is_shared = self.shard and count_ranks() > 1 and needs_sharding(self.loader)
        return self._sharded_loader if is_shared else self.loader

    @cached_property
    def _sharded_loader(self) -> Any:
        """One copy serves all epochs, so that persistent workers persist."""
        return shard_loader(self.loader)


def _draw_noise(noise: Callable[[Any], Any], batch: Any) -> Any:
    """Draw once for each rank, and keep this rank's draw.

    Ranks with one seed then get different noise, whichever library and generator `noise` uses.
    """
    ranks = count_ranks()
    own_rank = dist.get_rank() if ranks > 1 else 0
    for rank in range(ranks):
        draw = noise(batch)
        if rank == own_rank:
            own_draw = draw
    return own_draw
