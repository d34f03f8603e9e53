"""Deciding on which device the points are measured.

The readers leave points and given costs on their own device. A named metric is the solver's, so its
points go to the CPU. A user's function measures them on a device, and only its distances travel.
"""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..._common.devices import autocast_dtype, convert_tensor, supported_dtype, widest_dtype
from ..._common.no_graph import call_without_graph
from .inputs import Inputs
from .tensors import for_solver


def move_to_cpu(inputs: Inputs) -> Inputs:
    """Bring the points or the given costs to the CPU, differentiably."""
    if inputs.x.is_cpu and (inputs.y is None or inputs.y.is_cpu):
        return inputs
    return _convert_points(inputs, for_solver)


def move_to_device(inputs: Inputs, device: torch.device) -> Inputs:
    """Bring the points to the device on which a metric function is called, differentiably."""
    if device.type == "cpu":
        return move_to_cpu(inputs)
    dtype = supported_dtype(inputs.dtype, device)

    def convert(points: Tensor) -> Tensor:
        return points if points.device == device else convert_tensor(points, dtype, device)

    return _convert_points(inputs, convert)


def place_points(inputs: Inputs, function: Callable[..., Any] | None) -> Inputs:
    """Bring the points to where this metric function is called, or without one to the CPU."""
    if function is None:
        return move_to_cpu(inputs)
    inputs = move_to_device(inputs, _metric_device(function, inputs))
    return inputs._replace(metric_dtype=_metric_dtype(function, inputs))


def _metric_dtype(function: Callable[..., Any], inputs: Inputs) -> torch.dtype:
    """Give float64 if the function takes that, as a first call shows, and else the results' dtype.

    In float32, a formula such as that of `torch.cdist` loses near points far from the origin.
    Under autocast, the user has chosen the precision.
    """
    device = inputs.x.device
    dtype = supported_dtype(inputs.dtype, device)
    if dtype == torch.float64 or widest_dtype(device) != torch.float64 or autocast_dtype(device):
        return dtype
    assert inputs.y is not None
    # A rank's shard may be empty, so the points are made up.
    points = torch.ones(1, 2, inputs.y.shape[-1], dtype=torch.float64, device=device)
    try:
        call_without_graph(function, points, points.clone())
    except Exception:  # Any fault that is not the dtype's comes again in the next call.
        return dtype
    return torch.float64


def _metric_device(function: Callable[..., Any], inputs: Inputs) -> torch.device:
    """Give the results' device. If that is the CPU, give a module's device, or else that of y."""
    assert inputs.y is not None
    if inputs.device.type != "cpu":
        return inputs.device
    if not isinstance(function, nn.Module):
        return inputs.y.device
    return next(itertools.chain(function.parameters(), function.buffers(), [inputs.y])).device


def _convert_points(inputs: Inputs, convert: Callable[[Tensor], Tensor]) -> Inputs:
    x = convert(inputs.x)
    if inputs.y is None:
        return inputs._replace(x=x)
    return inputs._replace(x=x, y=x if inputs.y is inputs.x else convert(inputs.y))
