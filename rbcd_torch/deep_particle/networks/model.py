"""The Lightning module trains a network on the mean W2² over the trained values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ... import W2Loss
from ..._common import checks
from ..._common.arrays import Floats
from ..._common.public import public, versioned
from .. import migrations
from ..files.columns import NamedCloud, column_names, match_columns
from ..files.storage import FORMAT_VERSION, check_version
from ..scalars import python_scalar
from ..torus import check_period
from ..values import (
    Value,
    as_table,
    check_keys,
    check_name_count,
    check_names,
    check_new_value,
    check_value,
    check_values,
    count_parameters,
)
from .codes import encode_numbers, logarithmic_codes, warn_if_far
from .data import ParticleBatch, ParticleData
from .held_plans import HeldPlan, partners_from_gradient
from .methods import (
    PAIRS_PER_STEP,
    check_method,
    check_trainable,
    points_per_value,
)
from .paths import fit_path, follow_path
from .sampler import Sampler, as_tensor
from .units import axis_factors

#: `sample` holds about four float64 copies of its result.
_SAMPLE_BYTES_PER_COORDINATE = 32
_DEFAULT_REFRESH = 80


@public("rbcd_torch.deep_particle")
class DeepParticle(Sampler):
    """This Lightning module learns a measure at each parameter value, and the trend between them.

    Train it on a `ParticleData` with a `pytorch_lightning.Trainer`, and then call `sample`.

    Args:
        kappas: The network is trained at these values: numbers, or tuples of two to four numbers
            for a system with several parameters. If a parameter is positive in all of them, the
            network sees its logarithm. Unless it spans a factor of 30 or more, method 3 takes its
            fourth root instead.
        low, high: These are the corners of a box around the particles.
        period: If given, the particles live on a torus of this size, and samples stay inside it. A
            sequence gives each axis its period, with `inf` for a flat one.
        torus_loss: If true, training uses W2 on that torus, rather than in the flat box.
        width: Each hidden layer has this many units.
        depth: The network has this many residual blocks.
        steps: Adam's step size falls to zero along a cosine over this many steps.
        learning_rate: This is Adam's first step size. Method 3 triples it for a network of up to
            the default size.
        warm_start: If true, each solve of the default loss starts from the last one's plan.
        loss: This function replaces the sum of W2² over batches of shape (K, n, d). The default
            first scales the axes to equal spreads, and lets a small cloud count for less.
        method: Method 3, the most accurate, trains a `WeightedNetwork`, best on
            `ParticleData(even=True)`. Method 1 is the published one. It trains a
            `ConditionedNetwork` of one parameter, with a new plan at every step.
        refresh: Method 3 keeps a plan for this many steps, each of which takes some hundreds of its
            pairs. It reads the plan off the gradient of W2², so the default is 80 with the default
            `loss`, and 1 with any other.
        names: Warnings call the parameters by these names, one for each.
        origin: Samples lie between this and one period more, on each periodic axis. The default
            is 0.
        columns: These are the axes' names, for figures and files.

    Returns:
        A call `model(noise, kappas)` takes noise in [-1, 1] of shape (K, n, d), and K values of
        shape (K,), or (K, p) for p > 1 parameters. It returns points of the noise's shape.
        They are those of the map alone: `sample` also wraps them, and reweighs them if a run has
        chosen that.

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
        period: float | Sequence[float] | None = None,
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
        origin: Sequence[float] | None = None,
        columns: Sequence[str] = (),
    ) -> None:
        super().__init__()
        # `save_hyperparameters` stores the arguments' present values. They become Python's own
        # types first, since only those load with weights_only=True.
        self.period = check_period(period)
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
        self.origin = (0.0,) * len(low) if origin is None else tuple(map(float, origin))
        self.columns = tuple(map(str, columns))
        if len(self.origin) != len(low) or len(self.columns) not in (0, len(low)):
            raise ValueError(f"origin and columns must have an entry for each of {len(low)} axes")
        self.save_hyperparameters(ignore=["loss"], logger=False)
        self.hparams.update(kappas=self.kappas, low=low, high=high, period=self.period)
        self.hparams.update(names=self.names, origin=self.origin, columns=self.columns)

        # Pickles store these attributes, so their names must stay.
        self._dim = len(low)
        self._torus_loss = torus_loss
        self._held: dict[int, HeldPlan] = {}  # Each micro-batch of a step has its own plan.
        self._make_network(method)
        self._has_own_loss = loss is not None
        self._loss: Callable[..., Tensor] = loss or W2Loss(
            squared=True, reduction="none", warm_start=warm_start
        )
        self._judge = W2Loss(reduction="sum", warm_start=False)  # Validation uses this loss.
        self._counts: list[int] | None = None  # The size of each value's cloud, once it is known.
        self._set_factors(np.ones(self._dim))

    def _set_factors(self, factors: Floats) -> None:
        """Let both losses multiply the axes, and so their periods, by these factors."""
        self._factors = factors
        if self.period is not None:
            self._judge.period = tuple(factors * self._periods)
        if self._torus_loss and not self._has_own_loss:
            cast(W2Loss, self._loss).period = tuple(factors * self._periods)

    def _adapt_losses(self, clouds: Mapping[Value, Floats]) -> None:
        self._set_factors(axis_factors(clouds.values(), self._periods))
        if all(kappa in clouds for kappa in self.kappas):
            self._counts = [len(clouds[kappa]) for kappa in self.kappas]

    def _make_network(self, method: int) -> None:
        hparams = self.hparams
        hparams["method"] = self._method = method
        low = np.array(hparams["low"])
        high = np.array(hparams["high"])
        self._box = self._training_method.box(low, high, self._loss_periods)
        codes = encode_numbers(self._training_method, self.kappas, self.kappas).tolist()
        periodic = np.isfinite(self._loss_periods).tolist()
        self.network = self._training_method.make_network(
            self._dim, codes, periodic, hparams["width"], hparams["depth"]
        )
        self.register_buffer("path", None)
        self.register_buffer("affine", None)
        self.register_module("reweighing", None)
        self._has_start = False

    def __getstate__(self) -> dict[str, Any]:
        return versioned(super().__getstate__() | {"_held": {}})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrations.model_state(state))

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
        matched = [points.reshape(len(points), -1) for points in match_columns(clouds)]
        in_unit_box = [(points - centre) / half_width for points in matched]
        codes = encode_numbers(self._training_method, self.kappas, list(particles))
        if self._training_method.is_corrected and count_parameters(self.kappas[0]) == 1:
            in_unit_box = self._centre_on_path(dict(zip(particles, in_unit_box, strict=True)))
        periodic = np.isfinite(self._loss_periods).tolist()
        self._training_method.start_near(self.network, in_unit_box, codes, periodic)
        self._adapt_losses(dict(zip(particles, matched, strict=True)))
        self._has_start = True

    def _centre_on_path(self, clouds: dict[float, Floats]) -> list[Floats]:
        """Fit the path of the clouds' means, and return the clouds with that taken off."""
        path = fit_path(self.kappas, clouds, np.isinf(self._periods))
        if path is None:
            self.path = None
            return list(clouds.values())
        self.path = self.network.frame.new_tensor(path)
        codes = logarithmic_codes(self.kappas, self._on_device(list(clouds)))
        centres = follow_path(self.path, codes).cpu().numpy()
        return [cloud - centre for cloud, centre in zip(clouds.values(), centres, strict=True)]

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, ParticleData):
            return
        is_new = stage == "fit" and not (self._has_start or self.network.last.weight.any())
        if is_new and self._training_method.needs_start:
            self.start_near(data.training_clouds)
        self._adapt_losses(data.training_clouds)

    def on_train_start(self) -> None:
        self._held = {}
        # The corrections were fitted to the network as it was.
        self.affine = None
        self.reweighing = None

    def training_step(self, batch: ParticleBatch) -> Tensor:
        kappas, noise, target = batch
        step = self.global_step
        micro_batch = self.trainer.fit_loop.batch_idx % self.trainer.accumulate_grad_batches
        plan = self._reusable_plan(micro_batch, noise, target)
        loss_factors = np.ones(self._dim) if self._has_own_loss else self._factors
        factors = as_tensor(loss_factors, target.dtype, target.device)
        if plan is None:
            points, objective = self._generate(noise, kappas)
            points = points * factors
            losses = self._solve(points, target * factors, micro_batch)
            if self._training_method.reuses_plans and self.hparams["refresh"] > 1:
                partners = partners_from_gradient(losses.sum(), points)
                self._held[micro_batch] = HeldPlan(step, noise[:, 0], target[:, 0], partners)
        else:
            pair_count = points_per_value(PAIRS_PER_STEP, self.kappas)
            pairs = plan.choose_pairs(step, pair_count)
            points, objective = self._generate(noise[:, pairs], kappas)
            losses = (points * factors - plan.partners[:, pairs]).square().sum(-1).mean(-1)
        loss = (losses * self._distinct_shares(kappas, target.shape[1])).sum() / len(kappas)
        # DDP takes the plain mean over the ranks, whose shares of the κ values may be unequal.
        rank_factor = len(kappas) * self.trainer.world_size / len(self.kappas)
        self.log("loss", loss * rank_factor, prog_bar=True, sync_dist=True, batch_size=1)
        return objective(loss, factors, step / self.hparams["steps"]) * rank_factor

    def _distinct_shares(self, kappas: Tensor, size: int) -> Tensor | float:
        """Give the share of each value's batch that is not repeats. Its loss counts that much."""
        if self._has_own_loss or self._counts is None or min(self._counts) >= size:
            return 1.0
        trained = as_tensor(as_table(self.kappas), kappas.dtype, kappas.device)
        index = (kappas.reshape(len(kappas), 1, -1) - trained).abs().sum(-1).argmin(1)
        shares = np.minimum(np.divide(self._counts, size), 1)
        return as_tensor(shares, kappas.dtype, kappas.device)[index]

    def _reusable_plan(self, micro_batch: int, noise: Tensor, target: Tensor) -> HeldPlan | None:
        """Return the held plan, if it is this batch's and is under `refresh` steps old."""
        plan = self._held.get(micro_batch)
        if plan is None or self.global_step >= plan.solved_at_step + self.hparams["refresh"]:
            return None
        return plan if plan.belongs_to(noise, target) else None

    def _solve(self, points: Tensor, target: Tensor, micro_batch: int) -> Tensor:
        """Return each value's loss, or their sum if the loss is the user's."""
        if isinstance(self._loss, W2Loss):
            return self._loss(points, target, key=micro_batch)  # Each key has its own warm start.
        return self._loss(points, target)

    def validation_step(self, batch: ParticleBatch) -> None:
        kappas, noise, target = batch
        factors = as_tensor(self._factors, target.dtype, target.device)
        total = self._judge(self(noise, kappas) * factors, target * factors)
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
