"""One call of a loss, as the autograd Function sees it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..solver.batch import Arrays, Batch
from ..solver.kernels.pull import pull


class Job:
    def __init__(
        self, batch: Batch, solve: Callable[[Arrays], object], reduction: str, single: bool
    ) -> None:
        """`solve` fills `batch`. It runs inside the Function, where tensors show their data."""
        self.batch, self._solve, self._reduction, self._single = batch, solve, reduction, single
        #: Of each problem in the result.
        self.share = 1 / batch.spans.size if reduction == "mean" else 1.0

    def result(self, x: Any, y: Any, a: Any, b: Any) -> Any:
        arrays = Arrays(x, y, a, b, self.batch.recipe.period)
        self._solve(arrays)
        self.period, self.weights, values = arrays.period, (arrays.a, arrays.b), self.batch.values
        del self._solve  # The graph must not keep the old warm starts alive.
        if self._reduction == "none":
            result, self.largest = values, np.fmax.reduce(abs(values))
        else:
            result = values[0] if len(values) == 1 else (values * self.share).sum()
            self.largest = abs(result)
        if self._single and not self.largest > 3e38:
            return np.array(result, np.float32)
        return np.array(result)

    def pull(self, x: Any, y: Any, grad: Any, for_x: bool, for_y: bool) -> tuple[Any, Any]:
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
            np.multiply(grad, self.share, dtype=np.float64).ravel(),
            grad_x.reshape(-1, d),
            grad_y.reshape(-1, d),
        )
        return grad_x, grad_y
