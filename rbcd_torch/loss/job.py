"""One call of a loss, as the autograd Function sees it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._common.arrays import Floats
from ..solver.batch import Arrays, Batch
from ..solver.kernels.pull import pull


class Job:
    def __init__(self, batch: Batch, solve: Callable[[Arrays], object], batched: bool) -> None:
        """`solve` fills `batch`. It is called inside the Function, where tensors show their data."""
        self.batch, self._solve, self._batched = batch, solve, batched

    def values(self, x: Any, y: Any, a: Any, b: Any) -> Floats:
        arrays = Arrays(x, y, a, b, self.batch.recipe.period)
        self._solve(arrays)
        self.period, self.weights = arrays.period, (arrays.a, arrays.b)
        del self._solve  # The graph must not keep the old warm starts alive.
        return np.array(self.batch.values if self._batched else self.batch.values[0])

    def pull(self, x: Any, y: Any, grad: Floats, for_x: bool, for_y: bool) -> tuple[Any, Any]:
        """The gradients in the points, where no derivative of them is wanted."""
        batch, d, dtype = self.batch, x.shape[-1], x.dtype if x.dtype == y.dtype else np.float64
        x, y = np.ascontiguousarray(x, dtype), np.ascontiguousarray(y, dtype)
        grad_x, grad_y = (
            np.zeros(x.shape if for_x else 0, dtype),
            np.zeros(y.shape if for_y else 0, dtype),
        )
        pull(
            x.reshape(-1, d),
            y.reshape(-1, d),
            batch.spans.table,
            *batch.plans,
            self.period,
            batch.recipe.p,
            batch.recipe.root,
            batch.values,
            grad.ravel(),
            grad_x.reshape(-1, d),
            grad_y.reshape(-1, d),
        )
        return grad_x, grad_y
