"""The optimal cost near a solved problem in which mass may stay at a penalty.

The weights w are not scaled here, and ρ is each point's penalty. Δc, Δw and Δρ are the changes from
the solved problem. To first order, the cost changes by

    plan · Δc  +  ∂cost/∂w · Δw  +  ∂cost/∂ρ · Δρ

with the slopes that `Penalised.slopes` gives. Each kind of penalty adds its own higher terms, which
are exact while the plan keeps its support.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Floats, Ints, sums_by
from ...solver.batch_result import BatchResult
from ...solver.marginals.penalised import Penalised
from ...solver.marginals.unbalanced import LARGEST_LOG, Unbalanced
from ..reading.inputs import Inputs
from ..settings import Settings
from ..transforms import arrays_of
from .indexing import change_of, select_rows, sum_by_group
from .support import Support, change_of_duals, change_of_flow

#: A tree of the plan that ships less than this has no say in the second derivatives.
_LEAST_TREE_MASS = 1e-100
#: At a point without weight, z counts as at most this, so that the square of e^z stays finite.
_LARGEST_EMPTY_LOG = 300.0


class Slopes(NamedTuple):
    """Each field has an entry for each point of each problem, in the order of the duals."""

    problem: Ints
    weights: Floats
    shipped: Floats
    #: The derivatives of the problem's cost, in the user's units.
    in_weights: Floats
    in_penalties: Floats


def first_order_slopes(
    result: BatchResult, settings: Settings, a: Floats | None, b: Floats | None
) -> Slopes:
    spans = result.spans
    marginals = settings.marginals
    assert isinstance(marginals, Penalised)
    weights = np.empty(spans.nodes)
    for side, (given, counts) in enumerate(((a, spans.n), (b, spans.m))):
        problem, place, node = spans.points(side)
        weights[node] = 1 / counts[problem] if given is None else given.take(place)
    shipped = sums_by(np.concatenate(result.arc_nodes()), np.tile(result.plan.mass, 2), spans.nodes)
    with np.errstate(invalid="ignore"):  # A failed problem's weights may be infinite.
        in_weights, in_penalties = marginals.slopes(weights, shipped, result.duals)
    in_weights = np.nan_to_num(in_weights, nan=np.nan)  # A change of zero must cancel any slope.
    in_weights[result.undefined] = 0
    in_penalties[result.undefined] = 0
    in_penalties[marginals.penalties == np.inf] = 0
    node_problem = np.repeat(np.arange(spans.size, dtype=np.int64), spans.n + spans.m)
    return Slopes(node_problem, weights, shipped, in_weights, in_penalties)


def penalty_terms(
    result: BatchResult,
    inputs: Inputs,
    settings: Settings,
    costs: Tensor,
    penalties: Tensor,
    has_higher_terms: bool,
) -> Tensor:
    """Give each problem's change beyond `plan · Δc`. Both it and `costs` are in `cost_units`."""
    slopes = first_order_slopes(result, settings, *arrays_of(inputs.a, inputs.b))
    units = settings.cost_units(result) ** settings.p
    delta_w = _change_of_weights(result, inputs)
    delta_rho = change_of(penalties.masked_fill(~penalties.isfinite(), 0))
    terms = delta_w * torch.from_numpy(slopes.in_weights)
    terms = terms + delta_rho * torch.from_numpy(slopes.in_penalties)
    if has_higher_terms:
        support = Support(result, settings, slopes.weights)
        delta_c = change_of(costs) * torch.from_numpy(units[result.arc_problem])
        if isinstance(settings.marginals, Unbalanced):
            terms = terms + _kl_terms(support, slopes, delta_c, delta_w, delta_rho)
        else:
            terms = terms + _unmatched_terms(support, delta_c, delta_w, delta_rho)
    return sum_by_group(terms, slopes.problem, result.spans.size) / torch.from_numpy(units)


def _change_of_weights(result: BatchResult, inputs: Inputs) -> Tensor:
    """Give Δw in the order of the duals."""
    delta_w = torch.from_numpy(np.zeros(result.spans.nodes))
    for side, given in enumerate((inputs.a, inputs.b)):
        if given is not None:
            _, place, node = result.spans.points(side)
            weights = select_rows(given.reshape(-1), place)
            delta_w = delta_w.index_add(0, torch.from_numpy(node), change_of(weights))
    return delta_w.index_fill(0, torch.from_numpy(result.undefined), 0)


