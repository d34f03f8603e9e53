"""The Lightning module trains a network on the mean W2² over the trained values."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from ... import W2Loss
from ..._common import checks
from ..._common.devices import convert_tensor, widest_dtype
from ..._common.public import public, versioned
from .. import migrations
from ..files.columns import NamedCloud, column_names, match_columns
from ..files.storage import FORMAT_VERSION, check_version
from ..scalars import python_scalar
from ..torus import wrap
from ..values import (
    Value,
    check_keys,
    check_name_count,
    check_names,
    check_new_value,
    check_value,
    check_values,
    count_parameters,
)
from .codes import encode, encode_numbers, warn_if_far
from .data import ParticleBatch, ParticleData
from .methods import (
    METHODS,
    PAIRS_PER_STEP,
    Method,
    NetworkOutput,
    check_method,
    check_trainable,
    points_per_value,
)

#: `sample` passes this many points through the network at a time, which bounds its memory.
_SAMPLE_CHUNK = 16384
#: `sample` holds about four float64 copies of its result.
_SAMPLE_BYTES_PER_COORDINATE = 32
_DEFAULT_REFRESH = 80


class _HeldPlan(NamedTuple):
    """A batch's transport plan, which serves for the steps after the one that solved it."""

    solved_at_step: int
    # The first noise point and the first particle for each κ identify the batch.
    first_noise: Tensor
    first_target: Tensor
    partners: Tensor  # The place to which the plan sends each generated point, as (K, n, d).

    def belongs_to(self, noise: Tensor, target: Tensor) -> bool:
        return (
            noise[:, 0].equal(self.first_noise)
            and target[:, 0].equal(self.first_target)
            and noise.shape == self.partners.shape
        )

    def choose_pairs(self, step: int, count: int) -> slice:
        """Choose `count` pairs for a step, so that successive steps cycle through the batch."""
        n = self.partners.shape[1]
        chunk = (step - self.solved_at_step) % math.ceil(n / count)
        # The last chunk overlaps the one before it, so that it has `count` pairs too.
        first = min(chunk * count, max(n - count, 0))
        return slice(first, first + count)


