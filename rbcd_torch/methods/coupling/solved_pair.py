"""Two clouds with their optimal plan and duals, as plain data that reads the same both ways."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import Floats, Ints, sums_by
from ...loss.derivatives.autograd import attach_derivatives
from ...loss.evaluate import (
    apply_settings,
    convert_like_inputs,
    solve_and_measure,
    source_and_weights,
    warn_if_stopped_early,
)
from ...loss.reading.clouds import read_clouds
from ...loss.reading.inputs import Inputs
from ...loss.reading.penalties import penalties_by_node
from ...loss.reading.placement import move_to_cpu
from ...loss.reading.shapes import spans_of
from ...loss.reading.tensors import is_list_of
from ...loss.settings import Settings
from ...solver.batch import Batch
from ...solver.batch_result import BatchResult
from ...solver.ground.base import GroundCost
from ...solver.ground.named import Metric, read_named
from ...solver.marginals.base import Marginals
from ...solver.marginals.partial import Partial
from ...solver.marginals.unbalanced import Unbalanced
from ...solver.marginals.unmatched import Unmatched
from ...solver.problem.base import shares_of, weights_of
from ...solver.request import Request

#: An arc counts as empty if its mass is below this share of the weight at each of its ends. Under
#: KL penalties every point ships something, but so little need not lie on the point's best arc.
NEGLIGIBLE = 1e-12


class CoupledCloud(NamedTuple):
    #: The user's points, (n, d), on the CPU and with their graph.
    points: Tensor
    #: Whether the user gave them with the shape (n,).
    is_vector: bool
    #: The weights as the solver scaled them.
    weights: Floats
    duals: Floats
    #: A point ships nothing where its least `cost - dual` exceeds its limit.
    dual_limits: Floats
    #: This cloud's point on each arc of the plan.
    ends: Ints


class SolvedPair(NamedTuple):
    #: The loss. All results take its dtype and its device.
    value: Tensor
    source: CoupledCloud
    target: CoupledCloud
    #: The mass on each arc.
    mass: Floats
    #: The metric's name, or None for a function, which is not needed again.
    metric: str | None
    p: float
    period: list[float] | None
    #: The user's duals are `length ** p` times those kept here, which so stay in range.
    length: float

    def transpose(self) -> "SolvedPair":
        return self._replace(source=self.target, target=self.source)

    def sums(self, cloud: CoupledCloud) -> Floats:
        """Give the mass that each point of the source ships, or each of the target receives."""
        return sums_by(cloud.ends, self.mass, len(cloud.points))

    def ground_for_means(self, method: str) -> GroundCost:
        """Give the ground cost, if points can be averaged under it. `method` is for the error."""
        metric = self.metric and read_named(self.metric, self.p, self.period)
        if isinstance(metric, Metric) and not metric.moves_points:
            return metric.ground_in(self.source.points.shape[1])
        name = f"metric={self.metric!r}" if self.metric else "a callable metric"
        raise ValueError(
            f"{method} takes means of points, which have no meaning under {name}. Use plan or "
            "sample, or place the points where a norm measures them: directions as unit vectors."
        )

    def to_state(self) -> dict[str, Any]:
        """Drop the graph. Points become arrays, so that `map_location` leaves them on the CPU.

        The keys are the fields of both records, so to change a field changes the pickle's format.
        """
        state = self._asdict()
        state["value"] = self.value.detach()
        for side, cloud in (("source", self.source), ("target", self.target)):
            state[side] = cloud._asdict() | {"points": cloud.points.numpy(force=True)}
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "SolvedPair":
        fields = dict(state)
        for side in ("source", "target"):
            points = torch.from_numpy(state[side]["points"])
            fields[side] = CoupledCloud(**state[side] | {"points": points})
        return cls(**fields)


def solve_pair(x: Any, y: Any, a: Any, b: Any, settings: Settings) -> SolvedPair:
    inputs = read_clouds(x, y, a, b)
    on_cpu = move_to_cpu(inputs)
    assert inputs.y is not None and on_cpu.y is not None and settings.metric is not None
    named = settings.metric if isinstance(settings.metric, Metric) else None
    measured = apply_settings(on_cpu if named else inputs, settings)
    value, batch, result = _solve_with_duals(measured, settings)
    n, m = batch.spans.fewest
    d = inputs.x.shape[1] if n else inputs.y.shape[1]  # An empty list has no dimension of its own.
    scale = shares_of if batch.marginals.scales_weights else weights_of
    row_weights = scale(batch.a, n)
    col_weights = scale(batch.b, m)
    row, col, mass = result.plan
    is_used = mass > NEGLIGIBLE * np.minimum(row_weights[row], col_weights[col])

    def cloud(given: Any, points: Tensor, weights: Floats, nodes: slice, ends: Any) -> CoupledCloud:
        duals = result.duals[nodes]
        return CoupledCloud(
            points.reshape(len(points), d).clone(),  # An optimiser may change the user's.
            d == 1 and _is_vector(given),
            weights.copy(),
            duals,
            _dual_limits(batch.marginals, nodes, duals, weights),
            ends[is_used].astype(np.int64),
        )

    return SolvedPair(
        value,
        cloud(x, on_cpu.x, row_weights, slice(0, n), row),
        cloud(y, on_cpu.y, col_weights, slice(n, n + m), col),
        mass[is_used],
        named.name if named else None,
        settings.metric.p,
        named.ground.period.tolist() if named and named.ground.is_periodic else None,
        float(np.max(result.lengths)),
    )


def _is_vector(points: Any) -> bool:
    """Tell whether the user's points have the shape (n,)."""
    return getattr(points, "ndim", None) == 1 or is_list_of(points, 0)


def _solve_with_duals(inputs: Inputs, settings: Settings) -> tuple[Tensor, Batch, BatchResult]:
    """Evaluate the loss, and keep the plan and the duals even where no gradient needs them."""
    spans, is_batch = spans_of(inputs)
    if is_batch:
        raise ValueError(
            "a Coupling is one problem, but x, y, a or b is a batch or a list. Make one for each "
            "problem. If each point is an image, flatten it with .flatten(1)."
        )
    assert inputs.y is not None
    d = inputs.x.shape[1] if len(inputs.x) else inputs.y.shape[1]
    penalties = penalties_by_node(inputs, spans)
    settings = settings.with_node_penalties(penalties).in_dimension(d)
    batch = Batch(*source_and_weights(inputs, settings), spans, settings.marginals)
    result = solve_and_measure(batch, Request(settings.options, duals=True), inputs)
    warn_if_stopped_early(result)
    loss = settings.losses(result)[0]
    value = attach_derivatives(np.array(loss), 1.0, result, inputs, settings, penalties)
    return convert_like_inputs(value, abs(loss), inputs), batch, result


def _dual_limits(marginals: Marginals, nodes: slice, duals: Floats, weights: Floats) -> Floats:
    """Give the dual beyond which each point of one cloud would ship nothing."""
    if isinstance(marginals, Unmatched):
        return marginals.penalties[nodes].copy()
    if isinstance(marginals, Unbalanced):  # A point ships the share exp(-u / rho) of its weight.
        return -math.log(NEGLIGIBLE) * marginals.penalties[nodes]
    if isinstance(marginals, Partial):  # The points that keep some mass share the largest dual.
        return np.full(len(duals), duals[weights > 0].max())
    return np.full(len(duals), math.inf)
