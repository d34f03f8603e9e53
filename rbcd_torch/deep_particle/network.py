"""The generator of method 1 is a small network whose weights depend on a physical parameter."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._common.checks import check_count
from .._common.public import public

#: Pickles of format 1 look up the class of a block under this name, in this file.
_ConditionedLinear = nn.ModuleDict


def _block(width: int, code_size: int) -> nn.ModuleDict:
    shared, change = nn.Linear(width, width), nn.Linear(code_size, (width + 1) * width, bias=False)
    nn.init.zeros_(change.weight)
    return nn.ModuleDict({"shared": shared, "change": change})


def _conditioned(block: Any, hidden: Tensor, code: Tensor) -> Tensor:
    """Apply a linear layer whose weights and biases are a linear function of a short code."""
    # Without this scale, Adam would move these weights much faster than the shared ones.
    change = block.change(code / code.shape[-1]).unflatten(-1, (-1, hidden.shape[-1]))
    bias, weight = block.shared.bias + change[:, :1], block.shared.weight.T + change[:, 1:]
    return torch.baddbmm(bias, hidden, weight)


@public(__package__)
class ConditionedNetwork(nn.Module):
    """This network maps noise in [-1, 1]^d to points, with weights that depend on a parameter.

    Each residual block has one layer whose weights a shallow network makes from the parameter.
    A global skip connection makes the map start as the identity. A last shift and stretch follow
    the parameter directly, so a measure that moves or spreads with it interpolates well.

    Args:
        dim: The noise and the points have this many coordinates, d.
        width: Each hidden layer has this many units.
        depth: The network has this many residual blocks.

    Returns:
        A call `network(noise, parameter)` takes noise of shape (K, n, d) and K parameter values of
        about unit size, and returns points of shape (K, n, d).

    Raises:
        ValueError: `dim` or `width` is not a positive integer, or `depth` is not an integer of at
            least 0.

    Example:
        >>> import torch
        >>> from rbcd_torch.deep_particle import ConditionedNetwork
        >>> network = ConditionedNetwork(dim=2, width=8)
        >>> noise = torch.linspace(-1, 1, 30).reshape(3, 5, 2)
        >>> network(noise, torch.tensor([-1.0, 0.0, 1.0])).equal(noise)
        True
    """

    def __init__(self, dim: int, width: int = 64, depth: int = 3) -> None:
        super().__init__()
        dim, width = check_count("dim", dim, 1), check_count("width", width, 1)
        depth = check_count("depth", depth, 0)
        code_size = 4
        self.encode = nn.Sequential(nn.Linear(1, code_size), nn.Softplus())
        self.first = nn.Linear(dim, width)
        self.blocks = nn.ModuleList(_block(width, code_size) for _ in range(depth))
        self.last = nn.Linear(width, dim)
        self.trend = nn.Linear(1, 2 * dim)
        for tensor in (*self.last.parameters(), *self.trend.parameters()):
            nn.init.zeros_(tensor)

    def forward(self, noise: Tensor, parameter: Tensor) -> Tensor:
        code = self.encode(parameter[:, None])
        hidden = functional.silu(self.first(torch.pi * noise))
        for block in self.blocks:
            hidden = hidden + functional.silu(_conditioned(block, hidden, code))
        shift, stretch = self.trend(parameter[:, None, None]).chunk(2, dim=-1)
        return shift + stretch.exp() * (noise + self.last(hidden) / torch.pi)
