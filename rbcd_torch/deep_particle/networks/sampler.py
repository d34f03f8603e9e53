"""This module turns noise into particles: by the network, the affine map and the reweighing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from ..._common.arrays import Floats
from ..._common.devices import cpu_as_default, widest_dtype
from ..scalars import python_scalar
from ..torus import Period, periods_of_axes, wrap
from ..values import Value, count_parameters
from .codes import encode, logarithmic_codes
from .methods import METHODS, Method, NetworkOutput
from .paths import follow_path
from .reweighing import Reweighing, sample_by_rejection

#: `sample` passes this many points through the network at a time, which bounds its memory.
_SAMPLE_CHUNK = 16384


class Sampler(pl.LightningModule):
    """This is the part of `DeepParticle` that samples. That class sets the attributes."""

    kappas: list[Value]
    period: Period
    origin: tuple[float, ...]
    network: Any  # Each method has its own class.
    path: Tensor | None  # The table of `paths.py`, in the network's coordinates.
    # A run fits these two corrections after training: see `run/correcting.py`.
    affine: Tensor | None  # For each term, the change of the matrix, and in a last row the shift.
    reweighing: Reweighing | None
    _box: tuple[Floats, Floats]  # The centre and the half-widths of the network's coordinates.
    _dim: int
    _method: int
    _torus_loss: bool

    @property
    def _periods(self) -> Floats:
        return periods_of_axes(self.period, self._dim)

    @property
    def _loss_periods(self) -> Floats:
        return periods_of_axes(self.period if self._torus_loss else None, self._dim)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Make room for the optional parts that the state has."""
        weight = self.network.first.weight
        for name in ("path", "affine"):
            stored = state_dict.get(prefix + name)
            setattr(self, name, None if stored is None else weight.new_empty(stored.shape))
        self.reweighing = None
        if f"{prefix}reweighing.warp" in state_dict:
            self.reweighing = self._new_reweighing().to(weight.dtype).to(weight.device)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _new_reweighing(self) -> Reweighing:
        is_periodic = np.isfinite(self._loss_periods).tolist()
        with torch.random.fork_rng(devices=[]), cpu_as_default():
            torch.default_generator.manual_seed(0)
            return Reweighing(is_periodic, count_parameters(self.kappas[0])).requires_grad_(False)

    @property
    def _training_method(self) -> Method[Any]:
        """Look the method up by its number, so that a pickle holds only that number."""
        return METHODS[self._method]

    def forward(self, noise: Tensor, kappas: Tensor) -> Tensor:
        """Map noise in [-1, 1] of shape (K, n, d) to points of that shape, for K values.

        The points have the module's dtype, or the noise's if that is wider.
        """
        points = self._generate(noise, kappas).points
        if self.affine is None:
            return points
        terms, shift, stretch = self._frames(kappas, points.dtype)
        affine = torch.einsum("kt,tij->kij", terms, self.affine)
        in_frame = ((points - shift) / stretch).to(affine.dtype)
        return points + stretch * (in_frame @ affine[:, :-1] + affine[:, -1:])

    def _generate(self, noise: Tensor, kappas: Tensor) -> NetworkOutput:
        network_dtype = self.network.first.weight.dtype
        dtype = torch.promote_types(noise.dtype, network_dtype)
        centre, half_width = self._moving_box(kappas, dtype)
        codes = encode(self._training_method, self.kappas, kappas).to(network_dtype)
        return self._training_method.generate(self.network, noise, codes, centre, half_width)

    def _moving_box(self, kappas: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Give the centre, which follows the path if there is one, and the half-widths."""
        centre, half_width = (as_tensor(vector, dtype, kappas.device) for vector in self._box)
        if self.path is not None:
            codes = logarithmic_codes(self.kappas, kappas).to(dtype)
            centre = centre + half_width * follow_path(self.path, codes)
        return centre, half_width

    def _frames(self, kappas: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        """Give the trend's terms at K values, and its shift and stretch in the particles' units."""
        codes = encode(self._training_method, self.kappas, kappas).to(self.network.damping.dtype)
        terms = self.network.terms(codes)
        shift, stretch = self.network.frames(terms)
        centre, half_width = self._moving_box(kappas, dtype)
        return terms, centre + half_width * shift, half_width * stretch

    @torch.no_grad()
    def _sample(self, kappa: Value, n: int, seed: int | None) -> Any:
        """Sample without checks or warnings, which a run gives once before it trains."""
        rng = np.random.default_rng(python_scalar("seed", seed))
        reweighing = self.reweighing
        if reweighing is None:
            (points,) = self._map([kappa], rng.uniform(-1, 1, (1, n, self._dim)))
            return wrap(points, self._periods, self.origin)

        codes = logarithmic_codes(self.kappas, self._on_device([kappa]))
        (terms,) = reweighing.terms(codes.to(reweighing.warp.dtype))

        def propose() -> tuple[Floats, Floats]:
            points = self._draw_pool(_SAMPLE_CHUNK, rng)
            log_weights = reweighing(reweighing.features(self._in_unit_box(points))) @ terms
            return points, log_weights.cpu().double().numpy()

        return wrap(sample_by_rejection(propose, n, rng), self._periods, self.origin)

    def _draw_pool(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw about n points from the map, equally many at each trained value, and shuffle."""
        shape = (len(self.kappas), math.ceil(n / len(self.kappas)), self._dim)
        points = self._map(self.kappas, rng.uniform(-1, 1, shape))
        return rng.permutation(points.reshape(-1, self._dim))

    def _in_unit_box(self, points: Floats) -> Tensor:
        centre, half_width = self._box
        return self._on_device((points - centre) / half_width).to(self.network.first.weight.dtype)

    @torch.no_grad()
    def _map(self, values: Sequence[Value], noise: Floats) -> Floats:
        """Map noise of shape (K or 1, n, d) at K values. A periodic axis runs from 0."""
        kappas = self._on_device(values)
        chunks = torch.from_numpy(noise).split(math.ceil(_SAMPLE_CHUNK / len(values)), dim=1)
        mapped = [self(self._on_device(chunk), kappas) for chunk in chunks]
        points = torch.cat(mapped, 1).cpu().double().numpy()
        if not self._torus_loss:
            # A flat loss matched the points beyond a wall of the box with particles just inside
            # that wall. So they are reflected in it, and not moved to the opposite side.
            axes = np.isfinite(self._periods)
            periods = self._periods[axes]
            # A run holds its particles from 0, whatever their origin was.
            origin = np.array(self.origin)[axes]
            box_start = self._box[0][axes] - periods / 2
            wall = np.where(np.abs(box_start - origin) < np.abs(box_start), origin, 0)
            points[..., axes] = wall + periods - np.abs(periods - np.abs(points[..., axes] - wall))
        return wrap(points, self._periods)

    def _on_device(self, array: Any) -> Tensor:
        # Lightning's `self.device` is wrong for a module that was made under a default device.
        device = self.network.first.weight.device
        return as_tensor(array, widest_dtype(device), device)


def as_tensor(array: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.as_tensor(array, dtype=dtype, device="cpu").to(device)
