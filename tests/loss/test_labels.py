"""`optimal_pairs(labels=)` against SciPy's assignment of each class."""

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from rbcd_torch import optimal_pairs

METRICS = [("euclidean",) * 2, ("cosine",) * 2, ("cityblock",) * 2, (torch.cdist, "euclidean")]


@pytest.mark.parametrize("seed", range(40))
def test_each_class_is_paired_at_its_least_cost(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, rng.choice([10, 300]), 2)
    m = n if seed % 3 == 0 else m
    d, classes, p = rng.choice([2, 5, 300]), rng.choice([1, 3, 40]), rng.choice([1, 2, 3])
    x, y = rng.normal(size=(n, d)), rng.normal(size=(m, d))
    # No float can tell these labels apart.
    x_labels, y_labels = (2**60 + rng.geometric(1 / classes, size) for size in (n, m))
    y_labels = x_labels if seed % 3 == 0 else y_labels
    metric, name = METRICS[seed % 4]
    labels = x_labels if seed % 3 == 0 else (torch.from_numpy(x_labels), y_labels.tolist())
    i, j = (side.numpy() for side in optimal_pairs(x, y, p=p, metric=metric, labels=labels))

    costs = cdist(x, y, name) ** p
    blocks = [costs[x_labels == k][:, y_labels == k] for k in set(x_labels)]
    best = np.concatenate([block[linear_sum_assignment(block)] for block in blocks])
    assert (np.diff(i) > 0).all()
    assert len(set(j)) == len(j) == len(best)
    assert (x_labels[i] == y_labels[j]).all()
    assert costs[i, j].sum() == pytest.approx(best.sum(), rel=1e-10)


def test_images_in_half_precision_keep_their_many_classes():
    x, y = torch.randn(2, 256, 3, 4, 4, dtype=torch.bfloat16)
    labels = torch.randint(900, 1000, (256,))
    i, j = optimal_pairs(x, y, labels=labels)
    assert torch.equal(i, torch.arange(256))
    assert torch.equal(labels[j], labels)


def test_two_labels_in_a_tuple_and_no_labels_at_all():
    assert optimal_pairs([0.0, 5.0], [5.0, 0.0], labels=(0, 1))[1].tolist() == [0, 1]
    assert optimal_pairs([], [], labels=[])[1].tolist() == []
    assert optimal_pairs([0.0], [1.0], labels=([0], [1]))[1].tolist() == []


@pytest.mark.parametrize(
    ("m", "labels", "cause"),
    [
        (3, torch.zeros(3, dtype=torch.bfloat16), "must be integers"),
        (3, torch.eye(3).long(), "argmax"),
        (3, ([0, 1, 2], [0, 1]), r"labels\[1\] must have one integer for each of 3"),
        (4, [0, 1, 2], "must be a tuple"),
    ],
)
def test_bad_labels_are_named(m, labels, cause):
    with pytest.raises(ValueError, match=cause):
        optimal_pairs(torch.rand(3, 2), torch.rand(m, 2), labels=labels)


def test_an_item_that_is_not_finite_is_named_by_its_place_in_the_batch():
    x = torch.rand(6, 2)
    x[4, 1] = torch.nan
    with pytest.raises(ValueError, match=r"x must be finite.*\[4, 1\]"):
        optimal_pairs(x, torch.rand(6, 2), labels=torch.arange(6) % 2)
