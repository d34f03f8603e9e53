"""Reading a number for each point, such as its weight, as a float64 tensor."""

from typing import Any

from torch import Tensor

from ..._common.checks import check_weight_shape
from ...solver.problem.base import weights_of
from ..faint_weights import Probes, bound_gradient
from ..transforms import needs_gradient
from .inputs import Sizes
from .tensors import as_tensor, is_list_of, join_tensors, read_argument, unpack_container


def read_weights(name: str, value: Any, count: int, sizes: Sizes) -> tuple[Tensor | None, Probes]:
    """Read the weights of clouds of `count` points, or of `sizes`. In a list, None is uniform."""
    if value is None:
        return None, ()
    weights, items = read_point_values(name, value, count, sizes)
    return bound_gradient(weights, items) if needs_gradient(weights) else (weights, ())


def read_point_values(
    name: str, value: Any, count: int, sizes: Sizes
) -> tuple[Tensor, list[Tensor]]:
    """Give the values in float64, so that gradients are summed in that, and the user's tensors."""
    value = unpack_container(value)
    if not is_list_of(value, 1):
        if sizes is not None:
            raise ValueError(
                f"{name} must be a list with one weight vector for each cloud of the list"
            )
        tensor = as_tensor(name, value)
        check_weight_shape(name, tensor.shape, count, batched=True)
        return read_argument(name, tensor).tensor.double(), [tensor]
    if sizes is not None and len(value) != len(sizes):
        raise ValueError(f"{name} lists {len(value)} weight vectors for {len(sizes)} clouds")
    items = []
    for k, (item, size) in enumerate(zip(value, sizes or [count] * len(value), strict=True)):
        tensor = as_tensor(f"{name}[{k}]", weights_of(None, size) if item is None else item)
        check_weight_shape(f"{name}[{k}]", tensor.shape, size)
        items.append(tensor)
    joined = join_tensors(items).tensor.double()
    return joined if sizes else joined.view(len(items), count), items
