"""The Lightning data module keeps each batch for some steps, so that its plan can be reused."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from ..._common import checks
from ..._common.arrays import Floats
from ..._common.budget import Budget
from ..._common.devices import convert_tensor, cpu_as_default, supported_dtype
from ..._common.public import public, versioned
from .. import migrations
from ..files.columns import check_cloud, match_columns
from ..scalars import python_scalar
from ..values import Value, as_table, check_keys
from .even_draws import draw_evenly, order_in_space

#: A batch holds the parameter values, the noise and the particles.
ParticleBatch = tuple[Tensor, Tensor, Tensor]

#: Batches that grow begin with this many points for each κ.
_FIRST_BATCH_SIZE = 500
_MAX_EVEN_VALIDATION_SIZE = 4096
#: float32 resolves an axis whose largest coordinate is under this many times its spread.
_FLOAT32_MAX_OFFSET = 1e3
#: Between these magnitudes, squared distances neither underflow nor overflow in float32.
_FLOAT32_MIN_MAGNITUDE = 1e-15
_FLOAT32_MAX_MAGNITUDE = 1e15


class _LazyLoader:
    """This data loader draws each batch only when Lightning asks for it."""

    def __init__(self, length: int, draw: Callable[[int], ParticleBatch]) -> None:
        self._length = length
        self._draw = draw

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[ParticleBatch]:
        return map(self._draw, range(self._length))


def _check_clouds(
    train: Mapping[Value, Any], validation: Mapping[Value, Any]
) -> tuple[dict[Value, Floats], dict[Value, Floats]]:
    """Check the clouds of both sets, and give them one order of columns."""
    train = check_keys("train", train)
    validation = check_keys("validation", validation)
    seen = {k: check_cloud(f"train[{k}]", cloud) for k, cloud in train.items()}
    unseen = {k: check_cloud(f"validation[{k}]", cloud) for k, cloud in validation.items()}
    if not seen or seen.keys() != unseen.keys():
        raise ValueError("train and validation must have the same values, and at least one")
    clouds = [*seen.values(), *unseen.values()]
    dims = {cloud.points.shape[1] for cloud in clouds}
    if len(dims) > 1:
        raise ValueError(f"all particles must have one dimension, not {sorted(dims)}")
    points = match_columns(clouds)
    seen_points = dict(zip(seen, points[: len(seen)], strict=True))
    unseen_points = dict(zip(unseen, points[len(seen) :], strict=True))
    return seen_points, unseen_points


def _order_in_space(clouds: dict[Value, Floats]) -> dict[Value, Floats]:

    jobs = list(clouds.values())
    ordered = Budget(torch.get_num_threads()).map(lambda x, _: x[order_in_space(x)], jobs)
    return dict(zip(clouds, ordered, strict=True))


def sobol_noise(size: int, dim: int, rng: np.random.Generator) -> Floats:
    """Draw the first points of a scrambled Sobol sequence in [-1, 1]^dim."""
    with cpu_as_default():
        sobol = SobolEngine(dim, scramble=True, seed=int(rng.integers(2**31)))
        return 2 * sobol.draw(size, dtype=torch.float64).numpy() - 1


def _float32_blurs(cloud: Floats) -> bool:
    spreads = (cloud - cloud[0]).std(0)
    sizes = np.abs(cloud).max(0)
    largest_allowed = np.minimum(_FLOAT32_MAX_OFFSET * spreads, _FLOAT32_MAX_MAGNITUDE)
    is_resolved = (sizes > _FLOAT32_MIN_MAGNITUDE) & (sizes < largest_allowed)
    return not is_resolved[spreads > 0].all()


@public("rbcd_torch.deep_particle")
class ParticleData(pl.LightningDataModule):
    """This Lightning data module draws batches of noise and particles for a `DeepParticle`.

    A batch depends only on the seed, κ and the step, so a resumed or distributed run sees the same
    data. Under DDP, each rank takes its share of the κ values. Batches have the module's dtype,
    or float64 where float32 would blur the particles or the κ values; a device without float64
    then gets an error. They are made on the module's device, so a kept batch travels once.

    Args:
        train: This maps each value κ to the particles to train on, of shape (n, d). A value is a
            number, or a tuple of p numbers. The columns of DataFrames are put in the order of the
            first one's.
        validation: This maps the same κ values to particles that are not among those of `train`.
        batch_size: A batch has this many points for each κ, or as many as the largest cloud. A
            smaller cloud's particles then repeat.
        hold: A batch is kept for this many steps.
        epoch_steps: Validation runs after this many steps.
        seed: The same seed gives the same batches.
        even: If true, batches have far less sampling noise: all κ share Sobol noise, and one
            particle comes from each of equally heavy cells. Validation then takes at most 4096
            points.
        ramp: Batches grow from 500 points to `batch_size` over this many steps.

    Returns:
        Its data loaders yield the tensors `(kappas, noise, particles)`. For K values of κ, their
        shapes are (K,) or (K, p), (K, n, d) and (K, n, d).

    Raises:
        ValueError: `train` and `validation` have different κ values or none, the values differ in
            length, a cloud is empty or not finite, the clouds differ in dimension or column names,
            or a count is out of range.

    Example:
        >>> import numpy as np
        >>> from rbcd_torch.deep_particle import ParticleData
        >>> cloud = np.random.default_rng(0).normal(size=(100, 2))
        >>> data = ParticleData({0.25: cloud[:80]}, {0.25: cloud[80:]}, batch_size=16)
        >>> kappas, noise, particles = next(iter(data.train_dataloader()))
        >>> kappas, particles.shape
        (tensor([0.2500]), torch.Size([1, 16, 2]))
    """

    def __init__(
        self,
        train: Mapping[Value, Any],
        validation: Mapping[Value, Any],
        *,
        batch_size: int = 2000,
        hold: int = 10,
        epoch_steps: int = 250,
        seed: int = 0,
        even: bool = False,
        ramp: int = 0,
    ) -> None:
        super().__init__()
        # Pickles store these attributes, so their names must stay.
        self._train, self._validation = _check_clouds(train, validation)
        self._batch_size = checks.check_count("batch_size", batch_size, 1)
        self._hold = checks.check_count("hold", hold, 1)
        self._epoch_steps = checks.check_count("epoch_steps", epoch_steps, 1)
        self._seed = python_scalar("seed", seed)
        self._even = python_scalar("even", even)
        self._ramp = checks.check_count("ramp", ramp, 0)
        if self._even:
            self._train = _order_in_space(self._train)
            self._validation = _order_in_space(self._validation)
        # This cache has the present batch's number, and those of its micro-batches drawn so far.
        self._held: tuple[int, dict[int, ParticleBatch]] = (0, {})

    def __getstate__(self) -> dict[str, Any]:
        return versioned(vars(self) | {"_held": (0, {})})  # The batches may be on a device.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migrations.data_state(state), _held=(0, {}))

    @property
    def training_clouds(self) -> dict[Value, Floats]:
        """These are the clouds of `train`."""
        return self._train

    def train_dataloader(self) -> Any:
        self._held = (0, {})
        return _LazyLoader(self._epoch_steps * self._micro_batch_count(), self._training_batch)

    def val_dataloader(self) -> Any:
        size = self._batch_size
        if self._even:
            size = min(size, _MAX_EVEN_VALIDATION_SIZE)
        return _LazyLoader(1, lambda _: self._draw(self._validation, size, batch_number=0))

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        """Keep noise that all κ share as one array, which a plain transfer would repeat K times."""
        kappas, noise, particles = batch
        if noise.stride(0) == 0 and noise.device != device:
            noise = noise[:1].to(device).expand_as(noise)
        return super().transfer_batch_to_device((kappas, noise, particles), device, dataloader_idx)

    def _micro_batch_count(self) -> int:
        """Return the number of batches whose gradients the trainer adds up in one step."""
        return self.trainer.accumulate_grad_batches if self.trainer else 1

    def _training_batch(self, index_in_epoch: int) -> ParticleBatch:
        """Return the batch for the trainer's present step, which changes every `hold` steps."""
        step = self.trainer.global_step if self.trainer else 0
        batch_number = 1 + step // self._hold  # Number 0 is the validation batch.
        if self._held[0] != batch_number:
            self._held = (batch_number, {})
        _, micro_batches = self._held
        micro_batch = index_in_epoch % self._micro_batch_count()
        if micro_batch not in micro_batches:
            size = self._training_size(first_step=(batch_number - 1) * self._hold)
            micro_batches[micro_batch] = self._draw(self._train, size, batch_number, micro_batch)
        return micro_batches[micro_batch]

    def _training_size(self, first_step: int) -> int:
        """Return the size of the batch that begins at a step. Sizes grow geometrically."""
        progress = min(first_step / self._ramp, 1) if self._ramp else 1
        first_size = min(self._batch_size, _FIRST_BATCH_SIZE)
        return round(self._batch_size**progress * first_size ** (1 - progress))

    def _draw(
        self, clouds: dict[Value, Floats], size: int, batch_number: int, micro_batch: int = 0
    ) -> ParticleBatch:
        """Draw noise and particles for this rank's values of κ."""
        size = min(size, max(map(len, clouds.values())))
        kappas = []
        noise = []
        particles = []
        for kappa_index, kappa in self._share_of_this_rank(sorted(clouds)):
            cloud = clouds[kappa]
            dim = cloud.shape[1]
            entropy = [self._seed, kappa_index, batch_number]
            if micro_batch:  # The first micro-batch is the batch of a run that has no others.
                entropy.append(micro_batch)
            rng = np.random.default_rng(entropy)
            kappas.append(kappa)
            if self._even:
                particles.append(draw_evenly(cloud, size, rng))
            else:
                particles.append(rng.choice(cloud, size, replace=size > len(cloud)))
                noise.append(rng.uniform(-1, 1, (size, dim)))
        if self._even:  # All values of κ share one array of noise.
            rng = np.random.default_rng([self._seed, batch_number, micro_batch])
            noise.append(sobol_noise(size, dim, rng))
        target = self._to_tensor(particles)
        return self._to_tensor(kappas), self._to_tensor(noise).expand_as(target), target

    def _share_of_this_rank(self, kappas: list[Value]) -> list[tuple[int, Value]]:
        """Return this DDP rank's values of κ, each with its index among all the values."""
        rank = self.trainer.global_rank if self.trainer else 0
        rank_count = self.trainer.world_size if self.trainer else 1
        if rank_count > len(kappas):
            raise ValueError(f"{rank_count} processes cannot share out {len(kappas)} κ values")
        return list(enumerate(kappas))[rank::rank_count]

    def _to_tensor(self, values: list[Any]) -> Tensor:
        """Stack the values on the module's device, in its dtype or a wider one that they need."""
        module = self.trainer.lightning_module if self.trainer else None
        device = torch.get_default_device() if module is None else module.device
        module_dtype: Any = torch.get_default_dtype() if module is None else module.dtype
        narrowest = torch.float64 if self._needs_float64 else torch.float32
        dtype = supported_dtype(torch.promote_types(module_dtype, narrowest), device)
        if self._needs_float64 and dtype != torch.float64:
            raise ValueError(
                f"{device.type} has no float64, and float32 blurs these particles or their κ "
                "values. Centre and rescale them, or train on another device."
            )
        return convert_tensor(torch.from_numpy(np.array(values)), dtype, device)

    @cached_property
    def _needs_float64(self) -> bool:
        """Tell whether float32 would blur some cloud, or the values of some parameter."""
        parameters = as_table(list(self._train)).T[:, :, None]
        return any(map(_float32_blurs, [*self._train.values(), *parameters]))
