"""The exact solvers that we compare with, each as a whole job from points to W2²."""

from collections.abc import Callable
from typing import Any

import lap
import numpy as np
import ot
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

NO_CAP = 10**12


def squared_distances(x: Tensor, y: Tensor) -> Any:
    """The quickest way to the matrix: one float64 product, on all cores."""
    x, y = x.detach().double(), y.detach().double()
    C = torch.addmm((y * y).sum(1), x, y.T, alpha=-2)
    return C.add_((x * x).sum(1)[:, None]).numpy()


def _weights(weights: Any, count: int) -> Any:
    return np.full(count, 1 / count) if weights is None else weights


def _pot(x: Any, y: Any, a: Any, b: Any) -> float:
    C = squared_distances(torch.from_numpy(x), torch.from_numpy(y))
    return float(ot.emd2(_weights(a, len(x)), _weights(b, len(y)), C, numItermax=NO_CAP))


def _pot_lazy(x: Any, y: Any, a: Any, b: Any) -> float:
    a, b = _weights(a, len(x)), _weights(b, len(y))
    return float(ot.lp.emd2_lazy(x, y, a, b, numItermax=NO_CAP, log=False, return_matrix=False))


MATCHERS: dict[str, Callable[[Any], Any]] = {
    "SciPy": lambda C: linear_sum_assignment(C)[1],
    "lapjv": lambda C: lap.lapjv(C)[1].astype(np.int64),
}


def _by_matching(match: Callable[[Any], Any]) -> Callable[..., float]:
    def value(x: Any, y: Any, a: Any, b: Any) -> float:
        C = squared_distances(torch.from_numpy(x), torch.from_numpy(y))
        return float(C[np.arange(len(x)), match(C)].mean())

    return value


def solvers(assignment: bool) -> dict[str, Callable[..., float]]:
    """SciPy and lapjv take only equally large, uniformly weighted clouds."""
    matchers = {name: _by_matching(match) for name, match in MATCHERS.items() if assignment}
    return {"POT": _pot, "POT lazy": _pot_lazy, **matchers}


class PotMatcher:
    """POT's network simplex on equal uniform clouds, from its last potentials if `warm`."""

    def __init__(self, warm: bool) -> None:
        self._warm, self._potentials = warm, None

    def __call__(self, C: Any) -> Any:
        a = _weights(None, len(C))
        plan, log = ot.emd(a, a, C, NO_CAP, log=True, potentials_init=self._potentials)
        if self._warm:
            self._potentials = log["u"], log["v"]  # type: ignore[assignment]
        return plan.argmax(1)


def matching_loss(match: Callable[[Any], Any]) -> Callable[[Tensor, Tensor], Tensor]:
    """The leanest W2² loss on a peer: autograd sees the matched pairs only."""

    def loss(x: Tensor, y: Tensor) -> Tensor:
        col = torch.from_numpy(match(squared_distances(x, y)))
        return (x - y[col]).square().sum() / len(x)

    return loss


def losses() -> dict[str, Callable[[Tensor, Tensor], Tensor]]:
    matchers: dict[str, Any] = {"POT": PotMatcher(False), "POT warm": PotMatcher(True), **MATCHERS}
    return {name: matching_loss(match) for name, match in matchers.items()}
