"""Distances that a device multiplies out are as exact as SciPy's sums of differences."""

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from rbcd_torch import WassersteinLoss, optimal_pairs, w2_distance


def hard_clouds():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 40, 500))
    sides = np.where(np.arange(40) % 2, 1e6, -1e6)[:, None]
    yield x + 1000, y + 1000
    yield x, rng.permutation(x) + 1e-7 * y
    yield x + sides, y + sides
    yield 1e-150 * x, 1e-150 * y


def check_exactness(device):
    precision = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")  # This allows TF32.
    try:
        for x, y in hard_clouds():
            for dtype in (np.float64, np.float32):
                check_clouds(x.astype(dtype), y.astype(dtype), device)
    finally:
        torch.set_float32_matmul_precision(precision)


def check_clouds(x, y, device):
    rounding = max(1e-12, 2 * float(np.finfo(x.dtype).eps))
    costs = cdist(x, y)
    best = costs[linear_sum_assignment(costs)].mean()
    source = torch.tensor(x, device=device, requires_grad=True)
    target = torch.tensor(y, device=device)
    assert WassersteinLoss(1)(source, target).item() == pytest.approx(best, rel=rounding, abs=0)
    i, j = (side.cpu().numpy() for side in optimal_pairs(source, target, p=1))
    assert costs[i, j].mean() == pytest.approx(best, rel=1e-12, abs=0)

    j = linear_sum_assignment(costs**2)[1]
    w2_distance(source, target, squared=True).backward()
    expected = 2 * (x.astype(float) - y[j]) / len(x)
    assert abs(source.grad.cpu().numpy() - expected).max() <= 4 * rounding * abs(expected).max()
