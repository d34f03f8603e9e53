import pickle

import matplotlib.pyplot as plt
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
        (torch.ones(2, 4), torch.ones(2, 2, 2), r"target must have shape.*flatten"),
        (torch.ones(2, 4), torch.ones(2, 3), "preds and target must have the same dimension"),
        (torch.ones(2, 3), torch.ones(2, 3), "the earlier preds has 4"),
        (torch.ones(2, 4), torch.ones(2, 4) / 0, "target must be finite"),
    ]:
        for call in (metric.update, metric):
            with pytest.raises(ValueError, match=message):
                call(x, y)
    assert metric.compute() == 2


def test_a_last_batch_of_one_point_loses_nothing_under_debias(rng):
    x, y = torch.randn(2, 21, 3)
    metric = WassersteinMetric(debias=True)
    metric(x[:20], y[:20])
    with pytest.raises(ValueError, match="at least 2 points"):
        metric(x[20:], y[20:])
    with pytest.raises(ValueError, match="debias=True does not go with the weights"):
        metric.update(x, y, torch.ones(21))
    assert metric.compute() == w2_distance(x[:20], y[:20], debias=True)


def test_a_call_leaves_the_stored_points_where_they_are(rng):
    metric = WassersteinMetric()
    metric(preds=torch.ones(2), target=torch.ones(2))
    (stored,) = metric.x
    metric(torch.ones(2), torch.ones(2))
    assert metric.x[0] is stored


@pytest.mark.parametrize("options", [{}, {"unbalanced": 0.5}, {"mass": 0.7}], ids=str)
def test_points_without_weights_weigh_one_beside_those_with(rng, options):
    x, y = torch.randn(2, 30, 2)
    a = torch.cat([torch.rand(10), torch.ones(20)])
    b = torch.cat([torch.ones(20), torch.rand(10)])
    a[0], x[0] = 0, torch.nan
    metric = WassersteinMetric(**options)
    first = metric(x[:10], y[:10], a[:10])
    metric.update(preds=x[10:20], target=y[10:20])
    with pytest.raises(ValueError, match="b has a negative weight"):
        metric.update(x[20:], y[20:], b=-b[20:])
    metric.update(x[20:], y[20:], b=b[20:].tolist())
    torch.testing.assert_close(first, w2_distance(x[:10], y[:10], a[:10], b[:10], **options))
    torch.testing.assert_close(metric.compute(), w2_distance(x, y, a, b, **options))


def test_float16_points_are_joined_under_bfloat16_autocast(rng):
    x, y = torch.randn(2, 30, 2).half()
    metric = WassersteinMetric()
    with torch.autocast("cpu", torch.bfloat16):
        for pair in zip(x.split(10), y.split(10), strict=True):
            metric(*pair)
        assert metric.compute().item() == exact(x.float(), y.float())


def test_it_plots_its_value_or_a_series():
    metric = WassersteinMetric()
    series = [metric([0.0], [1.0 * k]) for k in (1, 7)]
    assert metric.plot()[1].lines[0].get_ydata() == [5]
    assert metric.plot(series)[1].lines[0].get_ydata().tolist() == [1, 7]
    plt.close("all")