def _unmatched_terms(
    support: Support, delta_c: Tensor, delta_w: Tensor, delta_rho: Tensor
) -> Tensor:
    """The cost is `ρ · w + plan · (c - ρ_row - ρ_col)`, and the plan is linear in w.

    So the higher terms are `Δρ · Δw + flow(Δw) · (Δc - Δρ_row - Δρ_col)`.
    """
    rows, cols = support.result.arc_nodes()
    delta_net_cost = delta_c - delta_rho[torch.from_numpy(rows)] - delta_rho[torch.from_numpy(cols)]
    arc_terms = delta_net_cost * change_of_flow(delta_w, support)
    return delta_rho * delta_w + sum_by_group(arc_terms, rows, len(delta_w))


def _kl_terms(
    support: Support, slopes: Slopes, delta_c: Tensor, delta_w: Tensor, delta_rho: Tensor
) -> Tensor:
    """The cost is the sum over all points of `ρ w (1 - exp(-u / ρ))`, where u is the dual.

    Let z be the logarithm of a point's shipped mass over its weight, in the solved problem. Write
    the new dual as `-ρ z + Δu`, and let `mass = w exp(z)`, both with the new ρ and w. The point
    then ships `mass exp(-Δu / ρ)`, and its term beyond the first order is

        Δw exp(z) Δu  -  mass ρ (exp(-Δu / ρ) - 1 + Δu / ρ)  -  Δρ Δw (exp(z) - 1)
    """
    marginals = support.settings.marginals
    assert isinstance(marginals, Unbalanced)
    is_soft = marginals.penalties < np.inf
    largest_z = np.where(slopes.weights > 0, LARGEST_LOG, _LARGEST_EMPTY_LOG)
    z = np.minimum(marginals.log_ratios(support.result.duals), largest_z)
    rho = delta_rho + torch.from_numpy(np.where(is_soft, marginals.penalties, 1))
    rate = torch.from_numpy(is_soft) / rho  # This is 1 / ρ, and zero on a side that is exact.
    delta_mass = delta_w * torch.from_numpy(np.exp(z))
    mass = delta_mass + torch.from_numpy(slopes.shipped)
    # The arcs stay tight, which fixes the duals up to one shift in each tree.
    delta_u = change_of_duals(delta_c, support) + delta_rho * torch.from_numpy(z)
    delta_u = delta_u + _balancing_shift(support, slopes, mass * torch.exp(-rate * delta_u), rate)
    remainder = mass * rho * (torch.expm1(-rate * delta_u) + rate * delta_u)
    return delta_mass * delta_u - remainder - delta_rho * delta_w * torch.from_numpy(np.expm1(z))


def _balancing_shift(support: Support, slopes: Slopes, shipped: Tensor, rate: Tensor) -> Tensor:
    """Give the shift of each point's dual under which its tree's rows and columns ship alike.

    A tree's rows get `t = log(supply / demand) / (row rate + column rate)`, and its columns -t.
    """
    spans = support.result.spans
    is_row = np.arange(spans.nodes) < spans.v[slopes.problem]
    tree = support.trees[: spans.nodes]
    count = support.trees.max() + 1
    # Masses are divided by their tree's, so that the logarithms' derivatives stay in range.
    tree_mass = sums_by(tree, slopes.shipped, count) / 2
    has_mass = tree_mass > _LEAST_TREE_MASS
    scale = torch.from_numpy(has_mass / np.maximum(tree_mass, _LEAST_TREE_MASS))

    def log_total_and_rate(is_member: np.ndarray) -> tuple[Tensor, Tensor]:
        mask = torch.from_numpy(is_member)
        total = sum_by_group(shipped * mask, tree, count) * scale + torch.from_numpy(~has_mass)
        members = np.maximum(np.bincount(tree[is_member], minlength=count), 1)
        return total.log(), sum_by_group(rate * mask, tree, count) / torch.from_numpy(members)

    log_supply, row_rate = log_total_and_rate(is_row)
    log_demand, col_rate = log_total_and_rate(~is_row)
    rates = row_rate + col_rate
    t = (log_supply - log_demand) / torch.where(rates > 0, rates, torch.inf)
    return change_of(t)[torch.from_numpy(tree)] * torch.from_numpy(np.where(is_row, 1.0, -1.0))
