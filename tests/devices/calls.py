"""The table of calls. Each takes a `Tensors`, `t`, and draws its inputs from that.

`t(5, 2)` is a tensor on the device that needs a gradient. A call returns tensors, arrays or
numbers, in any nesting of lists and tuples. They must equal those of the same call on the CPU, and
so must the gradients of their sum. Each tensor must be on the device.
"""

import copy

import torch

from rbcd_torch import (
    Coupling,
    TransportLoss,
    W2Loss,
    WassersteinLoss,
    barycenter,
    gromov_wasserstein,
    linear_sum_assignment,
    optimal_pairs,
    pairwise_wasserstein,
    transport_cost,
    w2_distance,
)
from rbcd_torch.training import KeptBatches, WassersteinMetric


def twice(module, *arguments, **keywords):
    """The second call has a warm start."""
    return [module(*arguments, **keywords) for _ in range(2)]


def solved_parts(coupling):
    pairs = coupling.sample(5, torch.Generator("cpu").manual_seed(0))
    assert coupling.plan.device == coupling.value.device
    return coupling.value, coupling.u, coupling.v, coupling.x, coupling.y, pairs


def moved_points(coupling, points):
    return coupling.transform(), coupling.transform(points), coupling.interpolate(0.25)


def over_an_epoch(metric, batches):
    for noise, batch in KeptBatches(batches, 2, torch.ones_like):
        metric.update(noise, batch)
    return metric.compute()


CALLS = {
    "W2Loss": lambda t: twice(W2Loss(), t(9, 2), t(7, 2), t(9), t(7)),
    "WassersteinLoss": lambda t: WassersteinLoss(1, reduction="none")(t(3, 9, 2), t(7, 2)),
    "half precision": lambda t: w2_distance(t(9, 2, dtype=torch.half), t(7, 2, dtype=torch.half)),
    "ragged clouds": lambda t: w2_distance(t.clouds(4, 6), t.clouds(5, 3), [t(4), None]),
    "debias": lambda t: twice(W2Loss(debias=True, reduction="none"), t(2, 9, 2), t(9, 2)),
    "debias, ragged": lambda t: w2_distance(t.clouds(4, 7), t.clouds(4, 7), debias=True),
    "debias, function": lambda t: w2_distance(t(8, 2), t(8, 2), metric=t.metric(), debias=True),
    "WassersteinMetric": lambda t: over_an_epoch(WassersteinMetric(), t.clouds(4, 6)),
    "transport_cost": lambda t: transport_cost(t(9, 7), t(9), t(7)),
    "TransportLoss": lambda t: twice(TransportLoss(), t(2, 9, 7)),
    "pairwise_wasserstein": lambda t: pairwise_wasserstein(t.clouds(4, 6, 5)),
    "optimal_pairs": lambda t: optimal_pairs(t(6, 2, 2), t(8, 2, 2)),
    "linear_sum_assignment": lambda t: linear_sum_assignment(t(2, 6, 8)),
    "barycenter": lambda t: barycenter(t.clouds(5, 6), shares=t(2)),
    "Coupling": lambda t: solved_parts(Coupling(t(9, 2), t(7, 2), t(9), t(7))),
    "Coupling, own metric": lambda t: solved_parts(Coupling(t(9, 2), t(7, 2), metric=t.metric())),
    "Coupling, moves": lambda t: moved_points(Coupling(t(9, 2), t(20, 2), t(9)), t(5, 2)),
    "Coupling, inverse on a torus": lambda t: moved_points(
        Coupling(t(9, 2), t(7, 2), period=1, unmatched=(t(9) / 20, 0.01)).inverse(), t(5, 2)
    ),
    "Coupling, pickled": lambda t: moved_points(
        copy.copy(Coupling(t(9, 2), t(7, 2), mass=0.5)), t.array(5, 2)
    ),
    "gromov_wasserstein": lambda t: gromov_wasserstein(t(6, 2), t(7, 3), t(6), t(7)),
}
