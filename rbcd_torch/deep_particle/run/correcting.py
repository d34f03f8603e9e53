"""This module fits two corrections to a trained map: an affine map, and a reweighing."""

import copy
import math
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from ..._common.arrays import Floats
from ..networks.codes import logarithmic_codes
from ..networks.data import sobol_noise
from ..networks.methods import METHODS
from ..networks.model import DeepParticle
from ..networks.reweighing import Reweighing
from ..values import Value
from .measures import Measure, pool_clouds
from .scores import covariance
from .settings import Settings

#: The map's moments are taken on this many points at each value.
_SOBOL_POINTS = 16_384
#: Moments are taken after clipping this share off each end of an axis, since a heavy tail would
#: otherwise decide them.
_CLIPPED_SHARE = 0.001
#: This much variance is added in every direction, so that a flat cloud's covariance has an inverse.
_RIDGE = 1e-3
#: The classifier sees this many proposals, and at most this many particles. It is checked on a
#: tenth as many.
_PROPOSALS = 200_000
_MOST_PARTICLES = 400_000
#: It takes as many steps as the network, up to this number.
CLASSIFIER_STEPS = 1000
_BATCH_SIZE = 1024
_LEAST_SPREAD = 1e-3  # In the unit box. A constant axis has less.
_STEP_SIZE = 0.01
_STEPS_PER_CHECK = 50
#: The checked classifier is a moving average, which keeps this share of itself at each step.
_AVERAGE_DECAY = 0.97


def correct(
    model: DeepParticle,
    settings: Settings,
    measures: dict[Value, Measure],
    reweigh: bool,
    most_steps: int = CLASSIFIER_STEPS,
) -> None:
    """Fit the corrections of method 3. The published method has none."""
    if METHODS[settings.method].is_corrected:
        match_moments(model, measures)
        if reweigh:
            model.reweighing = fit_reweighing(model, measures, min(settings.steps, most_steps))


def _matrix_power(matrix: Floats, power: float) -> Floats:
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return (vectors * eigenvalues**power) @ vectors.T


def _affine_change(points: Floats, particles: Floats) -> Floats:
    """Find the least affine change that gives points the particles' mean and covariance.

    The result has the change of the matrix, and in a last row the shift.
    """
    ends = np.quantile(particles, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE], axis=0)
    points = points.clip(*ends)
    particles = particles.clip(*ends)
    identity = np.eye(points.shape[1])
    found = covariance(points) + _RIDGE * identity
    true = covariance(particles) + _RIDGE * identity
    root = _matrix_power(found, 0.5)
    inverse_root = _matrix_power(found, -0.5)
    matrix = inverse_root @ _matrix_power(root @ true @ root, 0.5) @ inverse_root
    change = np.vstack([matrix - identity, particles.mean(0) - points.mean(0) @ matrix])
    # Few particles in many dimensions say little of the covariance.
    return change * len(particles) / (len(particles) + len(change))


def match_moments(model: DeepParticle, measures: dict[Value, Measure]) -> None:
    """Restore the covariance of the flat axes, which W2 on batches shrinks in many dimensions.

    The changes at the trained values are joined by the network's trend.
    """
    model.affine = None
    model.reweighing = None
    flat = np.flatnonzero(np.isinf(model._loss_periods))
    if not len(flat):
        return
    dim = len(model.origin)
    frames = model._frames(model._on_device(model.kappas), torch.float64)
    terms, shifts, stretches = (tensor.numpy() for tensor in frames)
    noise = sobol_noise(_SOBOL_POINTS, dim, np.random.default_rng(0))
    changes = np.zeros((len(terms), dim + 1, dim))
    for index, kappa in enumerate(model.kappas):
        clouds = (model._map([kappa], noise[None])[0], pool_clouds(measures[kappa].seen))
        in_frame = [((cloud - shifts[index]) / stretches[index])[:, flat] for cloud in clouds]
        changes[index][np.ix_(np.append(flat, dim), flat)] = _affine_change(*in_frame)
    affine = np.linalg.lstsq(terms, changes.reshape(len(terms), -1), rcond=None)[0]
    model.affine = frames[0].new_tensor(affine).view(-1, dim + 1, dim)


