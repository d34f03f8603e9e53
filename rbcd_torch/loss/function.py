"""The autograd Function around the solver.

By the envelope theorem, the optimal cost's gradient is the plan in the costs and the duals in the
weights. `backward` builds both from torch operations on the plan's arcs alone, so it takes linear
time and memory and can itself be differentiated.
"""

import inspect
from typing import Any

import torch
from torch import Tensor

from .._common.checks import check_period
from .._common.eager import uncompiled
from .inputs import as_array
from .job import Job
from .sensitivity import follow_inputs


class Transport(torch.autograd.Function):
    """`apply(job, x, y, a, b)` gives a float64 value per problem. Without `y`, `x` is costs."""

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        job, *tensors = arguments
        arrays = (None if tensor is None else as_array(tensor) for tensor in tensors)
        return torch.from_numpy(job.solve(*arrays, torch.get_num_threads()))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.job = inputs[0]
        ctx.save_for_backward(*inputs[1:], output)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        (grad,), job, (x, y, a, b, value) = grads, ctx.job, ctx.saved_tensors
        _, for_x, for_y, for_a, for_b = ctx.needs_input_grad
        if job.recipe.root:
            # W_p has a kink at zero, where zero is a subgradient.
            at_zero = value == 0
            grad, value = grad.masked_fill(at_zero, 0), value.masked_fill(at_zero, 1)
        arcs = _MatrixArcs(job, x) if y is None else _CloudArcs(job, x, y)
        mass, grad_a, grad_b = torch.from_numpy(job.plan.mass), None, None
        if for_a or for_b:
            lengths = torch.from_numpy(job.lengths())
            shares = torch.cat([_shares(a, job.size, job.n), _shares(b, job.size, job.m)], 1)
            duals = torch.from_numpy(job.duals())
            if torch.is_grad_enabled():
                mass, duals = follow_inputs(job, mass, duals, shares, arcs.costs(lengths))
            p = job.recipe.p
            rate = lengths * (value / lengths) ** (1 - p) / p if job.recipe.root else lengths**p
            rate, n = (grad * rate)[:, None] * torch.from_numpy(~job.blanks()), job.n
            grad_a = (
                _weight_gradient(a, shares[:, :n], duals[:, :n], rate[:, :n]) if for_a else None
            )
            grad_b = (
                _weight_gradient(b, shares[:, n:], duals[:, n:], rate[:, n:]) if for_b else None
            )
        return None, *arcs.gradients(mass, grad, value, for_x, for_y), grad_a, grad_b


# `apply` reads the signature on every call, which is slow unless it is stored.
Transport.forward.__signature__ = inspect.signature(Transport.forward)  # type: ignore[attr-defined]


def _shares(weights: Tensor | None, size: int, count: int) -> Tensor:
    if weights is None:
        return torch.full((size, count), 1 / count, dtype=torch.float64, device="cpu")
    weights = weights.double()
    return (weights / weights.sum(-1, keepdim=True)).expand(size, count)


def _weight_gradient(weights: Tensor, shares: Tensor, duals: Tensor, rate: Tensor) -> Tensor:
    """Centring the duals is the derivative of normalising the weights."""
    centred = duals - (duals * shares).sum(1, keepdim=True)
    grad = (rate * centred / weights.double().sum(-1, keepdim=True)).sum_to_size(weights.shape)
    # A far-off point of weight zero must not get inf, which its mask would turn into NaN.
    largest = torch.finfo(weights.dtype).max ** 0.75
    return torch.where(weights == 0, grad.clamp(-largest, largest), grad)


class _Arcs:
    """The entries of the inputs that the plans use."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def per_arc(self, values: Tensor) -> Tensor:
        return values if self.job.size == 1 else values[torch.from_numpy(self.job.plan.problem)]

    def flat(self, tensor: Tensor, index: Any, stride: int) -> Tensor:
        """Indices into the problems laid end to end, unless all of them share `tensor`."""
        shared = tensor.ndim == 2 or len(tensor) == 1
        return torch.from_numpy(index if shared else index + self.job.plan.problem * stride)


class _MatrixArcs(_Arcs):
    def __init__(self, job: Job, C: Tensor) -> None:
        super().__init__(job)
        self.C, self.entry = C, self.flat(C, job.plan.row * job.m + job.plan.col, job.n * job.m)

    def costs(self, lengths: Tensor) -> Tensor:
        return self.C.reshape(-1)[self.entry] / self.per_arc(lengths)

    def gradients(
        self, mass: Tensor, grad: Tensor, value: Tensor, for_x: bool, for_y: bool
    ) -> tuple[Tensor | None, None]:
        if not for_x:
            return None, None
        pull = (mass * self.per_arc(grad)).to(self.C.dtype)
        return _summed(pull[:, None], self.entry, self.C.numel()).view(self.C.shape), None


class _CloudArcs(_Arcs):
    def __init__(self, job: Job, x: Tensor, y: Tensor) -> None:
        super().__init__(job)
        self.x, self.y, d = x, y, x.shape[-1]
        self.row, self.col = self.flat(x, job.plan.row, job.n), self.flat(y, job.plan.col, job.m)
        self.in_order = job.in_order
        start = x.reshape(-1, d) if self.in_order else x.reshape(-1, d).index_select(0, self.row)
        end = y.reshape(-1, d).index_select(0, self.col)
        if job.recipe.period is not None or job.recipe.p != 2:
            start = start.double()
        self.move = start - end
        if len(lengths := check_period(job.recipe.period, d)):
            period = torch.from_numpy(lengths)
            turns = torch.round(self.move.detach() / period)
            self.move = self.move - period.nan_to_num(posinf=0) * turns

    def costs(self, lengths: Tensor) -> Tensor:
        return _norm_power(self.move / self.per_arc(lengths)[:, None], self.job.recipe.p)

    def gradients(
        self, mass: Tensor, grad: Tensor, value: Tensor, for_x: bool, for_y: bool
    ) -> tuple[Tensor | None, Tensor | None]:
        p, root = self.job.recipe.p, self.job.recipe.root
        strength = mass * self.per_arc(grad / value if root else grad * p)
        if p != 2:
            # Measured in units of W_p, no power of a distance leaves the range of a float.
            move = self.move / self.per_arc(value)[..., None] if root else self.move
            strength = strength * _norm_power(move, p - 2)
        pull, d = self.move * strength.to(self.move.dtype)[:, None], self.move.shape[1]
        x, y, grad_x, grad_y = self.x, self.y, None, None
        if for_x:
            grad_x = (pull if self.in_order else _summed(pull, self.row, x.numel() // d)).view(
                x.shape
            )
        if for_y:
            grad_y = -_summed(pull, self.col, y.numel() // d).view(y.shape)
        return grad_x, grad_y


def _norm_power(vectors: Tensor, power: float) -> Tensor:
    """`|vector| ** power`, which is 0 for a zero vector, as are its derivatives."""
    squares = vectors.square().sum(1)
    at_zero = squares == 0
    return squares.masked_fill(at_zero, 1).pow(power / 2).masked_fill(at_zero, 0)


def _summed(rows: Tensor, index: Tensor, count: int) -> Tensor:
    return rows.new_zeros(count, rows.shape[1]).index_add_(0, index, rows)
