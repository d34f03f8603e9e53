"""The table of calls. Each takes a `Tensors`, `t`, and draws its inputs from that.

`t(5, 2)` is a tensor on the device that needs a gradient. A call returns tensors, arrays or
numbers, in any nesting of lists and tuples. They must equal those of the same call on the CPU, and
so must the gradients of their sum. Each tensor must be on the device.
"""

import copy

import numpy as np
import scipy.sparse
import torch
from matplotlib.figure import Figure
from torch.utils.checkpoint import checkpoint

from rbcd_torch import (
    Coupling,
    GridWassersteinLoss,
    GromovWassersteinLoss,
    TransportLoss,
    W2Loss,
    WassersteinLoss,
    barycenter,
    compat,
    conformal,
    gromov_wasserstein,
    linear_sum_assignment,
    optimal_pairs,
    pairwise_wasserstein,
    plot,
    round_plan,
    solve,
    solve_lp,
    solve_sample,
    transport_cost,
    w2_distance,
)
from rbcd_torch.deep_particle import simulate
from rbcd_torch.training import KeptBatches, WassersteinMetric


def twice(module, *arguments, **keywords):
    """The second call has a warm start."""
    return [module(*arguments, **keywords) for _ in range(2)]


def on_cpu(t, result):
    """Check that a result is on the CPU, as its x is, and hand it on for the comparison."""
    assert result.is_cpu
    return result.float().to(t.device)


def error_of(call, *arguments, **keywords):
    try:
        call(*arguments, **keywords)
    except ValueError as error:
        return str(error)
    raise AssertionError("the bad input was accepted")


def slopes(loss, *leaves):
    """Give first derivatives with a graph, so that their own gradients are second derivatives."""
    gradients = torch.autograd.grad(loss(*leaves), leaves, create_graph=True)
    return [gradient.square() for gradient in gradients]


def padded(t, *shape):
    """Draw points or costs whose first row is NaN, and weights that make it padding."""
    values = t(*shape)
    weights = t.fixed(shape[0])
    weights[0] = 0
    return torch.cat([values[:1].detach() * torch.nan, values[1:]]), weights


def fields(solution):
    return solution.value, solution.plan.toarray(), solution.u, solution.v


def without_graph(call, *arguments, **keywords):
    with torch.inference_mode():
        return call(*arguments, **keywords)


def under_autocast(t, call, *arguments):
    with torch.autocast(t.device.type, torch.bfloat16):
        return call(*arguments)


def solved_parts(coupling):
    pairs = coupling.sample(5, torch.Generator("cpu").manual_seed(0))
    return coupling.value, coupling.plan, coupling.u, coupling.v, coupling.x, coupling.y, pairs


def moved_points(coupling, points):
    return coupling.transform(), coupling.transform(points), coupling.interpolate(0.25)


def over_an_epoch(metric, batches):
    for noise, batch in KeptBatches(batches, 2, torch.ones_like):
        metric.update(noise, batch)
    return metric.compute()


def axes():
    return Figure().add_subplot()


class Learned(torch.nn.Module):
    """This metric is a module, and so tells on which device it works."""

    def __init__(self, matrix):
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, x, y):
        return ((x @ self.matrix)[:, :, None] - (y @ self.matrix)[:, None]).square().sum(-1)


HALF = {"dtype": torch.float16}
BRAIN = {"dtype": torch.bfloat16}
CPU = {"device": "cpu"}

