import pickle

import pytest
import torch
from torchmetrics import MetricCollection

from rbcd_torch import w2_distance
from rbcd_torch.training import WassersteinMetric

from ..certificate import cost_matrix
from ..references import by_pot


def exact(x, y, p=2, period=None):
    return pytest.approx(by_pot(cost_matrix(x.detach(), y, p, period)) ** (1 / p), rel=1e-6)


@pytest.mark.parametrize(("p", "period"), [(2, None), (1, 2.0)])
def test_it_is_the_distance_between_all_points_since_the_reset(rng, p, period):
    metric = WassersteinMetric(p, period=period, compute_on_cpu=True)
    metric.update(torch.ones(3, 5), torch.zeros(3, 5))
    metric.compute()
    metric.reset()
    x = torch.randn(50, 3, requires_grad=True)
    y = torch.randn(40, 3)
    metric.update(x[:20], y[:0])
    assert metric(x[20:30], y[:25]).item() == exact(x[20:30], y[:25], p, period)
    metric.update(x[30:], y[25:].numpy())
    for same in (metric.clone(), pickle.loads(pickle.dumps(metric)), metric):
        assert same.compute().item() == exact(x, y, p, period)
        assert not same.compute().requires_grad


def test_the_callers_tensor_may_be_reused():
    metric = WassersteinMetric(p=1)
    buffer = torch.zeros(2)
    for value in (1, 3):
        metric.update(buffer.fill_(value), torch.zeros(2))
    assert metric.compute() == 2


def test_metrics_of_one_collection_keep_their_own_options(rng):
    metrics = {"w1": WassersteinMetric(1), "debiased": WassersteinMetric(debias=True)}
    collection = MetricCollection(metrics)
    x, y = torch.randn(2, 30, 2)
    for pair in zip(x.split(10), y.split(10), strict=True):
        collection.update(*pair)
    found = collection.compute()
    assert found["w1"].item() == exact(x, y, 1)
    assert found["debiased"] == w2_distance(x, y, debias=True)


def test_bad_input_is_named_and_leaves_the_points_as_they_were():
    with pytest.raises(ValueError, match="leave gather out"):
        WassersteinMetric(gather=True)
    with pytest.raises(TypeError, match="blur"):
        WassersteinMetric(blur=0.1)
    metric = WassersteinMetric()
    with pytest.raises(ValueError, match="no points"), pytest.warns(UserWarning, match="update"):
        metric.compute()
    metric.update(torch.zeros(1, 4), torch.ones(1, 4))
    for x, y, message in [
        (torch.ones(2, 4), torch.ones(2, 2, 2), r"y must have shape.*flatten"),
        (torch.ones(2, 4), torch.ones(2, 3), "x and y must have the same dimension"),
        (torch.ones(2, 3), torch.ones(2, 3), "the earlier x has 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            metric.update(x, y)
    assert metric.compute() == 2