def _label(model: DeepParticle, clouds: list[Floats], most: int) -> tuple[Tensor, Tensor]:
    """Join the first particles of the clouds, and give each the index of its value."""
    clouds = [cloud[: most // len(clouds) + 1] for cloud in clouds]
    indices = np.repeat(range(len(clouds)), list(map(len, clouds)))
    return model._in_unit_box(np.concatenate(clouds)), torch.from_numpy(indices)


class _Classifier(torch.nn.Module):
    """This module gives the logistic loss of telling each value's particles from the pool."""

    def __init__(self, reweighing: Reweighing, codes: Tensor, indices: Tensor) -> None:
        super().__init__()
        self.reweighing = reweighing
        self.offsets = torch.nn.Parameter(torch.zeros(len(codes)))  # They normalise the densities.
        self._codes = codes.to(self.offsets.dtype)
        self._shares = indices.bincount() / len(indices)

    def forward(self, particles: Tensor, indices: Tensor, proposals: Tensor) -> Tensor:
        terms = self.reweighing.terms(self._codes)
        features = self.reweighing.features(torch.cat([particles, proposals]))
        logits = self.reweighing(features) @ terms.T + self.offsets
        of_particles = logits[: len(particles)].gather(1, indices[:, None])
        of_proposals = functional.softplus(logits[len(particles) :]) @ self._shares
        return functional.softplus(-of_particles).mean() + of_proposals.mean()


@torch.enable_grad()
def fit_reweighing(model: DeepParticle, measures: dict[Value, Measure], steps: int) -> Reweighing:
    """Learn the density ratios. The unseen particles tell when it begins to overfit."""
    chosen = [measures[kappa] for kappa in model.kappas]
    particles, indices = _label(model, [pool_clouds(m.seen) for m in chosen], _MOST_PARTICLES)
    unseen = _label(model, [pool_clouds(m.unseen) for m in chosen], _MOST_PARTICLES // 10)
    pool_size = min(_PROPOSALS, steps * _BATCH_SIZE)
    pool = model._in_unit_box(model._draw_pool(pool_size, np.random.default_rng(0)))
    best = model._new_reweighing()
    best.centre = pool.mean(0).masked_fill(best.is_periodic, 0)
    best.spread = pool.std(0).clamp(min=_LEAST_SPREAD).masked_fill(best.is_periodic, 1)

    codes = logarithmic_codes(model.kappas, model._on_device(model.kappas))
    classifier = _Classifier(copy.deepcopy(best).requires_grad_(), codes, indices)
    average = AveragedModel(classifier, multi_avg_fn=get_ema_multi_avg_fn(_AVERAGE_DECAY))
    optimiser = torch.optim.Adam(classifier.parameters(), _STEP_SIZE, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda k: min(2 - 2 * k / steps, 1))
    generator = torch.Generator().manual_seed(0)
    least_loss = math.inf
    for steps_left in reversed(range(steps)):
        rows = torch.randint(len(particles), (_BATCH_SIZE,), generator=generator)
        proposals = pool[torch.randint(len(pool), (_BATCH_SIZE,), generator=generator)]
        optimiser.zero_grad()
        classifier(particles[rows], indices[rows], proposals).backward()
        optimiser.step()
        schedule.step()
        average.update_parameters(classifier)
        if steps_left % _STEPS_PER_CHECK == 0:
            with torch.no_grad():
                loss = average(*unseen, pool[: _PROPOSALS // 10]).item()
            if loss < least_loss:
                least_loss = loss
                best.load_state_dict(cast(_Classifier, average.module).reweighing.state_dict())
    return best