LOSSES = {
    "W2Loss": lambda t: twice(W2Loss(), t(9, 2), t(7, 2), t(9), t(7)),
    "W2Loss, large": lambda t: twice(W2Loss(), t(400, 2), t(300, 2), key=t.fixed(2)),
    "WassersteinLoss": lambda t: WassersteinLoss(1, reduction="none")(t(3, 9, 2), t(7, 2)),
    "widest dtype": lambda t: w2_distance(t(9, 2, dtype=t.widest), t(7, 2)),
    "half precision": lambda t: w2_distance(t(9, 2, **HALF), t(7, 2, **HALF), t(9, **BRAIN)),
    "autocast": lambda t: under_autocast(t, w2_distance, t(9, 2, **HALF), t(7, 2, **HALF)),
    "integers": lambda t: w2_distance((9 * t.fixed(9, 2)).long(), (9 * t.fixed(7, 2)).int()),
    "images": lambda t: w2_distance(t(66, 1000), t(66, 1000)),
    "images, cosine": lambda t: twice(W2Loss(metric="cosine"), t(2, 9, 500), t(7, 500), t(9)),
    "images, ragged": lambda t: w2_distance([t(4, 500), t(6, 500, **HALF)], t(5, 500)),
    "images, debias": lambda t: w2_distance(t(8, 500), t(8, 500), debias=True),
    "images, penalty": lambda t: w2_distance(t(9, 500), t(7, 500), unmatched=40 + t()),
    "images, plan": lambda t: w2_distance(t(9, 500), t(7, 500), return_plan=True),
    "images, equal": lambda t: w2_distance(*[t(9, 500)] * 2),
    "images, NaN": lambda t: error_of(w2_distance, padded(t, 9, 500)[0], t(7, 500)),
    "images, second derivatives": lambda t: slopes(w2_distance, t(9, 500), t(7, 500)),
    "skip_empty": lambda t: w2_distance(t.clouds(4, 0), t(5, 2), skip_empty=True, reduction="none"),
    "skip_empty, all": lambda t: w2_distance(t(0, 2), t(5, 2), skip_empty=True, return_plan=True),
    "vmap": lambda t: torch.func.vmap(W2Loss())(t(3, 9, 2), t(3, 7, 2), t(3, 9)),
    "line": lambda t: w2_distance(t(9), t(7)),
    "torus": lambda t: w2_distance(t(9, 2), t(7, 2), period=t.fixed(2)),
    "sphere": lambda t: w2_distance(t(9, 3), t(7, 3), t(9), metric="angular"),
    "numbers as tensors": lambda t: WassersteinLoss(1 + t.fixed(), mass=t.fixed() / 2)(t(9), t(7)),
    "unmatched": lambda t: w2_distance(t(9, 2), t(7, 2), unmatched=(t(9) / 9, t() / 9)),
    "unbalanced": lambda t: W2Loss(unbalanced=t())(t(9, 2), t(7, 2), t(9)),
    "empty side": lambda t: w2_distance(t(0, 2), t(7, 2), unmatched=t()),
    "NaN": lambda t: w2_distance(padded(t, 9, 2)[0], t(7, 2), nan_policy="propagate"),
    "NaN refused": lambda t: error_of(w2_distance, padded(t, 9, 2)[0], t(7, 2)),
    "ragged clouds": lambda t: w2_distance(t.clouds(4, 6), t.clouds(5, 3), [t(4), None]),
    "list of dtypes": lambda t: w2_distance([t(4, 2, **HALF), t(6, 2, **BRAIN)], t(5, 2)),
    "list of devices": lambda t: w2_distance([t(4, 2), t(6, 2, **CPU)], t(5, 2)),
    "list of rows": lambda t: w2_distance([t(2), t(2), t(2)], t(5, 2)),
    "list of 0-d tensors": lambda t: w2_distance([t(), t(), t()], t(5), [t(), t(), t()]),
    "list of mixed numbers": lambda t: w2_distance([[t.fixed(), 1.0], [2, t.fixed()]], t(5, 2)),
    "NumPy target": lambda t: w2_distance(t(9, 2), t.array(7, 2), t.array(9)),
    "NumPy source": lambda t: w2_distance(t.array(9, 2), t(7, 2)),
    "target on the CPU": lambda t: w2_distance(t(9, 2), t(7, 2, dtype=torch.double, **CPU)),
    "source on the CPU": lambda t: on_cpu(t, w2_distance(t(9, 2, **CPU), t(7, 2))),
    "plan": lambda t: w2_distance(t(9, 2), t(7, 2), return_plan=True),
    "plans of a batch": lambda t: w2_distance(t(2, 9, 2), t(7, 2), return_plan=True),
    "ragged plans": lambda t: w2_distance(t.clouds(4, 6), t.clouds(5, 3), return_plan=True),
    "init": lambda t: w2_distance(t(9, 2), t(7, 2), init=(1 + t.fixed(9, 7)) / 100),
    "second derivatives": lambda t: slopes(w2_distance, t(9, 2), t(7, 2), t(9), t(7)),
    "checkpointing": lambda t: checkpoint(w2_distance, t(9, 2), t(7, 2), use_reentrant=False),
    "copied module": lambda t: copy.deepcopy(W2Loss(unmatched=t.fixed()))(t(9, 2), t(7, 2)),
    "pairwise_wasserstein": lambda t: pairwise_wasserstein(t.clouds(4, 6, 5)),
    "pairwise, two sets": lambda t: pairwise_wasserstein(t(2, 5, 2), t(3, 4, 2), t(2, 5), t(4)),
    "pairwise, no graph": lambda t: without_graph(pairwise_wasserstein, t(3, 5, 2, **BRAIN)),
}

