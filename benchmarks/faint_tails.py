"""A part of the stress run: KL losses between softmax outputs whose tails underflow.

A certified plan gives the gradients. With the row sums r, a weight times its gradient is ρ (a - r),
and the slope in ρ is KL(r, a).
"""

import math

import numpy as np
import torch
from torch import Tensor

from rbcd_torch import GridWassersteinLoss, solve_sample
from tests.certificate import cost_matrix, verify_penalised


def _bump(rng: np.random.Generator, points: np.ndarray) -> Tensor:
    """Give logits that fall by 30 to 5000 across the grid."""
    squares = np.square(points - rng.random(points.shape[1]) * points.max(0)).sum(1)
    return torch.from_numpy(-squares / squares.max() * 10 ** rng.uniform(1.5, 3.7))


def check_faint_tails(seed: int) -> None:
    rng = np.random.default_rng(seed)
    shape = [(100,), (37,), (12, 11)][rng.integers(3)]
    points = np.indices(shape).reshape(len(shape), -1).T.astype(float)
    dtype = [torch.float64, torch.float64, torch.float32][rng.integers(3)]
    p = int(rng.integers(1, 3))
    rho = torch.tensor(10 ** rng.uniform(-2, 1), dtype=torch.float64, requires_grad=True)
    other_rho = math.inf if rng.random() < 0.6 else 10 ** rng.uniform(-1, 2)
    logits = _bump(rng, points).to(dtype).requires_grad_()
    weights = logits.softmax(0)
    targets = _bump(rng, points).to(dtype).softmax(0)
    loss = GridWassersteinLoss(len(shape), p, power=True)
    value = loss(weights.view(shape), targets.view(shape), unbalanced=(rho, other_rho))
    in_logits, in_rho = torch.autograd.grad(value, (logits, rho))

    a, b = (side.detach().double().numpy() for side in (weights, targets))
    unbalanced = rho.item(), other_rho
    solution = solve_sample(points, points, a, b, p, unbalanced=unbalanced)
    verify_penalised(solution, cost_matrix(points, points, p), a, b, unbalanced=unbalanced)
    if other_rho == math.inf:  # Even a point that ships a mere trace has the slope of its best arc.
        least = (cost_matrix(points, points, p) - solution.v)[:, b > 0].min(1)
        slopes = [np.expm1(np.minimum(-u[a > 0] / rho.item(), 700)) for u in (solution.u, least)]
        np.testing.assert_allclose(slopes[0], slopes[1], 1e-6, 1e-6)
    shipped = solution.plan.sum(axis=1)
    ships = shipped > 0
    log_ratios = np.log(shipped[ships]) - np.log(a[ships])
    divergence = shipped[ships] @ log_ratios - shipped.sum() + a.sum()
    tolerance = 1e-6 if dtype == torch.float64 else 1e-4
    np.testing.assert_allclose(value.item(), solution.value, tolerance)
    np.testing.assert_allclose(in_rho.item(), divergence, tolerance, tolerance)
    np.testing.assert_array_less(in_logits.abs().numpy(), math.inf)
    if log_ratios.max(initial=0) + math.log(rho.item()) < math.log(torch.finfo(dtype).max):
        scaled = rho.item() * (a - shipped)
        expected = scaled - a * scaled.sum()
        np.testing.assert_allclose(in_logits.numpy(), expected, tolerance, tolerance * rho.item())
