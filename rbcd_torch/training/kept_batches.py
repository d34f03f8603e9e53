"""A loader whose batches are kept for some steps, so that the loss starts warm."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler

from .._common.checks import check_count, check_flag
from .._common.public import public, versioned
from .._migrations import kept_batches_state
from .rank_loader import RankSampler, count_ranks, needs_sharding, samplers_of, shard_loader


class _EpochRelay(DistributedSampler[int]):
    """Lightning and Fabric tell this the epoch. Its class tells them that the data is sharded."""

    def __init__(self, kept: "KeptBatches") -> None:
        self._kept = kept

    def set_epoch(self, epoch: int) -> None:
        self._kept.set_epoch(epoch)


@public("rbcd_torch.training")
class KeptBatches(DataLoader[Any]):
    """It gives each of a loader's batches several times in a row, with the same noise.

    A loss starts warm only if it meets the last step's points again, moved a little. Pass this to
    Lightning as the `train_dataloader`, to Fabric's `setup_dataloaders`, or loop over it. Each
    repeat is the same object, so do not change a batch in place. If the loader has `state_dict` and
    `load_state_dict`, so has this, and it resumes at the very step.

    Under `torch.distributed`, each rank gets its own share of a `DataLoader`, which is drawn anew
    in each epoch, and its own noise, even if all ranks have one seed. Other iterables, and loaders
    of an `IterableDataset` or with a `DistributedSampler`, are taken to be this rank's already.

    Args:
        loader: A `DataLoader`, or any iterable of batches.
        times: The number of steps for which each batch is kept.
        noise: A function that draws the generator's input for a batch, such as `torch.randn_like`.
            Lightning moves its result to the device, along with the batch.
        shard: Pass False if the `DataLoader` already gives each rank other data, by your own means.
        group: Repeat groups of this many batches, for gradient accumulation. With `times=2` and
            `group=2`, the order is 0 1 0 1 2 3 2 3.

    Returns:
        Iterating gives `batch`, or with `noise` the pair `(noise, batch)`. The length is `times`
        times that of this rank's loader.

    Raises:
        ValueError: `times` or `group` is not a positive integer.
        TypeError: `loader` is not iterable, or `noise` is not a function.

    Example:
        >>> from rbcd_torch.training import KeptBatches
        >>> list(KeptBatches(["a", "b"], times=2, noise=str.upper))
        [('A', 'a'), ('A', 'a'), ('B', 'b'), ('B', 'b')]
    """

    # Fabric takes only a `DataLoader`, and Lightning reads these of one. The workers are those of
    # the inner loader, so these are values about which Lightning gives no advice.
    batch_sampler = None
    multiprocessing_context = None
    num_workers = 2
    persistent_workers = True
    pin_memory = False

    def __init__(
        self,
        loader: Iterable[Any],
        times: int = 10,
        noise: Callable[[Any], Any] | None = None,
        *,
        shard: bool = True,
        group: int = 1,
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
        self.group = check_count("group", group, 1)
        self.sampler = _EpochRelay(self)
        self._next_epoch = 0
        self._is_in_pass = False
        #: The steps that have been given of the present group, and the loader's state before it.
        self._steps_given = 0
        self._state_before_group: Any = None
        #: The next pass leaves out this many steps, which a resumed run has had.
        self._steps_to_skip = 0
        if hasattr(loader, "state_dict") and hasattr(loader, "load_state_dict"):
            # Lightning stores the state of whatever has these names.
            self.state_dict = self._state_dict
            self.load_state_dict = self._load_state_dict

    def __len__(self) -> int:
        return self.times * len(self._rank_loader())

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        # None of this runs before the first batch is asked for. Lightning relies on that: it makes
        # iterators that it never uses, and on resuming it makes one before it sets the epoch.
        loader = self._rank_loader()
        for sampler in samplers_of(loader):
            if isinstance(sampler, RankSampler):
                sampler.set_epoch(self._next_epoch)
        self._next_epoch += 1
        self._is_in_pass = True
        skipped, self._steps_to_skip = self._steps_to_skip, 0
        batches = iter(loader)
        while items := self._next_group(batches):
            steps = self.times * len(items)
            for step in range(skipped, steps):
                self._steps_given = (step + 1) % steps
                yield items[step % len(items)]
            skipped = 0
        self._is_in_pass = False

    def _next_group(self, batches: Iterator[Any]) -> list[Any]:
        if hasattr(self, "state_dict"):
            self._state_before_group = copy.deepcopy(self._rank_loader().state_dict())
        group = itertools.islice(batches, self.group)
        if self.noise is None:
            return list(group)
        return [(_draw_noise(self.noise, batch), batch) for batch in group]

    def _state_dict(self) -> dict[str, Any]:
        """Within a group, a resumed run loads that group again and skips the steps it has had."""
        loader = self._state_before_group if self._steps_given else self._rank_loader().state_dict()
        epoch = self._next_epoch - 1 if self._is_in_pass else self._next_epoch
        return {"loader": loader, "steps": self._steps_given, "epoch": epoch}

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        self._rank_loader().load_state_dict(state["loader"])
        self._state_before_group = state["loader"]
        self._steps_to_skip = self._steps_given = state["steps"]
        self._is_in_pass = False
        self.set_epoch(state["epoch"])

    def __getstate__(self) -> dict[str, Any]:
        names = "loader", "times", "noise", "shard", "group", "_next_epoch"
        return versioned({name: getattr(self, name) for name in names})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = kept_batches_state(state)
        options = {"shard": state["shard"], "group": state["group"]}
        KeptBatches.__init__(self, state["loader"], state["times"], state["noise"], **options)
        self._next_epoch = state["_next_epoch"]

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
