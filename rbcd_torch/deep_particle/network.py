"""A light generator whose weights depend on a physical parameter."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class _ConditionedLinear(nn.Module):
    """A linear layer whose weights and biases are a linear function of a short code."""

    def __init__(self, width: int, code_size: int) -> None:
        super().__init__()
        self.shared = nn.Linear(width, width)
        self.change = nn.Linear(code_size, (width + 1) * width, bias=False)
        nn.init.zeros_(self.change.weight)

    def forward(self, hidden: Tensor, code: Tensor) -> Tensor:
        # Without this scale, Adam would move these weights much faster than the shared ones.
        change = self.change(code / code.shape[-1]).unflatten(-1, (-1, hidden.shape[-1]))
        bias, weight = self.shared.bias + change[:, :1], self.shared.weight.T + change[:, 1:]
        return torch.baddbmm(bias, hidden, weight)


class ConditionedNetwork(nn.Module):
    """Maps noise in [-1, 1]^d to points, for each of K parameter values of about unit size.

    Each residual block has one layer whose weights a shallow network makes from the parameter.
    A global skip connection makes the map start as the identity. A last shift and stretch follow
    the parameter directly, so a measure that moves or spreads with it interpolates well.

    Shape:
        - noise: (K, n, d). parameter: (K,). Output: (K, n, d).
    """

    def __init__(self, dim: int, width: int = 64, depth: int = 3) -> None:
        super().__init__()
        code_size = 4
        self.encode = nn.Sequential(nn.Linear(1, code_size), nn.Softplus())
        self.first = nn.Linear(dim, width)
        self.blocks = nn.ModuleList(_ConditionedLinear(width, code_size) for _ in range(depth))
        self.last = nn.Linear(width, dim)
        self.trend = nn.Linear(1, 2 * dim)
        for tensor in (*self.last.parameters(), *self.trend.parameters()):
            nn.init.zeros_(tensor)

    def forward(self, noise: Tensor, parameter: Tensor) -> Tensor:
        code = self.encode(parameter[:, None])
        hidden = functional.silu(self.first(torch.pi * noise))
        for block in self.blocks:
            hidden = hidden + functional.silu(block(hidden, code))
        shift, stretch = self.trend(parameter[:, None, None]).chunk(2, dim=-1)
        return shift + stretch.exp() * (noise + self.last(hidden) / torch.pi)
