"""The Lightning module trains a network on the mean W2² over the values of κ."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from .. import W2Loss
from .._common import checks
from .._common.public import public
from .columns import Table, column_names, match_columns
from .methods import METHODS, Method, Output, check_method
from .scalars import plain
from .simulation import wrap
from .storage import FORMAT_VERSION, check_version


class _Plan(NamedTuple):
    """A batch's transport plan is kept as `partners`, the place to which it sends each point.

    The plan was solved at `step`. The first noise and target for each κ identify its batch.
    """

    step: int
    first_noise: Tensor
    first_target: Tensor
    partners: Tensor

    def is_for(self, noise: Tensor, target: Tensor) -> bool:
        same = noise[:, 0].equal(self.first_noise) and target[:, 0].equal(self.first_target)
        return same and noise.shape == self.partners.shape

    def pairs_at(self, step: int, count: int) -> slice:
        """Choose `count` pairs for a step, so that successive steps cycle through the batch."""
        n = self.partners.shape[1]
        chunk = (step - self.step) % math.ceil(n / count)
        first = min(chunk * count, max(n - count, 0))
        return slice(first, first + count)


@public(__package__)
class DeepParticle(pl.LightningModule):
    """This Lightning module learns one measure for each κ, and the trend between them.

    Train it on a `ParticleData` with a `pytorch_lightning.Trainer`, and then call `sample`.

    Args:
        kappas: The network is trained at these parameter values. If all are positive, it sees
            their logarithms. Unless they span a factor of 30 or more, method 2 takes their square
            roots instead, and method 3 their fourth roots.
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
            (K, n, d). Methods 2 and 3 read their plans off the gradient of W2², so a loss that
            computes anything else needs `refresh=1`.
        method: Method 1 trains a `ConditionedNetwork`, with a new plan at every step. Method 2
            trains a `TrendNetwork`, and method 3, the most accurate, a `WeightedNetwork`. For these
            two, call `start_near` first, and use `ParticleData(even=True)`.
        refresh: Methods 2 and 3 keep a plan for this many steps. Each step after the solve takes
            some hundreds of the plan's pairs.

    Returns:
        A call `model(noise, kappas)` takes K values of κ and noise in [-1, 1] of shape (K, n, d),
        and returns points of that shape.

    Raises:
        ValueError: `torus_loss` is set without a `period`, `method` is unknown, or `width`,
            `depth` or `refresh` is out of range.

    Example:
        >>> import numpy as np
        >>> import pytorch_lightning as pl
        >>> from rbcd_torch.deep_particle import DeepParticle, ParticleData
        >>> rng = np.random.default_rng(0)
        >>> seen, unseen = ({k: rng.normal(k, 0.1, (200, 1)) for k in (1, 2, 3)} for _ in range(2))
        >>> model = DeepParticle([1, 2, 3], low=[0], high=[4], width=8, steps=5, method=3)
        >>> model.start_near(seen)
        >>> trainer = pl.Trainer(accelerator="cpu", max_steps=5, barebones=True)
        >>> trainer.fit(model, ParticleData(seen, unseen, batch_size=64, even=True))
        >>> print(model.sample(1.5, 1000, seed=0).mean().round(1))
        1.5
    """

    _method = 1  # Pickles of format 1 lack this attribute, and all used method 1.

    def __init__(
        self,
        kappas: Sequence[float],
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
        method: int = 1,
        refresh: int = 80,
    ) -> None:
        super().__init__()
        # Lightning stores these local names, and only plain values load with weights_only=True.
        period, torus_loss = plain("period", period), plain("torus_loss", torus_loss)
        width, depth = plain("width", width), plain("depth", depth)
        steps, learning_rate = plain("steps", steps), plain("learning_rate", learning_rate)
        warm_start, method = plain("warm_start", warm_start), plain("method", method)
        refresh = checks.check_count("refresh", refresh, 1)
        if torus_loss and period is None:
            raise ValueError("torus_loss needs a period")
        check_method(method)
        self.kappas, low, high = ([float(value) for value in row] for row in (kappas, low, high))
        self.period = None if period is None else float(period)
        self.save_hyperparameters(ignore=["loss"], logger=False)
        self.hparams.update(kappas=self.kappas, low=low, high=high, period=self.period)
        self._dim, self._torus_loss, self._method = len(low), torus_loss, method
        loss_period = self.period if torus_loss else None
        self._box = self._recipe.box(low, high, loss_period)
        self._held: dict[int, _Plan] = {}
        codes = self._encoded(torch.tensor(self.kappas, dtype=torch.float64)).tolist()
        self.network = self._recipe.network(self._dim, codes, bool(torus_loss), width, depth)
        self._loss: Callable[..., Tensor] = loss or W2Loss(
            squared=True, reduction="sum", period=loss_period, warm_start=warm_start
        )
        self._judge = W2Loss(reduction="sum", period=self.period, warm_start=False)

    @property
    def _recipe(self) -> Method[Any]:
        """Look the method up by its number, so that a pickle holds only that number."""
        return METHODS[self._method]

    def _encoded(self, kappas: Tensor) -> Tensor:
        """Map κ to codes, which run from -1 at the least trained value to 1 at the greatest."""
        kappas, least, most = self._recipe.rescale(kappas, min(self.kappas), max(self.kappas))
        return (2 * kappas - least - most) / (most - least) if most > least else 0 * kappas

    def forward(self, noise: Tensor, kappas: Tensor) -> Tensor:
        """Map noise in [-1, 1] of shape (K, n, d) to points of that shape, for K values of κ.

        The points have the module's dtype, or the noise's if that is wider.
        """
        return self._generate(noise, kappas).points

    def _generate(self, noise: Tensor, kappas: Tensor) -> Output:
        dtype = torch.promote_types(noise.dtype, self.network.first.weight.dtype)
        centre, half = (torch.as_tensor(part, dtype=dtype).to(noise.device) for part in self._box)
        codes = self._encoded(kappas).to(self.network.first.weight.dtype)
        return self._recipe.generate(self.network, noise, codes, centre, half)

    @torch.no_grad()
    def start_near(self, particles: Mapping[float, Any]) -> None:
        """Before training, fit the map's shift and stretch to the mean and spread of each cloud.

        A cloud much smaller than the box would otherwise be reached by folding the map. With
        methods 2 and 3 the noise takes the clouds' marginals too.

        Args:
            particles: This maps each κ to its cloud, of shape (n, d). The columns of DataFrames
                are put in the order of the first one's.
        """
        centre, half = self._box
        tables = [
            Table(f"particles[{kappa}]", np.asarray(cloud), column_names(cloud))
            for kappa, cloud in particles.items()
        ]
        clouds = [(cloud - centre) / half for cloud in match_columns(tables)]
        codes = self._encoded(torch.tensor(list(particles), dtype=torch.float64))
        self._recipe.start_near(self.network, clouds, codes, self._torus_loss)

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        kappas, noise, target = batch
        # Each micro-batch of a step keeps its own plan.
        micro_batch = self.trainer.fit_loop.batch_idx % self.trainer.accumulate_grad_batches
        plan, step = self._held.get(micro_batch), self.global_step
        if plan and step < plan.step + self.hparams["refresh"] and plan.is_for(noise, target):
            pairs = plan.pairs_at(step, self._recipe.pairs)
            points, objective = self._generate(noise[:, pairs], kappas)
            total = (points - plan.partners[:, pairs]).square().sum() / points.shape[1]
        else:
            points, objective = self._generate(noise, kappas)
            slot = {"key": micro_batch} if isinstance(self._loss, W2Loss) else {}
            total = self._loss(points, target, **slot)
            if self._recipe.reuses_plans and self.hparams["refresh"] > 1:
                # The gradient of W2² at each of n points is 2 (point - partner) / n.
                (gradient,) = torch.autograd.grad(total, points, retain_graph=True)
                partners = points.detach() - gradient * (points.shape[1] / 2)
                self._held[micro_batch] = _Plan(step, noise[:, 0], target[:, 0], partners)
        # DDP averages over the ranks, whose shares of the κ values may be unequal.
        loss, share = total / len(kappas), len(kappas) * self.trainer.world_size / len(self.kappas)
        self.log("loss", loss * share, prog_bar=True, sync_dist=True, batch_size=1)
        return objective(loss, step / self.hparams["steps"]) * share

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_held": {}}

    def on_train_start(self) -> None:
        self._held = {}

    def validation_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> None:
        kappas, noise, target = batch
        total = self._judge(self(noise, kappas), target) * self.trainer.world_size
        self.log("val_w2", total / len(self.kappas), prog_bar=True, sync_dist=True, batch_size=1)

    def configure_optimizers(self) -> Any:
        options = (self.hparams[name] for name in ("learning_rate", "width", "depth"))
        optimiser = self._recipe.optimiser(self.network, *options)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.hparams["steps"])
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"] = FORMAT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version("the checkpoint", checkpoint.get("format_version"))

    @torch.no_grad()
    def sample(self, kappa: float, n: int, seed: int | None = None) -> Any:
        """Draw particles from the learnt measure at any κ, trained or not.

        Args:
            kappa: The measure is that of this parameter value.
            n: This many particles are drawn.
            seed: The same seed gives the same particles. None gives new ones at each call.

        Returns:
            The particles come as a float64 array of shape (n, d).

        Raises:
            ValueError: `n` is below 1 or too large for the memory, `kappa` is not finite, or it is
                not positive although all the trained values are.

        Example:
            >>> from rbcd_torch.deep_particle import DeepParticle
            >>> DeepParticle([0.5, 0.25], low=[0, 0], high=[1, 1]).sample(0.1, 5, seed=0).shape
            (5, 2)
        """
        kappa, n = plain("kappa", kappa), checks.check_count("n", n, 1)
        checks.check_memory(f"n={n}", 32 * n * self._dim, "Draw fewer at a time.")
        if not (
            checks.is_real(kappa) and (0 if min(self.kappas) > 0 else -math.inf) < kappa < math.inf
        ):
            raise ValueError(
                f"kappa must be finite, and positive like the trained values: {kappa!r}"
            )
        rng = np.random.default_rng(plain("seed", seed))
        noise = torch.from_numpy(rng.uniform(-1, 1, (1, n, self._dim)))
        # Only the CPU is sure to have float64, which MPS lacks.
        dtype: Any = torch.float64 if self.device.type == "cpu" else self.dtype
        kappas = torch.tensor([kappa], dtype=dtype, device=self.device)
        parts = [self(part.to(dtype).to(self.device), kappas)[0] for part in noise.split(16384, 1)]
        points = torch.cat(parts).cpu().double().numpy()
        if self.period is None:
            return points
        if not self._torus_loss:
            # A flat loss matched points beyond a wall with particles just inside it.
            points = self.period - np.abs(self.period - np.abs(points))
        return wrap(points, self.period)
