"""`Coupling`: the uses of one optimal plan."""

from functools import cached_property
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ..._common import checks
from ..._common.arrays import Floats
from ..._common.dynamo import uncompiled
from ..._common.public import check_pickle, public, versioned
from ...loss.derivatives.indexing import select_rows
from ...loss.reading.inputs import Distance, Number, Penalties, Period, Values
from ...loss.reading.tensors import read_argument, result_dtype
from ...loss.settings import read_settings
from ...loss.transforms import arrays_of
from ...solver.ground.base import GroundCost
from ...solver.ground.named import read_metric
from ...solver.problem.base import in_user_units
from ...solver.request import SolverOptions
from .new_points import mean_partners, move_new_points, nearest_images
from .solved_pair import CoupledCloud, SolvedPair, solve_pair

#: A point that ships all of its weight does so to within this share.
_SHIPPING_ERROR = 1e-9
#: These options of the losses are about batches, or about a series of calls.
_LOSS_OPTIONS = ("reduction", "warm_start", "key", "nan_policy", "gather", "debias", "return_plan")


@public()
class Coupling:
    """One solved transport problem between two clouds, which moves points and draws pairs.

    Results are tensors with the dtype and the device of the points. Moved points are differentiable
    in `x` and `y`, with the plan held fixed. A pickle keeps all but the autograd graph.

    Args:
        x, y: Points, of shapes (n, d) and (m, d), or (n,) and (m,) on a line. They are copied.
        a, b: Their weights, as for `W2Loss`. The default is uniform.
        p: The power of the distance, from 1 to 100.
        power, squared: Make `value` the p-th power of the distance, as for `WassersteinLoss`.
        metric, period: These are as for `W2Loss`. `transform` and `interpolate` need "euclidean",
            "cityblock" or "chebyshev". On a torus they move points the short way, and do not wrap
            the results.
        mass, unmatched, unbalanced: These let mass stay, as for `W2Loss`.
        **solver_options: The keywords of `solve`.

    Raises:
        ValueError: The input is a batch, or `WassersteinLoss` would refuse it.
        TypeError: An option is unknown, or is only for a loss.

    Example:
        >>> from rbcd_torch import Coupling
        >>> coupling = Coupling([0.0, 1.0], [5.0, 4.0])
        >>> coupling.value.item(), coupling.transform().tolist()
        (4.0, [4.0, 5.0])
        >>> coupling.inverse().transform([3.5, 5.5]).tolist()
        [0.0, 1.0]
    """

    @uncompiled
    def __init__(
        self,
        x: Values,
        y: Values,
        a: Values | None = None,
        b: Values | None = None,
        *,
        p: Number = 2,
        power: bool = False,
        squared: bool = False,
        metric: Distance = "euclidean",
        period: Period = None,
        mass: Number | None = None,
        unmatched: Penalties = None,
        unbalanced: Penalties = None,
        **solver_options: Unpack[SolverOptions],
    ) -> None:
        for name in _LOSS_OPTIONS:
            if name in solver_options:
                raise TypeError(f"{name} is for a loss: a Coupling is one problem, solved once")
        distance = read_metric(metric, p, period)
        if squared and distance.p != 2:
            raise ValueError(f"squared is for p=2. With p={distance.p:g}, pass power=True.")
        settings = read_settings(
            distance,
            power=power or squared,
            reduction="sum",
            mass=mass,
            unmatched=unmatched,
            unbalanced=unbalanced,
            options=solver_options,
        )
        self._pair = solve_pair(x, y, a, b, settings)

    @property
    def value(self) -> Tensor:
        """This is the loss that `WassersteinLoss` gives, with its gradient."""
        return self._pair.value

    @property
    def x(self) -> Tensor:
        """These are the source points, as they were when the problem was solved."""
        return self._like_cloud(self._pair.source.points.clone(), self._pair.source)

    @property
    def y(self) -> Tensor:
        """These are the target points."""
        return self._like_cloud(self._pair.target.points.clone(), self._pair.target)

    @cached_property
    def plan(self) -> Tensor:
        """This is a coalesced sparse (n, m) tensor, without gradient.

        It leaves out any entry below 1e-12 of the weights of both of its points.
        """
        source = self._pair.source
        target = self._pair.target
        indices = torch.from_numpy(np.stack([source.ends, target.ends]))
        masses = torch.from_numpy(self._pair.mass.copy())
        shape = len(source.points), len(target.points)
        plan = torch.sparse_coo_tensor(indices, masses, shape, device="cpu", check_invariants=False)
        return self._like_value(plan.coalesce())

    @cached_property
    def u(self) -> Tensor:
        """These are the duals of x: `u[i] + v[j] <= distance(x[i], y[j]) ** p`. No gradient."""
        return self._duals(self._pair.source)

    @cached_property
    def v(self) -> Tensor:
        """These are the duals of y."""
        return self._duals(self._pair.target)

    @uncompiled
    def transform(self, points: Values | None = None, *, progress: bool = False) -> Tensor:
        """Give the places that points move to. A point that ships nothing stays where it is.

        Args:
            points: New points, (k, d) or on a line (k,). Each goes to a mean of the 8 targets
                with the least `cost - v`, in which the r-th best counts with the mass that it
                receives over r. One at the place of a source that has several partners, as a
                repeated point has, goes to their mean. By default `x` itself moves, each point to
                the mean of its partners in the plan.
            progress: Show a progress bar over the new points.

        Returns:
            The moved points, in the shape of `points`. A tensor keeps its dtype and device.

        Raises:
            ValueError: The metric has no mean, or `points` is not finite, is a batch, or has
                another dimension than `x`.
        """
        ground = self._pair.ground_for_means("transform")
        if points is None:
            return self._like_cloud(self._partner_means(ground), self._pair.source)
        given = read_argument("points", points)
        rows = _check_new_points(given.tensor, self._pair.source.points.shape[1])
        like = points if isinstance(points, Tensor) else self.value
        dtype = result_dtype(like.dtype, like.device)
        moved = move_new_points(self._pair, rows, ground, dtype, progress)
        return moved.reshape(given.tensor.shape).to(like.device)

    def inverse(self) -> "Coupling":
        """Give the coupling from y to x, which has the transposed plan. Nothing is solved again."""
        inverse = Coupling.__new__(type(self))
        inverse._pair = self._pair.transpose()
        return inverse

    @uncompiled
    def interpolate(self, t: Number) -> tuple[Tensor, Tensor]:
        """Give the weighted cloud at the share `t` of the way from x to y.

        Each entry of the plan gives one point. Mass of x that is not shipped stays and fades out,
        and mass of y that is not received fades in. So 0 gives x with its weights, and 1 gives y.

        Args:
            t: A number from 0 to 1.

        Returns:
            The pair `(points, weights)`. Their number and order are the same for every `t`.

        Raises:
            ValueError: The metric has no mean, or `t` is not a number from 0 to 1.
        """
        pair = self._pair
        ground = pair.ground_for_means("interpolate")
        share = checks.as_number("t", t)
        if not (checks.is_real(share) and 0 <= share <= 1):
            raise ValueError(f"t must be a number from 0 to 1, not {t!r}")
        points = [torch.lerp(*self._arc_ends(ground), share)]
        weights = [np.zeros(len(pair.mass))]
        for cloud, presence in ((pair.source, 1 - share), (pair.target, share)):
            sums = pair.sums(cloud)
            # Under KL penalties a point may ship more than its weight. That grows on the way.
            backed_share = np.minimum(cloud.weights, sums)[cloud.ends] / sums[cloud.ends]
            weights[0] += presence * backed_share * pair.mass
            rest = cloud.weights - sums
            staying = np.flatnonzero(rest > _SHIPPING_ERROR * cloud.weights)
            points.append(select_rows(cloud.points, staying))
            weights.append(presence * rest[staying])
        all_weights = torch.from_numpy(np.concatenate(weights))
        return self._like_cloud(torch.cat(points), pair.source), self._like_value(all_weights)

    @uncompiled
    def sample(self, k: int, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draw pairs by their mass in the plan, with replacement.

        Args:
            k: The number of pairs.
            generator: It may be on any device. The default is torch's generator on the CPU.

        Returns:
            The indices `(i, j)` of the pairs, into x and into y.

        Raises:
            ValueError: `k` is not an integer of at least 0, or no mass moves.
            TypeError: `generator` is not a `torch.Generator`.
        """
        pair = self._pair
        k = checks.check_count("k", k, 0)
        if len(pair.mass) == 0:
            raise ValueError("no mass moves under these penalties, so there are no pairs to draw")
        arcs = _seeded_by(generator).choice(len(pair.mass), k, p=pair.mass / pair.mass.sum())
        i = torch.from_numpy(pair.source.ends[arcs])
        j = torch.from_numpy(pair.target.ends[arcs])
        return i.to(self.value.device), j.to(self.value.device)

    def __repr__(self) -> str:
        n, d = self._pair.source.points.shape
        m = len(self._pair.target.points)
        return f"Coupling(n={n}, m={m}, d={d}, p={self._pair.p:g}, value={self.value.item():g})"

    def __getstate__(self) -> dict[str, Any]:
        return versioned(self._pair.to_state())

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_pickle(state)
        self._pair = SolvedPair.from_state(state)

    def _arc_ends(self, ground: GroundCost) -> tuple[Tensor, Tensor]:
        """Give the start and the end of each arc's shortest way, in float64."""
        starts = select_rows(self._pair.source.points, self._pair.source.ends)
        ends = select_rows(self._pair.target.points, self._pair.target.ends)
        return starts, nearest_images(ends, starts, ground)

    def _partner_means(self, ground: GroundCost) -> Tensor:
        source = self._pair.source
        _, partners = self._arc_ends(ground)
        means = mean_partners(partners, self._pair.mass, source.ends, len(source.points))
        ships = torch.from_numpy(self._pair.sums(source) > 0)
        return torch.where(ships[:, None], means, source.points)

    def _duals(self, cloud: CoupledCloud) -> Tensor:
        duals: Floats = in_user_units(cloud.duals, self._pair.length, self._pair.p)
        return self._like_value(torch.from_numpy(duals.copy()))

    def _like_value(self, tensor: Tensor) -> Tensor:
        """The dtype changes on the CPU, since a device may lack float64."""
        return tensor.to(self.value.dtype).to(self.value.device)

    def _like_cloud(self, points: Tensor, cloud: CoupledCloud) -> Tensor:
        return self._like_value(points[:, 0] if cloud.is_vector else points)


def _check_new_points(points: Tensor, d: int) -> Tensor:
    """Give the points with the shape (k, d)."""
    is_on_line = points.ndim == 1 and d == 1
    if points.shape[1:] != (d,) and not is_on_line:
        advice = f" Join the axes of a batch or an image with .reshape(-1, {d})."
        raise ValueError(
            f"points must have shape (k, {d}), since x has the dimension {d}, not "
            f"{tuple(points.shape)}.{advice if points.ndim > 2 else ''}"
        )
    checks.refuse_not_finite("points", arrays_of(points)[0])
    return points.reshape(len(points), d)


def _seeded_by(generator: torch.Generator | None) -> np.random.Generator:
    """NumPy draws, since torch's `multinomial` is limited to 2²⁴ arcs and to one device."""
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, not {type(generator).__name__}")
    device = "cpu" if generator is None else generator.device
    seed = torch.randint(1 << 24, (4,), generator=generator, device=device)
    return np.random.default_rng(seed.tolist())
