"""The debiased loss, as one batch of plain losses between the halves of two clouds.

Two samples of one law are some way apart, and a model can shorten that way by shrinking. With L the
plain loss, and x₁, x₂ and y₁, y₂ the halves of the clouds, the debiased loss is

    ½ [L(x₁, y₁) + L(x₂, y₂)] − H(L(x₁, x₂), L(y₁, y₂)),

where H is the harmonic mean. If all four halves are independent samples of one law, the four terms
are about equal, and so the loss is about zero. The minibatch energy distance of Salimans and others
(2018), and the debiased minibatch loss of Fatras and others (2021), have the arithmetic mean in
place of H. That rewards any distance between x₁ and x₂, so halves that can move apart never stop.
H is at most twice the data's own term, and so the loss rises without bound as x strays.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import Floats, Ints
from .._common.checks import refuse_not_finite
from ..solver.ground.named import FunctionMetric
from ..solver.marginals.base import EXACT
from ..solver.spans import Spans
from .empty_items import ADVICE, among_zeros, problems_with_mass, zero_loss
from .evaluate import convert_like_inputs
from .reading.inputs import Inputs
from .reading.shapes import spans_of
from .settings import Settings
from .transforms import arrays_of


class _Terms(NamedTuple):
    """The points of each problem's four terms, as places in x and y laid end to end."""

    sources: Ints
    targets: Ints
    #: The number of points on each side of each term.
    sizes: tuple[int, ...]


def check_debias(
    settings: Settings, a: Any = None, b: Any = None, return_plan: bool = False
) -> None:
    """Refuse each option and argument that has no meaning between the halves of the clouds."""
    refuse_weights(a, b)
    if settings.penalty is not None or settings.marginals is not EXACT:
        raise ValueError(
            "debias=True does not go with mass, unmatched or unbalanced, since all mass must move. "
            "Leave those out, or pass debias=False."
        )
    if return_plan:
        raise ValueError(
            "debias=True does not go with return_plan, since no plan between x and y is made. Get "
            "the plan from a call with debias=False."
        )
    if settings.options.names_start and not isinstance(settings.options.init, str):
        raise ValueError(
            "debias=True does not go with a plan as init, since no plan between x and y is made. "
            "Leave init out, or pass debias=False."
        )


def refuse_weights(a: object, b: object) -> None:
    if a is not None or b is not None:
        raise ValueError(
            "debias=True does not go with the weights a and b. Draw the points by their weights, "
            "or pass debias=False."
        )


def debiased_loss(
    inputs: Inputs, settings: Settings, plain_loss: Callable[[Inputs, Settings], Any]
) -> Tensor:
    """Give the debiased loss. `plain_loss` is called once, on the batch of all terms."""
    assert inputs.y is not None
    all_spans, is_batch = spans_of(inputs, settings.skips_empty)
    is_listed = is_batch and settings.reduction == "none"
    spans = all_spans
    if settings.skips_empty:
        solved = problems_with_mass(all_spans, None, None)
        if len(solved) == 0:
            zero = convert_like_inputs(zero_loss(inputs), 0.0, inputs)
            return zero.repeat(all_spans.size) if is_listed else zero
        spans = all_spans.select(solved)
    # On a metric function's device, the points may still have half precision.
    x = inputs.x.flatten(0, -2).to(torch.promote_types(inputs.x.dtype, torch.float32))
    y = inputs.y.flatten(0, -2).to(torch.promote_types(inputs.y.dtype, torch.float32))
    terms = _locate_terms(spans, len(x))
    points = torch.cat([x, y])
    one_or_nan = _apply_nan_policy(points, inputs, spans, settings)

    term_inputs = _select_terms(points, terms, inputs)
    if not isinstance(settings.metric, FunctionMetric):
        # The terms nearly cancel, so they are rounded only after the sum. A user's function must
        # still get its points in their own dtype, and on their own device.
        term_inputs = term_inputs._replace(dtype=torch.float64, device=torch.device("cpu"))
    term_losses = plain_loss(term_inputs, settings._replace(reduction="none")).cpu().double()

    first, second, within_x, within_y = term_losses.view(-1, 4).unbind(1)
    losses = (first + second) / 2 - _harmonic_mean(within_x, within_y)
    if is_listed:
        loss = losses * torch.from_numpy(one_or_nan)
        loss = among_zeros(loss, solved, all_spans.size) if settings.skips_empty else loss
    else:
        share = 1 / spans.size if settings.reduction == "mean" else 1.0
        loss = losses.dot(torch.from_numpy(share * one_or_nan))
    largest = np.fmax.reduce(np.abs(arrays_of(loss)[0]), axis=None)
    return convert_like_inputs(loss, largest, inputs)


