"""The problems and options that the tests of `Coupling` share."""

import numpy as np

from ..certificate import cost_matrix

NORMS = [
    {},
    {"p": 1.5},
    {"p": 12},
    {"metric": "cityblock", "p": 3},
    {"metric": "chebyshev"},
    {"period": 1.0},
    {"period": (0.7, np.inf), "p": 3},
]
STAYING = [{}, {"mass": 0.6}, {"unmatched": 0.004}, {"unbalanced": (0.05, 0.2)}]


def problem(rng, n, m, d=2):
    """Give two clouds with weights of the total 1. The first point of each has none."""
    a, b = (np.append(0, rng.dirichlet(np.full(count - 1, 4.0))) for count in (n, m))
    return rng.random((n, d)), rng.random((m, d)) ** 2 + 0.1, a, b


def costs(x, y, options):
    metric = options.get("metric", "euclidean")
    name = "euclidean" if callable(metric) else metric
    return cost_matrix(x, y, options.get("p", 2), options.get("period"), name)
