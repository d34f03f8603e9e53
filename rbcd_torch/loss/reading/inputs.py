"""The types of a loss's arguments, and the record that they are read into."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from ..._common.arrays import Ints

#: A tensor, or whatever NumPy reads as an array.
Values = Tensor | ArrayLike
#: One length, or one for each axis.
Period = float | Sequence[float] | NDArray[Any] | Tensor | None
#: The name of a distance, or a function from (B, n, d) and (B, m, d) to distances (B, n, m).
Distance = str | Callable[[Tensor, Tensor], Tensor]
#: A number, which may be a 0-d tensor or array.
Number = float | Tensor | NDArray[Any]
#: One number, or a tuple for the two sides. `unmatched` may also have one for each point.
Penalties = Number | tuple[Any, Any] | None
#: A cloud, a batch of clouds, or a list of them, which is a ragged batch.
Clouds = Values | Sequence[Values] | nn.ParameterList
Weights = Values | Sequence[Values | None] | nn.ParameterList | None
#: The sizes of a ragged side's clouds, or None if the side is not ragged.
Sizes = tuple[int, ...] | None


class Pattern(NamedTuple):
    """Where the stored entries of sparse costs lie."""

    #: Their places in the flattened dense tensor. They ascend.
    keys: Ints
    shape: tuple[int, ...]


class Inputs(NamedTuple):
    """Each tensor has a leading batch axis or none, or holds a ragged side's clouds end to end.

    `y` is None if `x` is a cost tensor. `x` and `y` may be on a device, in any dtype: see
    `placement.py`. A tensor on the CPU is float32 or float64.
    """

    x: Tensor
    y: Tensor | None
    a: Tensor | None
    b: Tensor | None
    #: The dtype and the device of the results.
    dtype: torch.dtype
    device: torch.device
    sizes: tuple[Sizes, Sizes] = (None, None)
    #: If there is a pattern, `x` holds the stored values of sparse costs.
    pattern: Pattern | None = None
    #: Under a penalty, that of the rows and that of the columns. Each is 0-d, or is like weights.
    penalties: tuple[Tensor, Tensor] | None = None
    #: These zeros must be added to the loss: see `faint_weights.py`.
    probes: tuple[Tensor, ...] = ()
    #: Under a metric function, the dtype in which that gets the points.
    metric_dtype: torch.dtype = torch.float64

    @property
    def shape(self) -> tuple[int, ...]:
        """This is the shape of x, or that of the costs whose stored values it holds."""
        return self.x.shape if self.pattern is None else self.pattern.shape

    @property
    def tensors(self) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor | None]:
        return self.x, self.y, self.a, self.b
