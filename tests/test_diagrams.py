"""The manual's `diagram_distance` beside GUDHI's."""

import re

import numpy as np
import pytest
import torch
from gudhi.wasserstein import wasserstein_distance

from .conftest import ROOT


@pytest.fixture(scope="module")
def diagram_distance():
    page = (ROOT / "docs" / "migrating.md").read_text("utf-8")
    names = {}
    exec(re.search(r"## GUDHI.*?```python\n(.*?)```", page, re.DOTALL)[1], names)
    return names["diagram_distance"]


def diagram(rng, dying, lasting):
    """Without points, this is `np.array([])`, as GUDHI gives it."""
    points = rng.random((dying + lasting, 2)).cumsum(1)
    points[:lasting, 1] = np.inf
    return np.array(rng.permutation(points).tolist())


# GUDHI hands POT an empty problem if no point of either diagram dies.
@pytest.mark.filterwarnings("ignore:invalid value encountered in divide:RuntimeWarning")
@pytest.mark.filterwarnings("ignore:Problem infeasible. Check that:UserWarning")
@pytest.mark.parametrize("p", [1, 2, 3.5])
@pytest.mark.parametrize("lasting", [0, 1, 4])
@pytest.mark.parametrize(("n", "m"), [(0, 0), (0, 5), (6, 0), (12, 9)])
def test_the_distance_is_gudhis(diagram_distance, rng, n, m, lasting, p):
    first = diagram(rng, n, lasting)
    second = diagram(rng, m, lasting)
    expected = wasserstein_distance(first, second, order=p)
    assert diagram_distance(first, second, p).item() == pytest.approx(expected, rel=1e-10)


def test_a_point_that_never_dies_and_has_no_partner_is_infinitely_far(diagram_distance, rng):
    first = diagram(rng, 3, 2)
    second = diagram(rng, 3, 1)
    with pytest.warns(UserWarning, match="essential parts"):
        expected = wasserstein_distance(first, second)
    assert diagram_distance(first, second, 1) == expected == np.inf


def test_the_birth_of_a_point_that_never_dies_gets_a_gradient(diagram_distance):
    first = torch.tensor([[1.0, np.inf], [0.0, 2.0]], requires_grad=True)
    diagram_distance(first, [[4.0, np.inf]], 1).backward()
    assert first.grad.tolist() == [[-1, 0], [-0.5, 0.5]]
