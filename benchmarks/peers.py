"""The exact solvers that we compare with, each as a whole job from points to W_p ** p."""

from collections.abc import Callable
from typing import Any

import lap
import lapcpp
import numpy as np
import ot
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import cosine_distances, haversine_distances
from torch import Tensor

NO_CAP = 10**12


def costs(x: Any, y: Any, p: float = 2) -> Any:
    """The quickest way to the matrix: one product in the points' own dtype, on all cores."""
    x, y = torch.as_tensor(x).detach(), torch.as_tensor(y).detach()
    if p != 2:
        return torch.cdist(x, y).pow_(p).numpy()
    C = torch.addmm((y * y).sum(1), x, y.T, alpha=-2)
    return C.add_((x * x).sum(1)[:, None]).numpy()


def distances(x: Any, y: Any, metric: str) -> Any:
    """Give SciPy's or scikit-learn's matrix of a named metric."""
    if metric == "haversine":
        return haversine_distances(x, y)
    if metric in ("cosine", "angular"):
        cosine = cosine_distances(x, y)
        return cosine if metric == "cosine" else np.arccos(1 - cosine)
    return cdist(x, y, metric)


def uniform(weights: Any, count: int) -> Any:
    return np.full(count, 1 / count) if weights is None else weights


def pot(x: Any, y: Any, a: Any = None, b: Any = None, p: float = 2) -> float:
    a, b, C = uniform(a, len(x)), uniform(b, len(y)), np.asarray(costs(x, y, p), float)
    return float(ot.emd2(a, b, C, numItermax=NO_CAP))


def _pot_lazy(x: Any, y: Any, a: Any = None, b: Any = None) -> float:
    a, b = uniform(a, len(x)), uniform(b, len(y))
    return float(ot.lp.emd2_lazy(x, y, a, b, numItermax=NO_CAP, log=False, return_matrix=False))


MATCHERS: dict[str, Callable[[Any], Any]] = {
    "SciPy": lambda C: linear_sum_assignment(C)[1],
    "lap": lambda C: lap.lapjv(C)[1].astype(np.int64),
    "lapcpp": lambda C: lapcpp.lapjv(C, return_cost=False)[1],
}


def _by_matching(match: Callable[[Any], Any]) -> Callable[..., float]:
    def value(x: Any, y: Any, a: None = None, b: None = None, p: float = 2) -> float:
        C = costs(x, y, p)
        return float(C[np.arange(len(x)), match(C)].mean(dtype=float))

    return value


#: The matchers take only equally large, uniformly weighted clouds, and POT's lazy solver only W2.
SOLVERS: dict[str, Callable[..., float]] = {
    "POT": pot,
    "POT lazy": _pot_lazy,
    **{name: _by_matching(match) for name, match in MATCHERS.items()},
}


class PotMatcher:
    """POT's network simplex on equal uniform clouds, from its last potentials if `warm`."""

    def __init__(self, warm: bool) -> None:
        self._warm, self._potentials = warm, None

    def __call__(self, C: Any) -> Any:
        a = uniform(None, len(C))
        plan, log = ot.emd(a, a, C, NO_CAP, log=True, potentials_init=self._potentials)
        if self._warm:
            self._potentials = log["u"], log["v"]  # type: ignore[assignment]
        return plan.argmax(1)


def matching_loss(peer: str, p: float = 2) -> Callable[[Tensor, Tensor], Tensor]:
    """The leanest W_p ** p loss on a peer: autograd sees the matched pairs only."""
    match = MATCHERS.get(peer) or PotMatcher(peer == "POT warm")

    def loss(x: Tensor, y: Tensor) -> Tensor:
        apart = x - y[torch.from_numpy(match(costs(x, y, p)))]
        return (apart.square() if p == 2 else apart.norm(dim=1) ** p).sum() / len(x)

    return loss
