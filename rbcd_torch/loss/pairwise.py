"""The distances between all pairs of clouds."""

import torch.distributed as dist
from torch import Tensor

from .._common.dynamo import uncompiled
from ..solver.ground.named import Metric, read_metric
from .all_pairs import AllPairs
from .ranks.messages import exchange_results, is_distributed
from .reading.clouds import read_sets
from .reading.inputs import Clouds, Distance, Number, Penalties, Period, Weights
from .reading.penalties import read_penalties
from .settings import read_settings


@uncompiled
def pairwise_wasserstein(
    xs: Clouds,
    ys: Clouds | None = None,
    a: Weights = None,
    b: Weights = None,
    *,
    p: Number = 2,
    power: bool = False,
    metric: Distance = "euclidean",
    period: Period = None,
    mass: Number | None = None,
    unmatched: Penalties = None,
    unbalanced: Penalties = None,
    gather: bool = False,
    progress: bool = False,
) -> Tensor:
    """Compute the Wasserstein distance W_p between each cloud of `xs` and each cloud of `ys`.

    Args:
        xs, ys: Batches (B, n, d), or lists of (n_k, d) clouds. Without `ys`, the pairs are those
            within `xs`, and under a named metric each is solved once.
        a, b: Their weights: (B, n), (n,) for all, or lists. Each cloud's are scaled to sum 1.
        p: The power of the distance, from 1 to 100.
        power: Return `W_p ** p`.
        metric: The distance between points: a name or a function, as for `W2Loss`.
        period: Makes the space a torus: one length, or one for each axis. `inf` is a flat axis.
        mass: Move only this share of the mass, at the least cost. The values are not rescaled.
        unmatched, unbalanced: Penalties for mass that stays, as for `W2Loss`. One for each point
            is given as weights are. The weights are then not scaled, and a cloud may be empty.
        gather: Under `torch.distributed`, share out the pairs. Every rank must make the call, with
            the same clouds, and gets the whole matrix and its whole gradient.
        progress: Show a progress bar.

    Returns:
        The matrix of distances, which is differentiable in the points and the weights.

    Raises:
        ValueError: A cloud is empty or not finite, a weight is negative, the shapes disagree, or
            the ranks disagree. A bad cloud is named before any pair is solved.

    Example:
        >>> import torch
        >>> from rbcd_torch import pairwise_wasserstein
        >>> clouds = [torch.zeros(2, 1), torch.ones(3, 1), torch.full((1, 1), 4.0)]
        >>> pairwise_wasserstein(clouds).tolist()
        [[0.0, 1.0, 4.0], [1.0, 0.0, 3.0], [4.0, 3.0, 0.0]]
    """

    def read() -> AllPairs:
        settings = read_settings(
            read_metric(metric, p, period),
            power=power,
            reduction="none",
            mass=mass,
            unmatched=unmatched,
            unbalanced=unbalanced,
        )
        # A function need not be symmetric, nor zero between equal points.
        is_symmetric = ys is None and isinstance(settings.metric, Metric)
        is_symmetric &= settings.penalty is None or settings.penalty.is_symmetric
        inputs = read_penalties(read_sets(xs, ys, a, b), settings.penalty)
        return AllPairs(inputs, settings, is_symmetric)

    if not (gather and is_distributed()):
        return read().matrix(0, 1, progress)
    pairs, digests = exchange_results(read, AllPairs.digest)
    if len(set(digests)) > 1:
        raise ValueError(
            "with gather=True every rank must pass the same clouds and arguments, and all or none "
            "must need a gradient"
        )
    return pairs.matrix(dist.get_rank(), dist.get_world_size(), progress)
