"""`warm_stats()` counts the problems, and those that really started warm."""

import copy
import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from rbcd_torch import GromovWassersteinLoss, TransportLoss, W2Loss
from rbcd_torch.loss import module_base


@pytest.mark.parametrize("options", [{}, {"mass": 0.8}, {"unmatched": 0.5}, {"unbalanced": 1.0}])
def test_a_kept_batch_is_warm_and_a_fresh_one_is_not(rng, cold_starts, options):
    loss = W2Loss(**options)
    for x, y in torch.randn(2, 2, 3, 400, 2):
        for step in range(3):
            loss(x + 1e-4 * step, y)
    assert len(cold_starts) == 6
    assert loss.warm_stats()[:2] == (18, 12)


def test_small_problems_and_those_without_warm_starts_count_as_cold(rng):
    for loss, n in ((W2Loss(), 20), (W2Loss(warm_start=False), 400)):
        x, y = torch.randn(2, n, 2)
        loss(x, y)
        loss(x, y)
        assert loss.warm_stats()[:2] == (2, 0)


def test_given_costs_are_counted(rng):
    loss = TransportLoss()
    C = torch.rand(300, 400)
    loss(C)
    loss(C)
    assert loss.warm_stats()[:2] == (2, 1)


@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("count", [1, 2])
def test_gromov_wasserstein_is_warm_only_if_it_used_its_last_plan(rng, metric, starts, count):
    loss = GromovWassersteinLoss(metric=metric, starts=starts)
    x = torch.randn(count, 40, 2)
    y = x.flip(1) + 0.05 * torch.randn_like(x)
    _, plan = loss(x, y, return_plan=True)
    loss(x + 1e-3 * y, y)
    assert loss.warm_stats()[:2] == (2 * count, count)
    loss(x, y, init=plan)
    loss(*torch.randn(2, count, 40, 2))
    loss(x, x)
    assert loss.warm_stats()[:2] == (5 * count, count)


def test_seconds_add_up_until_a_reset_and_copies_begin_at_zero(monkeypatch):
    monkeypatch.setattr(
        module_base, "time", SimpleNamespace(perf_counter=itertools.count().__next__)
    )
    loss = W2Loss()
    for _ in range(3):
        loss(torch.ones(2, 4, 1), torch.zeros(4, 1))
    stats = loss.warm_stats()
    assert stats._asdict() == {"problems": 6, "warm": 0, "seconds": 3}
    assert pickle.loads(pickle.dumps(stats)) == stats
    assert copy.deepcopy(loss).warm_stats() == (0, 0, 0)
    loss.reset()
    assert loss.warm_stats() == (0, 0, 0)


def test_threads_lose_no_count(rng):
    loss = W2Loss()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda pair: loss(*pair), torch.randn(200, 2, 30, 2)))
    assert loss.warm_stats().problems == 200
