"""A batch's plan is kept, so that the next steps need no solve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class HeldPlan(NamedTuple):
    """A batch's transport plan, which serves for the steps after the one that solved it."""

    solved_at_step: int
    # The first noise point and the first particle for each κ identify the batch.
    first_noise: Tensor
    first_target: Tensor
    partners: Tensor  # The place to which the plan sends each generated point, as (K, n, d).

    def belongs_to(self, noise: Tensor, target: Tensor) -> bool:
        return (
            noise[:, 0].equal(self.first_noise)
            and target[:, 0].equal(self.first_target)
            and noise.shape == self.partners.shape
        )

    def choose_pairs(self, step: int, count: int) -> slice:
        """Choose `count` pairs for a step, so that successive steps cycle through the batch."""
        n = self.partners.shape[1]
        chunk = (step - self.solved_at_step) % math.ceil(n / count)
        # The last chunk overlaps the one before it, so that it has `count` pairs too.
        first = min(chunk * count, max(n - count, 0))
        return slice(first, first + count)


def partners_from_gradient(w2_squared: Tensor, points: Tensor) -> Tensor:
    """Find where the plan sends each of n points: W2² has the gradient 2 (point - partner) / n."""
    (gradient,) = torch.autograd.grad(w2_squared, points, retain_graph=True)
    n = points.shape[1]
    return points.detach() - gradient * (n / 2)