@public("rbcd_torch.deep_particle")
class DeepParticle(pl.LightningModule):
    """This Lightning module learns a measure at each parameter value, and the trend between them.

    Train it on a `ParticleData` with a `pytorch_lightning.Trainer`, and then call `sample`.

    Args:
        kappas: The network is trained at these values: numbers, or tuples of two to four numbers
            for a system with several parameters. If a parameter is positive in all of them, the
            network sees its logarithm. Unless it spans a factor of 30 or more, method 3 takes its
            fourth root instead.
        low, high: These are the corners of a box around the particles.
        period: If given, the particles live on a torus of this size, and samples stay inside it.
        torus_loss: If true, training uses W2 on that torus, rather than in the flat box.
        width: Each hidden layer has this many units.
        depth: The network has this many residual blocks.
        steps: Adam's step size falls to zero along a cosine over this many steps.
        learning_rate: This is Adam's first step size. Method 3 triples it for a network of up to
            the default size.
        warm_start: If true, each solve of the default loss starts from the last one's plan.
        loss: This function replaces `W2Loss(squared=True, reduction="sum")`, on batches of shape
            (K, n, d).
        method: Method 3, the most accurate, trains a `WeightedNetwork`, best on
            `ParticleData(even=True)`. Method 1 is the published one. It trains a
            `ConditionedNetwork` of one parameter, with a new plan at every step.
        refresh: Method 3 keeps a plan for this many steps, each of which takes some hundreds of its
            pairs. It reads the plan off the gradient of W2², so the default is 80 with the default
            `loss`, and 1 with any other.
        names: Warnings call the parameters by these names, one for each.

    Returns:
        A call `model(noise, kappas)` takes noise in [-1, 1] of shape (K, n, d), and K values of
        shape (K,), or (K, p) for p > 1 parameters. It returns points of the noise's shape.

    Raises:
        ValueError: `torus_loss` is set without a `period`, `method` is unknown or does not take
            tuples, the values or `names` differ in length, or `width`, `depth` or `refresh` is out
            of range.

    Example:
        >>> import numpy as np
        >>> import pytorch_lightning as pl
        >>> from rbcd_torch.deep_particle import DeepParticle, ParticleData
        >>> rng = np.random.default_rng(0)
        >>> seen, unseen = ({k: rng.normal(k, 0.1, (200, 1)) for k in (1, 2, 3)} for _ in range(2))
        >>> model = DeepParticle([1, 2, 3], low=[0], high=[4], width=8, steps=5)
        >>> trainer = pl.Trainer(accelerator="cpu", max_steps=5, barebones=True)
        >>> trainer.fit(model, ParticleData(seen, unseen, batch_size=64, even=True))
        >>> print(model.sample(1.5, 1000, seed=0).mean().round(1))
        1.5
    """

    def __init__(
        self,
        kappas: Sequence[Value],
        low: Sequence[float],
        high: Sequence[float],
        *,
        period: float | None = None,
        torus_loss: bool = False,
        width: int = 64,
        depth: int = 3,
        steps: int = 1500,
        learning_rate: float = 5e-3,
        warm_start: bool = True,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        method: int = 3,
        refresh: int | None = None,
        names: Sequence[str] = (),
    ) -> None:
        super().__init__()
        # `save_hyperparameters` stores the arguments' present values. They become Python's own
        # types first, since only those load with weights_only=True.
        period = python_scalar("period", period)
        torus_loss = python_scalar("torus_loss", torus_loss)
        width = python_scalar("width", width)
        depth = python_scalar("depth", depth)
        steps = python_scalar("steps", steps)
        learning_rate = python_scalar("learning_rate", learning_rate)
        warm_start = python_scalar("warm_start", warm_start)
        method = python_scalar("method", method)
        if refresh is None:
            refresh = _DEFAULT_REFRESH if loss is None else 1
        refresh = checks.check_count("refresh", refresh, 1)
        if torus_loss and period is None:
            raise ValueError("torus_loss needs a period")
        self.kappas = list(check_values("kappas", kappas))
        if not self.kappas:
            raise ValueError("kappas must have at least one value")
        check_method(method, count_parameters(self.kappas[0]))
        self.names = check_names(names)
        check_name_count(self.names, self.kappas[0])
        low = [float(value) for value in low]
        high = [float(value) for value in high]
        self.period = None if period is None else float(period)
        self.save_hyperparameters(ignore=["loss"], logger=False)
        self.hparams.update(kappas=self.kappas, low=low, high=high, period=self.period)
        self.hparams.update(names=self.names)

        # Pickles store these attributes, so their names must stay.
        self._dim = len(low)
        self._torus_loss = torus_loss
        self._held: dict[int, _HeldPlan] = {}  # Each micro-batch of a step has its own plan.
        self._make_network(method)
        loss_period = self.period if torus_loss else None
        self._loss: Callable[..., Tensor] = loss or W2Loss(
            squared=True, reduction="sum", period=loss_period, warm_start=warm_start
        )
        # Validation uses this loss.
        self._judge = W2Loss(reduction="sum", period=self.period, warm_start=False)

    def _make_network(self, method: int) -> None:
        hparams = self.hparams
        hparams["method"] = self._method = method
        loss_period = self.period if self._torus_loss else None
        self._box = self._training_method.box(hparams["low"], hparams["high"], loss_period)
        codes = encode_numbers(self._training_method, self.kappas, self.kappas).tolist()
        self.network = self._training_method.make_network(
            self._dim, codes, bool(self._torus_loss), hparams["width"], hparams["depth"]
        )
        self._has_start = False

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__() | {"_held": {}})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.model_state(state))

    @property
    def _training_method(self) -> Method[Any]:
        """Look the method up by its number, so that a pickle holds only that number."""
        return METHODS[self._method]

    def forward(self, noise: Tensor, kappas: Tensor) -> Tensor:
        """Map noise in [-1, 1] of shape (K, n, d) to points of that shape, for K values.

        The points have the module's dtype, or the noise's if that is wider.
        """
        return self._generate(noise, kappas).points

    def _generate(self, noise: Tensor, kappas: Tensor) -> NetworkOutput:
        network_dtype = self.network.first.weight.dtype
        dtype = torch.promote_types(noise.dtype, network_dtype)
        centre, half_width = (
            torch.as_tensor(vector, dtype=dtype, device="cpu").to(noise.device)
            for vector in self._box
        )
        codes = encode(self._training_method, self.kappas, kappas).to(network_dtype)
        return self._training_method.generate(self.network, noise, codes, centre, half_width)

    @torch.no_grad()
    def start_near(self, particles: Mapping[Value, Any]) -> None:
        """Before training, fit the map's shift and stretch to the mean and spread of each cloud.

        A cloud much smaller than the box would otherwise be reached by folding the map. With
        method 3 the noise takes the clouds' marginals too, and training on a `ParticleData` calls
        this if you have not.

        Args:
            particles: This maps each value to its cloud, of shape (n, d). The columns of DataFrames
                are put in the order of the first one's.
        """
        particles = check_keys("particles", particles)
        for kappa in particles:
            check_new_value("particles", kappa, self.kappas)
        clouds = [
            NamedCloud(f"particles[{kappa}]", checks.as_array(cloud), column_names(cloud))
            for kappa, cloud in particles.items()
        ]
        centre, half_width = self._box
        in_unit_box = [(points - centre) / half_width for points in match_columns(clouds)]
        codes = encode_numbers(self._training_method, self.kappas, list(particles))
        self._training_method.start_near(self.network, in_unit_box, codes, self._torus_loss)
        self._has_start = True

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        is_new = stage == "fit" and not (self._has_start or self.network.last.weight.any())
        if is_new and self._training_method.needs_start and isinstance(data, ParticleData):
            self.start_near(data.training_clouds)

    def on_train_start(self) -> None:
        self._held = {}

    def training_step(self, batch: ParticleBatch) -> Tensor:
        kappas, noise, target = batch
        step = self.global_step
        micro_batch = self.trainer.fit_loop.batch_idx % self.trainer.accumulate_grad_batches
        plan = self._reusable_plan(micro_batch, noise, target)
        if plan is None:
            points, objective = self._generate(noise, kappas)
            total = self._solve(points, target, micro_batch)
            if self._training_method.reuses_plans and self.hparams["refresh"] > 1:
                partners = _partners_from_gradient(total, points)
                self._held[micro_batch] = _HeldPlan(step, noise[:, 0], target[:, 0], partners)
        else:
            pair_count = points_per_value(PAIRS_PER_STEP, self.kappas)
            pairs = plan.choose_pairs(step, pair_count)
            points, objective = self._generate(noise[:, pairs], kappas)
            total = (points - plan.partners[:, pairs]).square().sum() / points.shape[1]
        loss = total / len(kappas)
        # DDP takes the plain mean over the ranks, whose shares of the κ values may be unequal.
        rank_factor = len(kappas) * self.trainer.world_size / len(self.kappas)
        self.log("loss", loss * rank_factor, prog_bar=True, sync_dist=True, batch_size=1)
        return objective(loss, step / self.hparams["steps"]) * rank_factor

    def _reusable_plan(self, micro_batch: int, noise: Tensor, target: Tensor) -> _HeldPlan | None:
        """Return the held plan, if it is this batch's and is under `refresh` steps old."""
        plan = self._held.get(micro_batch)
        if plan is None or self.global_step >= plan.solved_at_step + self.hparams["refresh"]:
            return None
        return plan if plan.belongs_to(noise, target) else None

    def _solve(self, points: Tensor, target: Tensor, micro_batch: int) -> Tensor:
        """Return the loss, summed over the values of κ."""
        if isinstance(self._loss, W2Loss):
            return self._loss(points, target, key=micro_batch)  # Each key has its own warm start.
        return self._loss(points, target)

    def validation_step(self, batch: ParticleBatch) -> None:
        kappas, noise, target = batch
        total = self._judge(self(noise, kappas), target)
        # Lightning takes the mean of this over the ranks, which gives the mean over all κ.
        mean = total * self.trainer.world_size / len(self.kappas)
        self.log("val_w2", mean, prog_bar=True, sync_dist=True, batch_size=1)

    def configure_optimizers(self) -> Any:
        check_trainable(self._method)
        hparams = self.hparams
        optimiser = self._training_method.make_optimiser(
            self.network, hparams["learning_rate"], hparams["width"], hparams["depth"]
        )
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, hparams["steps"])
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version("the checkpoint", checkpoint.get("format_version"))
        method = migrations.checkpoint(checkpoint)["hyper_parameters"]["method"]
        if method != self._method:  # A stored network goes on with its own method.
            self._make_network(method)

    def sample(self, kappa: Value, n: int, seed: int | None = None) -> Any:
        """Draw particles from the learnt measure at any value, trained or not.

        A value far outside the trained ones gets a warning.

        Args:
            kappa: The measure is that of this value: a number, or a tuple like the trained ones.
            n: This many particles are drawn.
            seed: The same seed gives the same particles. None gives new ones at each call.

        Returns:
            The particles come as a float64 array of shape (n, d).

        Raises:
            ValueError: `n` is below 1 or too large for the memory, or `kappa` is not finite, has
                another length than the trained values, or is not positive where all of those are.

        Example:
            >>> from rbcd_torch.deep_particle import DeepParticle
            >>> DeepParticle([0.5, 0.25], low=[0, 0], high=[1, 1]).sample(0.2, 5, seed=0).shape
            (5, 2)
        """
        kappa = check_value("kappa", kappa)
        check_new_value("kappa", kappa, self.kappas)
        n = checks.check_count("n", n, 1)
        needed_bytes = _SAMPLE_BYTES_PER_COORDINATE * n * self._dim
        checks.check_memory(f"n={n}", needed_bytes, "Draw fewer at a time.")
        warn_if_far(self._training_method, self.kappas, kappa, self.names, stacklevel=2)
        return self._sample(kappa, n, seed)

    @torch.no_grad()
    def _sample(self, kappa: Value, n: int, seed: int | None) -> Any:
        """Sample without checks or warnings, which a run gives once before it trains."""
        rng = np.random.default_rng(python_scalar("seed", seed))
        noise = torch.from_numpy(rng.uniform(-1, 1, (1, n, self._dim)))
        # Lightning's `self.device` is wrong for a module that was made under a default device.
        device = self.network.first.weight.device
        dtype = widest_dtype(device)
        kappas = torch.tensor([kappa], dtype=dtype, device="cpu").to(device)
        chunks = [
            self(convert_tensor(chunk, dtype, device), kappas)[0]
            for chunk in noise.split(_SAMPLE_CHUNK, dim=1)
        ]
        points = torch.cat(chunks).cpu().double().numpy()

        if self.period is None:
            return points
        if not self._torus_loss:
            # A flat loss matched the points beyond a wall of the box with particles just inside
            # that wall. So they are reflected in it, and not moved to the opposite side.
            points = self.period - np.abs(self.period - np.abs(points))
        return wrap(points, self.period)


def _partners_from_gradient(w2_squared: Tensor, points: Tensor) -> Tensor:
    """Find where the plan sends each of n points: W2² has the gradient 2 (point - partner) / n."""
    (gradient,) = torch.autograd.grad(w2_squared, points, retain_graph=True)
    n = points.shape[1]
    return points.detach() - gradient * (n / 2)
