"""Optimal costs from solvers that share no code with ours."""

import numpy as np
import ot
import scipy.sparse
from scipy.optimize import linprog


def uniform(n):
    return np.full(n, 1 / n)


def by_pot(C, a=None, b=None):
    a, b = uniform(C.shape[0]) if a is None else a, uniform(C.shape[1]) if b is None else b
    return ot.emd2(a, b, np.ascontiguousarray(C), numItermax=10**9)


def transport_constraints(n, m):
    eye, kron = scipy.sparse.eye, scipy.sparse.kron
    return scipy.sparse.vstack([kron(eye(n), np.ones((1, m))), kron(np.ones((1, n)), eye(m))])


def by_highs(C, a=None, b=None):
    """Costs of 1e30 and more are left out of the LP."""
    n, m = C.shape
    masses = np.concatenate([uniform(n) if a is None else a, uniform(m) if b is None else b])
    allowed = C.ravel() < 1e30
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    A = transport_constraints(n, m).tocsc()[:, allowed]
    return linprog(C.ravel()[allowed], A_eq=A, b_eq=masses, options=tight).fun
