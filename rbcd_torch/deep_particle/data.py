"""The Lightning data module keeps each batch for some steps, so that its plan can be reused."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from scipy.spatial import cKDTree
from torch import Tensor
from torch.quasirandom import SobolEngine

from .._common import checks
from .._common.arrays import Floats
from .._common.budget import Budget
from .._common.public import public
from .columns import as_table, match_columns
from .scalars import plain

_Batch = tuple[Tensor, Tensor, Tensor]
_FIRST_BATCH_SIZE, _MAX_VALIDATION_SIZE = 500, 4096


class _Batches:
    def __init__(self, count: int, draw: Callable[[int], _Batch]) -> None:
        self._count, self._draw = count, draw

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[_Batch]:
        return map(self._draw, range(self._count))


def _read_clouds(
    train: Mapping[float, Any], validation: Mapping[float, Any]
) -> tuple[dict[float, Floats], dict[float, Floats]]:
    """Check the clouds of both sets, and give them one order of columns."""
    seen = {float(k): as_table(f"train[{k}]", cloud) for k, cloud in train.items()}
    unseen = {float(k): as_table(f"validation[{k}]", cloud) for k, cloud in validation.items()}
    if not seen or seen.keys() != unseen.keys():
        raise ValueError("train and validation must have the same κ values, and at least one")
    tables = [*seen.values(), *unseen.values()]
    dims = {table.points.shape[1] for table in tables}
    if len(dims) > 1:
        raise ValueError(f"all particles must have one dimension, not {sorted(dims)}")
    clouds = match_columns(tables)
    return (
        dict(zip(seen, clouds[: len(seen)], strict=True)),
        dict(zip(unseen, clouds[len(seen) :], strict=True)),
    )


def _by_cells(cloud: Any, _: Budget) -> Any:
    return cloud[cKDTree(cloud, leafsize=2).indices]


@public(__package__)
class ParticleData(pl.LightningDataModule):
    """This Lightning data module draws batches of noise and particles for a `DeepParticle`.

    A batch depends only on the seed, κ and the step, so a resumed or distributed run sees the same
    data. Under DDP, each rank takes its share of the κ values. Batches have the module's dtype,
    or float64 where float32 would blur the particles or the κ values.

    Args:
        train: This maps each κ to the particles to train on, of shape (n, d). The columns of
            DataFrames are put in the order of the first one's.
        validation: This maps the same κ values to particles that are not among those of `train`.
        batch_size: A batch has this many points for each κ, or as many as the smallest cloud.
        hold: A batch is kept for this many steps.
        epoch_steps: Validation runs after this many steps.
        seed: The same seed gives the same batches.
        even: If true, batches have far less sampling noise: all κ share Sobol noise, and one
            particle comes from each of equally heavy cells. Validation then takes at most 4096
            points.
        ramp: Batches grow from 500 points to `batch_size` over this many steps.

    Returns:
        Its data loaders yield the tensors `(kappas, noise, particles)`. For K values of κ, their
        shapes are (K,), (K, n, d) and (K, n, d).

    Raises:
        ValueError: `train` and `validation` have different κ values or none, a cloud is empty or
            not finite, the clouds differ in dimension or column names, or a count is out of range.

    Example:
        >>> import numpy as np
        >>> from rbcd_torch.deep_particle import ParticleData
        >>> cloud = np.random.default_rng(0).normal(size=(100, 2))
        >>> data = ParticleData({0.25: cloud[:80]}, {0.25: cloud[80:]}, batch_size=16)
        >>> kappas, noise, particles = next(iter(data.train_dataloader()))
        >>> kappas, particles.shape
        (tensor([0.2500]), torch.Size([1, 16, 2]))
    """

    # Pickles of format 1 lack these attributes, and so get these values.
    _even, _ramp = False, 0

    def __init__(
        self,
        train: Mapping[float, Any],
        validation: Mapping[float, Any],
        *,
        batch_size: int = 2000,
        hold: int = 10,
        epoch_steps: int = 250,
        seed: int = 0,
        even: bool = False,
        ramp: int = 0,
    ) -> None:
        super().__init__()
        self._train, self._validation = _read_clouds(train, validation)
        self._batch_size = checks.check_count("batch_size", batch_size, 1)
        self._hold = checks.check_count("hold", hold, 1)
        self._epoch_steps = checks.check_count("epoch_steps", epoch_steps, 1)
        self._seed, self._even = plain("seed", seed), plain("even", even)
        self._ramp = checks.check_count("ramp", ramp, 0)
        for side in (self._train, self._validation) if even else ():
            ordered = Budget(torch.get_num_threads()).map(_by_cells, list(side.values()))
            side.update(zip(side, ordered, strict=True))
        self._held: tuple[int, dict[int, _Batch]] = (0, {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _held=(0, {}))

    @cached_property
    def _needs_float64(self) -> bool:
        """Tell whether some cloud, or the κ values, lie too far from zero for their spread."""
        clouds = [*self._train.values(), np.array(list(self._train))[:, None]]
        sizes = [(np.abs(cloud).max(), cloud.std(0).max()) for cloud in clouds]
        return any(spread and not 1e-15 < size < min(1e3 * spread, 1e15) for size, spread in sizes)

    def _dtype(self) -> torch.dtype:
        module = self.trainer.lightning_module if self.trainer else None
        dtype: Any = torch.get_default_dtype() if module is None else module.dtype
        return torch.promote_types(dtype, torch.float64 if self._needs_float64 else torch.float32)

    def _draw(
        self, clouds: dict[float, Any], size: int, number: int, micro_batch: int = 0
    ) -> _Batch:
        rank, ranks = (
            (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        )
        if ranks > len(clouds):
            raise ValueError(f"{ranks} processes cannot share out {len(clouds)} κ values")
        size = min(size, *map(len, clouds.values()))
        kappas, noise, particles = [], [], []
        for at, kappa in list(enumerate(sorted(clouds)))[rank::ranks]:
            rng = np.random.default_rng(
                [self._seed, at, number, micro_batch][: 4 if micro_batch else 3]
            )
            kappas.append(kappa)
            if self._even:
                cells = np.arange(size + 1, dtype=np.int64) * len(clouds[kappa]) // size
                particles.append(clouds[kappa][rng.integers(cells[:-1], cells[1:])])
            else:
                particles.append(rng.choice(clouds[kappa], size, replace=False))
                noise.append(rng.uniform(-1, 1, particles[-1].shape))
        if self._even:
            seed = int(np.random.default_rng([self._seed, number, micro_batch]).integers(2**31))
            sobol = SobolEngine(particles[0].shape[1], scramble=True, seed=seed)
            noise.append(2 * sobol.draw(size, dtype=torch.float64).numpy() - 1)
        values, shared, target = (
            torch.from_numpy(np.array(part)).to(self._dtype())
            for part in (kappas, noise, particles)
        )
        return values, shared.expand_as(target), target

    def _micro_batches(self) -> int:
        return self.trainer.accumulate_grad_batches if self.trainer else 1

    def _current(self, index: int) -> _Batch:
        number = 1 + (self.trainer.global_step if self.trainer else 0) // self._hold
        if self._held[0] != number:
            self._held = number, {}
        held, micro_batch = self._held[1], index % self._micro_batches()
        if micro_batch not in held:
            progress = min((number - 1) * self._hold / self._ramp, 1) if self._ramp else 1
            size = round(
                self._batch_size**progress
                * min(self._batch_size, _FIRST_BATCH_SIZE) ** (1 - progress)
            )
            held[micro_batch] = self._draw(self._train, size, number, micro_batch)
        return held[micro_batch]

    def train_dataloader(self) -> Any:
        self._held = 0, {}
        return _Batches(self._epoch_steps * self._micro_batches(), self._current)

    def val_dataloader(self) -> Any:
        size = min(self._batch_size, _MAX_VALIDATION_SIZE) if self._even else self._batch_size
        return _Batches(1, lambda _: self._draw(self._validation, size, 0))