GRIDS = {
    "lines": lambda t: WassersteinLoss(1)(t(3, 9, 1), t(7, 1), t(3, 9)),
    "histograms": lambda t: GridWassersteinLoss(1, 1, reduction="none")(t(2, 3, 9), t(2, 3, 9)),
    "grid": lambda t: twice(GridWassersteinLoss(2, 1), t(2, 15, 16), t.fixed(2, 15, 16)),
    "images, unmatched": lambda t: GridWassersteinLoss(2)(t(3, 4), t(3, 4), unmatched=(t(3, 4), 1)),
    "images, own metric": lambda t: GridWassersteinLoss(2, metric=t.metric())(t(3, 4), t(3, 4)),
    "images, bfloat16": lambda t: GridWassersteinLoss(2)(t(3, 4, **BRAIN), t(3, 4, **BRAIN)),
    "faint tails": lambda t: GridWassersteinLoss(1, unbalanced=1)((90 * t(9)).softmax(0), t(9)),
    "grid, plan": lambda t: GridWassersteinLoss(2, spacing=t.fixed(2))(
        t(2, 3, 4), t(2, 3, 4), return_plan=True
    ),
}

GIVEN_COSTS = {
    "transport_cost": lambda t: transport_cost(t(9, 7), t(9), t(7)),
    "TransportLoss": lambda t: twice(TransportLoss(), t(2, 9, 7)),
    "costs, large": lambda t: twice(TransportLoss(), t(300, 250)),
    "costs, transposed": lambda t: transport_cost(t(9, 7).T),
    "costs, shared": lambda t: transport_cost(t(9, 7), t(3, 9), reduction="none"),
    "costs, ragged": lambda t: transport_cost([t(4, 5), t(6, 3, **HALF)], return_plan=True),
    "costs, widest dtype": lambda t: transport_cost(t(9, 7, dtype=t.widest)),
    "costs, bfloat16": lambda t: transport_cost(t(9, 7, **BRAIN)),
    "costs, integers": lambda t: transport_cost((99 * t.fixed(9, 7)).long(), t(9)),
    "costs, padded": lambda t: transport_cost(*padded(t, 9, 7)),
    "costs, forbidden": lambda t: transport_cost(t(9, 7).masked_fill(t.fixed(9, 7) > 1, np.inf)),
    "costs, NaN": lambda t: transport_cost(padded(t, 9, 7)[0], nan_policy="propagate"),
    "costs, empty": lambda t: transport_cost(t(0, 7), None, t(7), unmatched=t()),
    "costs, unbalanced": lambda t: transport_cost(t(9, 7), t(9), unbalanced=t()),
    "costs, sparse": lambda t: transport_cost(t(9, 7).to_sparse(), t(9)),
    "costs, second derivatives": lambda t: slopes(transport_cost, t(9, 7), t(9), t(7)),
    "costs, checkpointing": lambda t: checkpoint(transport_cost, t(9, 7), use_reentrant=False),
    "costs, inference": lambda t: without_graph(transport_cost, t(9, 7)),
    "costs, torch.func": lambda t: torch.func.grad(transport_cost)(t.fixed(9, 7)),
}

OWN_METRICS = {
    "metric": lambda t: twice(W2Loss(metric=t.metric()), t(9, 2), t(7, 2), t(9)),
    "metric, large": lambda t: w2_distance(t(600, 2), t(500, 2), metric=t.metric()),
    "metric, far off": lambda t: W2Loss(metric=torch.cdist)(t(60, 2) + 1000, t(50, 2) + 1000),
    "metric, ragged": lambda t: w2_distance(t.clouds(4, 6), t(5, 2), metric=t.metric()),
    "metric, two dtypes": lambda t: w2_distance(t(9, 2, **HALF), t(7, 2), metric=t.metric()),
    "metric, penalty": lambda t: w2_distance(t(9, 2), t(7, 2), metric=t.metric(), unbalanced=t()),
    "metric, at zero": lambda t: w2_distance(*[t(9, 2)] * 2, metric=t.metric()),
    "metric, inference": lambda t: without_graph(W2Loss(metric=t.metric()), t(9, 2), t(7, 2)),
    "metric, second derivatives": lambda t: slopes(W2Loss(metric=t.metric()), t(9, 2), t(7, 2)),
    "metric, listed target": lambda t: W2Loss(metric=t.metric())(t(9, 2), t.array(7, 2).tolist()),
    "metric, x on the CPU": lambda t: on_cpu(t, W2Loss(metric=t.metric())(t(9, 2, **CPU), t(7, 2))),
    "metric, only it on the device": lambda t: on_cpu(
        t, W2Loss(metric=Learned(t(2, 3)))(t(9, 2, **CPU), t(7, 2, **CPU))
    ),
    "metric, only y on the device": lambda t: on_cpu(
        t, W2Loss(metric=Learned(t(2, 3, **CPU)))(t(9, 2, **CPU), t(7, 2))
    ),
    "metric, pairwise": lambda t: pairwise_wasserstein(t.clouds(4, 6), metric=t.metric()),
    "metric, pairwise NaN": lambda t: error_of(
        pairwise_wasserstein, [t(4, 2), padded(t, 5, 2)[0]], metric=t.metric()
    ),
    "metric, pairs": lambda t: optimal_pairs(t(6, 2), t(8, 2), metric=t.metric()),
    "metric, pairs with x on the CPU": lambda t: optimal_pairs(
        t(6, 2, **CPU), t(8, 2), metric=t.metric()
    )[1],
}

