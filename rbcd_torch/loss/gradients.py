"""The gradients as torch operations on the plans' arcs, so that they can be differentiated."""

from functools import cached_property

import torch
from torch import Tensor

from ..solver.batch import Batch
from .job import Job


class Weights:
    """Those of the rows (side 0) or of the columns (1), with one entry for each dual."""

    def __init__(self, batch: Batch, given: Tensor | None, side: int) -> None:
        spans, self._given, self._size = batch.spans, given, batch.spans.size
        self._problem, self._place = map(torch.from_numpy, spans.points(side))
        self._part = slice(spans.rows, None) if side else slice(spans.rows)
        self._has_dual = torch.from_numpy(~batch.blank[self._part])
        if given is None:
            weights = torch.ones(len(self._place), dtype=torch.float64, device="cpu")
        else:
            weights = given.double().reshape(-1)[self._place]
        self._totals = self._problem_sums(weights)
        self.shares = weights / self._totals

    def _problem_sums(self, values: Tensor) -> Tensor:
        return _summed(values, self._problem, self._size)[self._problem]

    def gradient(self, duals: Tensor, rate: Tensor) -> Tensor:
        """Centring the duals is the derivative of normalising the weights."""
        given, duals = self._given, duals[self._part]
        assert given is not None
        centred = duals - self._problem_sums(duals * self.shares)
        each = rate[self._problem] * self._has_dual * centred / self._totals
        grad = _summed(each, self._place, given.numel()).view(given.shape)
        # A far-off point of weight zero must not get inf, which its mask would turn into NaN.
        largest = torch.finfo(given.dtype).max ** 0.75
        return torch.where(given == 0, grad.clamp(-largest, largest), grad)


class MatrixArcs:
    """The entries of the costs that the plans use."""

    def __init__(self, job: Job, C: Tensor) -> None:
        spans, (problem, row, col) = job.batch.spans, job.batch.plans.ends.T
        self._C, self._problem = C, torch.from_numpy(problem)
        self._entry = torch.from_numpy(spans.x[problem] + row * spans.m[problem] + col)

    def costs(self, lengths: Tensor) -> Tensor:
        return self._C.reshape(-1)[self._entry] / lengths[self._problem]

    def gradients(
        self, mass: Tensor, grad: Tensor, value: Tensor, for_x: bool, for_y: bool
    ) -> tuple[Tensor | None, None]:
        if not for_x:
            return None, None
        pull = (mass * grad[self._problem]).to(self._C.dtype)
        return _summed(pull, self._entry, self._C.numel()).view(self._C.shape), None


class CloudArcs:
    """The points that the plans join."""

    def __init__(self, job: Job, x: Tensor, y: Tensor) -> None:
        spans, (problem, row, col) = job.batch.spans, job.batch.plans.ends.T
        self._x, self._y, self._recipe, self._period = x, y, job.batch.recipe, job.period
        self._problem = torch.from_numpy(problem)
        self._row = torch.from_numpy(spans.x[problem] + row)
        self._col = torch.from_numpy(spans.y[problem] + col)

    @cached_property
    def _move(self) -> Tensor:
        d = self._x.shape[-1]
        move = self._x.reshape(-1, d)[self._row].double() - self._y.reshape(-1, d)[self._col]
        if len(self._period):
            period = torch.from_numpy(self._period)
            move = move - period.nan_to_num(posinf=0) * torch.round(move.detach() / period)
        return move

    def costs(self, lengths: Tensor) -> Tensor:
        return _norm_power(self._move / lengths[self._problem, None], self._recipe.p)

    def gradients(
        self, mass: Tensor, grad: Tensor, value: Tensor, for_x: bool, for_y: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        p, root, x, y = self._recipe.p, self._recipe.root, self._x, self._y
        # Measured in units of W_p, no power of a distance leaves the range of a float.
        unit = value if root else value.detach().clamp(min=1e-300)
        move = self._move / unit[self._problem, None] if root or p == 1 else self._move
        strength = mass * (grad if root else grad * p)[self._problem]
        if p != 2:
            strength = strength * _norm_power(move, p - 2)
        pull, d = move * strength[:, None], move.shape[1]
        grad_x = _summed(pull, self._row, x.numel() // d).view(x.shape) if for_x else None
        grad_y = -_summed(pull, self._col, y.numel() // d).view(y.shape) if for_y else None
        return grad_x, grad_y


def _norm_power(vectors: Tensor, power: float) -> Tensor:
    """`|vector| ** power`, which is 0 for a zero vector, as are its derivatives."""
    squares = vectors.square().sum(1)
    at_zero = squares == 0
    return squares.masked_fill(at_zero, 1).pow(power / 2).masked_fill(at_zero, 0)


def _summed(rows: Tensor, index: Tensor, count: int) -> Tensor:
    return rows.new_zeros(count, *rows.shape[1:]).index_add_(0, index, rows)
