"""Small graphs, and the sum that defines Gromov-Wasserstein."""

import itertools

import numpy as np
import torch
from scipy.spatial.distance import cdist


def path(n):
    return np.eye(n, k=1) + np.eye(n, k=-1)


def ring(n):
    return np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)


def cube(d):
    corners = list(itertools.product([0, 1], repeat=d))
    return 1.0 * (cdist(corners, corners, "cityblock") == 1)


def product(A, B):
    return np.kron(A, np.eye(len(B))) + np.kron(np.eye(len(A)), B)


def petersen():
    nodes = [set(pair) for pair in itertools.combinations(range(5), 2)]
    return np.array([[float(not first & second) for first in nodes] for second in nodes])


def shuffle(rng, A):
    order = rng.permutation(len(A))
    return A[np.ix_(order, order)]


def defining_sum(A, B, plan):
    """Sum over all pairs of the plan's arcs, with the graph in A and B."""
    plan = plan.to_dense().double()
    row, col = plan.nonzero().T
    A, B = torch.as_tensor(A).double(), torch.as_tensor(B).double()
    return plan[row, col] @ (A[row][:, row] - B[col][:, col]).square() @ plan[row, col]