MATCHERS = {
    "optimal_pairs": lambda t: optimal_pairs(t(6, 2, 2), t(8, 2, 2, **BRAIN)),
    "pairs, labels": lambda t: optimal_pairs(t(9, 2), t(9, 2), labels=(3 * t.fixed(9)).long()),
    "pairs, images": lambda t: optimal_pairs(t(9, 500), t(7, 500), metric="cosine"),
    "pairs, images with labels": lambda t: optimal_pairs(
        t(9, 500), t(7, 500), labels=((2 * t.fixed(9)).long(), [0, 1, 1, 2, 2, 1, 1])
    ),
    "pairs, vmap": lambda t: torch.func.vmap(optimal_pairs)(t(2, 6, 2), t(2, 8, 2)),
    "linear_sum_assignment": lambda t: linear_sum_assignment(t(2, 6, 8)),
    "assignment, one matrix": lambda t: linear_sum_assignment(t(6, 8, **HALF), maximize=True),
    "assignment, list": lambda t: linear_sum_assignment([t(6, 8), t(3, 0)], cost_limit=t.fixed()),
}

METHODS = {
    "barycenter": lambda t: barycenter(t.clouds(5, 6), [t.fixed(5), None], shares=t(2)),
    "barycenter, init": lambda t: barycenter(t(2, 5, 2), shares=[t(), t()], init=t.fixed(4, 2)),
    "gromov_wasserstein": lambda t: gromov_wasserstein(t(6, 2), t(7, 3), t(6), t(7), starts=2),
    "GromovWassersteinLoss": lambda t: twice(GromovWassersteinLoss(), t(2, 6, 2), t(7, 3)),
    "Gromov, fused": lambda t: gromov_wasserstein(t(6, 2), t(7, 3), C=t(6, 7), metric="cityblock"),
    "Gromov, matrices": lambda t: gromov_wasserstein(t(6, 6), t(7, 7), metric="precomputed"),
    "Gromov, NumPy matrix": lambda t: gromov_wasserstein(
        t(6, 6), t.array(7, 7), metric="precomputed"
    ),
    "Gromov, function": lambda t: gromov_wasserstein(t.clouds(6, 4), t(7, 2), metric=t.metric()),
    "Gromov, function on equal spaces": lambda t: gromov_wasserstein(
        *[t(6, 2)] * 2, metric=t.metric()
    ),
    "Gromov, function and padding": lambda t: gromov_wasserstein(
        y=t(7, 2), metric=t.metric(), **dict(zip("xa", padded(t, 6, 2), strict=True))
    ),
    "Gromov, plan": lambda t: gromov_wasserstein(
        t(6, 2), t(7, 3), init=t.fixed(6, 7), return_plan=True
    ),
}

COUPLINGS = {
    "Coupling": lambda t: solved_parts(Coupling(t(9, 2), t(7, 2), t(9), t(7))),
    "Coupling, own metric": lambda t: solved_parts(Coupling(t(9, 2), t(7, 2), metric=t.metric())),
    "Coupling, moves": lambda t: moved_points(Coupling(t(9, 2), t(20, 2), t(9)), t(5, 2)),
    "Coupling, inverse on a torus": lambda t: moved_points(
        Coupling(t(9, 2), t(7, 2), period=1, unmatched=(t(9) / 20, 0.01)).inverse(), t(5, 2)
    ),
    "Coupling, pickled": lambda t: moved_points(
        copy.copy(Coupling(t(9, 2), t(7, 2), mass=0.5)), t.array(5, 2)
    ),
    "Coupling, bfloat16": lambda t: moved_points(
        Coupling(t(9, 2, **BRAIN), t(7, 2, **BRAIN)), t(5, 2, **BRAIN)
    ),
    "Coupling, split sources": lambda t: Coupling(x := t(3, 2), t(20, 2)).transform(x),
    "Coupling, NumPy target": lambda t: Coupling(t(9, 2), t.array(7, 2)).transform(),
}

