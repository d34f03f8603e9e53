"""What travels between the CPU and the simulated device, in a forward and a backward pass.

`python -m tests.devices.transfers` prints the table that the manual shows.
"""

from typing import NamedTuple

import torch

from rbcd_torch import (
    compat,
    gromov_wasserstein,
    linear_sum_assignment,
    optimal_pairs,
    pairwise_wasserstein,
    transport_cost,
    w2_distance,
)

from .tensors import Tensors


class Traffic(NamedTuple):
    copies: int
    #: These are in bytes.
    down: int
    up: int


def distances(x, y):
    return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")


def ragged(t, count):
    sizes = range(10, 10 + count)
    return t.clouds(*sizes), t.clouds(*sizes), [t(n) for n in sizes]


def images(t):
    return t(256, 3072), t(256, 3072)


#: Each gives a function, its arguments and its keywords.
WORK = {
    "points": lambda t: (w2_distance, (t(1000, 2), t.fixed(1000, 2)), {}),
    "costs": lambda t: (transport_cost, (t(1000, 1000),), {}),
    "costs in half precision": lambda t: (transport_cost, (t(300, 300, dtype=torch.half),), {}),
    "assignment": lambda t: (linear_sum_assignment, (t(300, 300),), {}),
    "emd": lambda t: (compat.emd, ([], [], t(300, 300)), {}),
    "emd2": lambda t: (compat.emd2, ([], [], t(300, 300)), {}),
    "images": lambda t: (w2_distance, (t(256, 3072), t.fixed(256, 3072)), {}),
    "images, cosine": lambda t: (w2_distance, images(t), {"metric": "cosine"}),
    "images, pairs": lambda t: (optimal_pairs, images(t), {}),
    "images, labels": lambda t: (optimal_pairs, images(t), {"labels": torch.arange(256) % 10}),
    "metric": lambda t: (w2_distance, images(t), {"metric": distances}),
    "metric, pairs": lambda t: (optimal_pairs, (t(32, 3072), t(32, 3072)), {"metric": distances}),
    "metric, pairwise": lambda t: (pairwise_wasserstein, (t(2, 32, 3072),), {"metric": distances}),
    "metric, Gromov": lambda t: (
        gromov_wasserstein,
        t(2, 32, 3072).unbind(),
        {"metric": distances},
    ),
    "4 clouds": lambda t: (w2_distance, ragged(t, 4), {}),
    "64 clouds": lambda t: (w2_distance, ragged(t, 64), {}),
    "4 plans": lambda t: (w2_distance, ragged(t, 4), {"return_plan": True}),
    "64 plans": lambda t: (w2_distance, ragged(t, 64), {"return_plan": True}),
    "4 matrices": lambda t: (transport_cost, ([t(n, 9) for n in range(1, 5)],), {}),
    "64 matrices": lambda t: (transport_cost, ([t(n, 9) for n in range(1, 65)],), {}),
}


def measure(name):
    from .simulated import DEVICE, copies

    function, arguments, keywords = WORK[name](Tensors(DEVICE, torch.float32))
    copies.clear()
    result = function(*arguments, **keywords)
    first = result[0] if isinstance(result, tuple) else result
    if first.requires_grad:
        first.sum().backward()
    down, up = (sum(size for way, size in copies if way == wanted) for wanted in ("down", "up"))
    return Traffic(len(copies), down, up)


def check_given_costs():
    """The matrix goes down once. An arc takes a few indices and a value, either way."""
    for name, n, cost_bytes in [
        ("costs", 1000, 4),
        ("costs in half precision", 300, 2),
        ("assignment", 300, 4),
        ("emd", 300, 4),
        ("emd2", 300, 4),
    ]:
        traffic = measure(name)
        assert 0 <= traffic.down - cost_bytes * n * n <= 20 * n, (name, traffic)
        assert 0 < traffic.up <= 24 * n, (name, traffic)


def check_own_metric():
    """All traffic together is far less than the points of one side."""
    traffic = measure("metric")
    assert 4 * 256 * 256 <= traffic.down <= 4 * 256 * (256 + 8), traffic
    assert traffic.up <= 64 * 256, traffic
    for name in ("metric, pairs", "metric, pairwise", "metric, Gromov"):
        traffic = measure(name)
        assert 0 < traffic.down + traffic.up < 4 * 32 * 3072 / 8, (name, traffic)


def check_images():
    """The points stay on a device that has float64."""
    for name in ("images", "images, cosine", "images, pairs", "images, labels"):
        traffic = measure(name)
        assert 0 < traffic.down + traffic.up < 1e6, (name, traffic)


def check_ragged_batches():
    for what in ("clouds", "plans", "matrices"):
        few = measure(f"4 {what}")
        many = measure(f"64 {what}")
        assert 0 < few.copies == many.copies <= 12, (what, few, many)


CHECKS = {
    "transfers of given costs": check_given_costs,
    "transfers under a metric function": check_own_metric,
    "transfers of ragged batches": check_ragged_batches,
}

if __name__ == "__main__":
    for work in WORK:
        print(f"{work:24} {measure(work)}")
