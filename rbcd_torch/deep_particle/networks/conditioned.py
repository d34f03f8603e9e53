"""The generator of method 1 is a small network whose weights depend on a physical parameter."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._common.checks import check_count
from ..._common.public import public

#: The parameter is embedded as this many numbers, in which the blocks' weights are linear.
_EMBEDDING_SIZE = 4


def _make_block(width: int) -> nn.ModuleDict:
    """Make a linear layer that all parameter values share, and the map that changes it for each."""
    shared = nn.Linear(width, width)
    change = nn.Linear(_EMBEDDING_SIZE, (width + 1) * width, bias=False)
    nn.init.zeros_(change.weight)
    return nn.ModuleDict({"shared": shared, "change": change})


def _apply_block(block: Any, hidden: Tensor, embedding: Tensor) -> Tensor:
    """Apply to each of K sets of points the linear layer that its parameter's embedding gives."""
    width = hidden.shape[-1]
    # Without this division, Adam would move these weights much faster than the shared ones.
    change = block.change(embedding / embedding.shape[-1])
    change = change.unflatten(-1, (width + 1, width))  # The first row changes the bias.
    bias = block.shared.bias + change[:, :1]
    weight = block.shared.weight.T + change[:, 1:]
    return torch.baddbmm(bias, hidden, weight)


@public("rbcd_torch.deep_particle")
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
        dim = check_count("dim", dim, 1)
        width = check_count("width", width, 1)
        depth = check_count("depth", depth, 0)
        # Checkpoints store the layers under these names.
        self.encode = nn.Sequential(nn.Linear(1, _EMBEDDING_SIZE), nn.Softplus())
        self.first = nn.Linear(dim, width)
        self.blocks = nn.ModuleList(_make_block(width) for _ in range(depth))
        self.last = nn.Linear(width, dim)
        self.trend = nn.Linear(1, 2 * dim)
        for tensor in (*self.last.parameters(), *self.trend.parameters()):
            nn.init.zeros_(tensor)

    def forward(self, noise: Tensor, parameter: Tensor) -> Tensor:
        embedding = self.encode(parameter[:, None])
        hidden = functional.silu(self.first(torch.pi * noise))
        for block in self.blocks:
            hidden = hidden + functional.silu(_apply_block(block, hidden, embedding))
        shift, log_stretch = self.trend(parameter[:, None, None]).chunk(2, dim=-1)
        return shift + log_stretch.exp() * (noise + self.last(hidden) / torch.pi)