TRAINING = {
    "debias": lambda t: twice(W2Loss(debias=True, reduction="none"), t(2, 9, 2), t(9, 2)),
    "debias, ragged": lambda t: w2_distance(t.clouds(4, 7), t.clouds(4, 7), debias=True),
    "debias, function": lambda t: w2_distance(t(8, 2), t(8, 2), metric=t.metric(), debias=True),
    "WassersteinMetric": lambda t: over_an_epoch(WassersteinMetric(), t.clouds(4, 6)),
    "debias, NumPy target": lambda t: W2Loss(debias=True)(t(8, 2), t.array(8, 2)),
    "debias, function and x on the CPU": lambda t: on_cpu(
        t, W2Loss(debias=True, metric=t.metric())(t(8, 2, **CPU), t(8, 2, **BRAIN))
    ),
    "debias, NaN": lambda t: error_of(
        W2Loss(debias=True, metric=t.metric()), padded(t, 8, 2)[0], t(8, 2)
    ),
    "WassersteinMetric, function": lambda t: over_an_epoch(
        WassersteinMetric(metric=t.metric(), debias=True), t.clouds(4, 6)
    ),
    "WassersteinMetric, weights": lambda t: WassersteinMetric()(t(4, 2), t(5, 2), t(4), t.array(5)),
    "WassersteinMetric, NumPy target": lambda t: WassersteinMetric()(t(4, 2), t.array(5, 2)),
}

DROP_INS = {
    "emd": lambda t: compat.emd(t.shares(6), t.shares(7), t(6, 7), log=True),
    "emd, sparse": lambda t: compat.emd(t.shares(6), t.shares(7), t.fixed(6, 7).to_sparse()),
    "emd, SciPy's costs": lambda t: compat.emd(
        t.shares(6), [], scipy.sparse.coo_array(t.array(6, 7))
    ),
    "emd2": lambda t: compat.emd2(t(6).softmax(0), t(7).softmax(0), t(6, 7), return_matrix=True),
    "emd2, columns": lambda t: compat.emd2([], t(7, 2).softmax(0), t(6, 7)),
    "SciPy's assignment": lambda t: compat.linear_sum_assignment(t.fixed(6, 7)),
}

ON_ARRAYS = {
    "solve": lambda t: fields(solve(t.fixed(6, 7), t.shares(6), t.shares(7))),
    "solve, sparse": lambda t: fields(solve(t.fixed(6, 7).to_sparse())),
    "solve, rows": lambda t: fields(solve([t.fixed(7), t.fixed(7)], mass=t.fixed() / 2)),
    "solve, penalties": lambda t: fields(solve(t.fixed(6, 7), unmatched=(t.fixed(6), t.fixed()))),
    "solve, graph refused": lambda t: error_of(solve, t(6, 7)),
    "solve_sample": lambda t: fields(
        solve_sample(t.fixed(6, 2), t.fixed(7, 2), t.shares(6), period=t.fixed())
    ),
    "round_plan": lambda t: round_plan(t.fixed(6, 7), t.shares(6), t.shares(7)),
    "solve_lp": lambda t: solve_lp(t.fixed(6), t.fixed(1, 6), t.fixed(1)).x,
    "is_conformal": lambda t: conformal.is_conformal(t.fixed(3, 3) / 99, t.fixed(3, 3)),
    "simulate": lambda t: (
        simulate("cellular", 0.25, init=t.fixed(20, 2), periods=3, seed=0).particles
    ),
    "plot.clouds": lambda t: plot.clouds(t(6, 2), t(7, 2), ax=axes()).dataLim.bounds,
    "plot.plan": lambda t: plot.plan(t(6, 2), t(7, 2), t(6, 7), ax=axes()).dataLim.bounds,
    "plot.density": lambda t: plot.density(t(60, 2), ax=axes()).dataLim.bounds,
}

CALLS = LOSSES | GRIDS | GIVEN_COSTS | OWN_METRICS | MATCHERS | METHODS | COUPLINGS
CALLS |= TRAINING | DROP_INS | ON_ARRAYS