def _harmonic_mean(first: Tensor, second: Tensor) -> Tensor:
    """That of two zeros is zero. The quotient comes first, since the product could overflow."""
    total = first + second
    return 2 * first * (second / total.masked_fill(total == 0, 1))


@lru_cache(8)
def _locate_terms(spans: Spans, first_y: int) -> _Terms:
    """Halve the clouds of each problem. The points of y begin at the place `first_y`."""
    sources = []
    targets = []
    for k in range(spans.size):
        span = spans.span(k)
        _check_sizes(span.n, span.m, f" (problem {k} of the batch)" if spans.size > 1 else "")
        x1, x2 = span.x + _shuffled_halves(span.n, side=0)
        y1, y2 = first_y + span.y + _shuffled_halves(span.m, side=1)
        sources += [x1, x2, x1, y1]
        targets += [y1, y2, x2, y2]
    return _Terms(np.concatenate(sources), np.concatenate(targets), tuple(map(len, sources)))


def _check_sizes(n: int, m: int, problem_name: str) -> None:
    if min(n, m) == 0:
        raise ValueError(f"debias=True needs points on both sides{problem_name}. {ADVICE}")
    if n != m:
        raise ValueError(
            f"debias=True needs equally large clouds, but x has {n} points and y has {m}"
            f"{problem_name}. Generate as many points as y has, or pass debias=False."
        )
    if n < 2:
        raise ValueError(
            f"debias=True halves each cloud, and so needs at least 2 points, not {n}"
            f"{problem_name}. Drop such a batch, as DataLoader(drop_last=True) does."
        )


@lru_cache(128)
def _shuffled_halves(n: int, side: int) -> Ints:
    """Give the indices of a cloud's two halves, as two rows. An odd point is left out.

    Without a shuffle, the halves of sorted data would have different laws. The shuffle is the same
    in each call, so that a kept batch poses the same problems again, and they start warm.
    """
    order = np.random.default_rng([n, side]).permutation(np.arange(n, dtype=np.int64))
    return order[: n - n % 2].reshape(2, -1)


def _apply_nan_policy(points: Tensor, inputs: Inputs, spans: Spans, settings: Settings) -> Floats:
    """Give each problem the factor 1, or NaN if some point is not finite and that may propagate.

    The solver would miss a point that is left out, and could not tell x from y in its error.
    """
    factors = np.ones(spans.size)
    if math.isfinite(points.detach().sum()):
        return factors
    assert inputs.y is not None
    x, y = arrays_of(inputs.x.cpu().double(), inputs.y.cpu().double())
    if not settings.propagate:
        refuse_not_finite("x", x)
        refuse_not_finite("y", y)
    is_finite_x = np.isfinite(x).all(-1).ravel()
    is_finite_y = np.isfinite(y).all(-1).ravel()
    for k in range(spans.size):
        span = spans.span(k)
        if not (is_finite_x[span.x :][: span.n].all() and is_finite_y[span.y :][: span.m].all()):
            factors[k] = math.nan
    return factors


def _select_terms(points: Tensor, terms: _Terms, inputs: Inputs) -> Inputs:
    """Give the terms as a batch, which is ragged if the problems differ in size."""
    x = points.index_select(0, torch.from_numpy(terms.sources).to(points.device))
    y = points.index_select(0, torch.from_numpy(terms.targets).to(points.device))
    if len(set(terms.sizes)) > 1:
        return inputs._replace(x=x, y=y, sizes=(terms.sizes, terms.sizes))
    shape = (len(terms.sizes), terms.sizes[0], points.shape[1])
    return inputs._replace(x=x.view(shape), y=y.view(shape), sizes=(None, None))
