"""`rbcd_torch.compat` beside the functions that it stands in for."""

import inspect
import warnings

import numpy as np
import ot
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch

from rbcd_torch import compat

from .certificate import cost_matrix

SQUARE = [[4, 1, 3], [2, 0, 5], [3, 2, 2]]


def outcome(function, *arguments, **keywords):
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        return error


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    "costs",
    [
        SQUARE,
        np.array(SQUARE)[:2],
        np.array(SQUARE, "u1")[:, :2],
        np.array(SQUARE, "f2"),
        np.array(SQUARE, "f4").T,
        np.array(SQUARE, ">f8")[::-1],
        np.broadcast_to(np.arange(3.0), (1, 3)),
        np.eye(2, dtype=bool),
        np.ma.masked_equal(SQUARE, 0),
        pd.DataFrame(SQUARE),
        pd.DataFrame(SQUARE, dtype="Int64"),
        pd.DataFrame(SQUARE, dtype="Float32"),
        pd.DataFrame([[1, None], [2, 3]], dtype="Int64"),
        pd.DataFrame([[True, 1.5], [False, 2.5]]),
        torch.tensor(SQUARE),
        np.ones((20, 20)),
        np.ones((17, 40)),
        np.ones((400, 300)),
        np.empty((0, 3)),
        [[]],
        [],
        [1, 2],
        np.ones((2, 2, 2)),
        [[1, np.nan], [1, 1]],
        [[1, np.inf], [2, np.inf]],
        [[1, -np.inf], [2, 3]],
        [[1, 2], [3]],
        [["a", "b"]],
        [[1, None]],
        np.array([["1", "2"]]),
        np.eye(2, dtype=complex),
        np.eye(2, dtype=object),
    ],
)
def test_an_assignment_has_scipys_result_or_error(costs, maximize):
    ours, theirs = (
        outcome(module.linear_sum_assignment, cost_matrix=costs, maximize=maximize)
        for module in (compat, scipy.optimize)
    )
    assert type(ours) is type(theirs)
    if isinstance(theirs, tuple):
        for found, wanted in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)
    elif "matrix" in str(theirs):
        assert str(ours) == str(theirs)


def assert_alike(ours, theirs):
    assert type(ours) is type(theirs)
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        assert_alike([ours[key] for key in theirs], list(theirs.values()))
    elif isinstance(theirs, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_alike(*pair)
    elif scipy.sparse.issparse(theirs):
        assert_alike(ours.toarray(), theirs.toarray())
    elif isinstance(theirs, torch.Tensor):
        assert (ours.layout, ours.requires_grad) == (theirs.layout, theirs.requires_grad)
        torch.testing.assert_close(ours.to_dense(), theirs.to_dense())
    elif isinstance(theirs, np.ndarray | float):
        np.testing.assert_allclose(
            ours, theirs, atol=1e-5 if np.asarray(theirs).dtype == "f4" else 1e-10, strict=True
        )
    elif not isinstance(theirs, Exception):
        assert ours == theirs


def problem(rng, n=7, m=5):
    a, b = 3 * rng.dirichlet(np.ones(n)), 3 * rng.dirichlet(np.ones(m))
    return a, b, cost_matrix(rng.normal(size=(n, 2)), rng.normal(size=(m, 2)))


COUNTS = [70, 81, 13, 17, 93, 87, 19], [41, 43, 47, 58, 191]
FORMS = {
    "arrays": lambda *given: given,
    "lists": lambda *given: [array.tolist() for array in given],
    "float32": lambda a, b, M: (a, b, M.astype("f4")),
    "float32 weights": lambda *given: [array.astype("f4") for array in given],
    "counts": lambda a, b, M: (*map(np.array, COUNTS), M),
    "counts in tensors": lambda a, b, M: [*map(torch.tensor, (*COUNTS, M))],
    "listed counts": lambda a, b, M: (*COUNTS, M),
    "listed counts and costs": lambda a, b, M: (*COUNTS, M.tolist()),
    "listed counts beside fractions": lambda a, b, M: (COUNTS[0], b * 380 / 3, M),
    "lists beside float32 costs": lambda a, b, M: (*COUNTS, M.astype("f4")),
    "lists beside a tensor": lambda a, b, M: (*COUNTS, torch.tensor(M)),
    "empty lists": lambda a, b, M: ([], [], M.astype("f4")),
    "empty arrays": lambda a, b, M: (a[:0], b[:0], M.astype("f4")),
    "empty lists beside a tensor": lambda a, b, M: ([], [], torch.tensor(M).float()),
    "tensors": lambda *given: [torch.tensor(array, requires_grad=True) for array in given],
    "float32 tensors": lambda a, b, M: [torch.tensor(a).float(), *map(torch.tensor, (b, M))],
    "uniform": lambda a, b, M: ([], b / 3, M),
    "nearly equal totals": lambda a, b, M: (a, b + 1e-7, M),
    "unequal totals": lambda a, b, M: (a, 2 * b, M),
    "wrong shape": lambda a, b, M: (a, b, M.T),
    "sparse": lambda a, b, M: (a, b, scipy.sparse.coo_array(M * (M.max() > M))),
    "sparse tensor": lambda a, b, M: [*map(torch.tensor, (a, b)), torch.tensor(M).to_sparse()],
}


@pytest.mark.filterwarnings("ignore:Sparse invariant checks are implicitly:UserWarning")  # By POT.
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("emd", {}),
        ("emd", {"log": True}),
        ("emd", {"check_marginals": False}),
        ("emd2", {}),
        ("emd2", {"log": True}),
        ("emd2", {"return_matrix": True}),
    ],
)
def test_transport_has_pots_result_or_error(rng, form, name, options):
    given = FORMS[form](*problem(rng))
    in_floats = given
    if form in ("counts", "counts in tensors"):  # POT would cast its results to integers.
        in_floats = [array.double() if torch.is_tensor(array) else 1.0 * array for array in given]
    ours = outcome(getattr(compat, name), *given, **options)
    assert_alike(ours, outcome(getattr(ot, name), *in_floats, **options))


@pytest.mark.parametrize("form", [np.array, torch.tensor, list])
def test_fractions_are_not_truncated_by_the_integers_beside_them(form):
    M = form([[1, 2, 3], [4, 5, 6], [7, 8, 9]])
    assert compat.emd([0, 1, 0], [0.25, 0.25, 0.5], M)[1].tolist() == [0.25, 0.25, 0.5]
    assert float(compat.emd2([0, 1, 0], [0.25, 0.25, 0.5], M)) == pytest.approx(5.25)
    assert float(compat.emd([], [], M).sum()) == pytest.approx(1)


@pytest.mark.parametrize("form", [np.array, torch.tensor])
def test_integer_weights_give_floats(rng, form):
    ones = form([1, 1])
    cost, log = compat.emd2(ones, ones, form([[0.3, 1], [1, 0.3]]), log=True)
    assert float(cost) == pytest.approx(0.6) == float(log["u"].sum() + log["v"].sum())
    for _ in range(20):
        a = rng.integers(1, 30, 6)
        b = rng.permutation(a)
        M = rng.integers(9, size=(6, 6))
        cost = compat.emd2(*map(form, (a, b, M)))
        assert float(cost) == pytest.approx(ot.emd2(1.0 * a, 1.0 * b, M))


def test_transport_takes_nullable_tables(rng):
    a, b, M = problem(rng)
    tables = [table.convert_dtypes() for table in (pd.Series(a), pd.Series(b), pd.DataFrame(M))]
    assert_alike(compat.emd(*tables, log=True), ot.emd(a, b, M, log=True))


@pytest.mark.parametrize("name", ["emd", "emd2"])
def test_the_signature_is_pots(name):
    ours, theirs = (inspect.signature(getattr(module, name)).parameters for module in (compat, ot))
    assert [(p.name, p.default) for p in ours.values()] == [
        (p.name, p.default) for p in theirs.values()
    ]


@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_are_pots(rng, sparse):
    a, b, M = (torch.tensor(array, requires_grad=True) for array in problem(rng))
    costs = M.to_sparse() if sparse else M
    ours, theirs = compat.emd2(a, b, costs), ot.emd2(a, b, M)
    torch.testing.assert_close(
        *(torch.autograd.grad(2 * cost, (a, b, M)) for cost in (ours, theirs))
    )


def test_the_columns_of_b_are_problems_of_their_own(rng):
    a, _, M = problem(rng)
    b = 3 * rng.dirichlet(np.ones(5), 4).T
    assert_alike(compat.emd2(a, b, M, log=True), ot.emd2(a, b, M, log=True))


def test_no_iteration_cap_cuts_a_solve_short(rng):
    a, b, M = problem(rng, 300, 280)
    with warnings.catch_warnings(action="error"):
        cost = compat.emd2(a, b, M, numItermax=1, potentials_init=(a, b))
    assert cost == pytest.approx(ot.emd2(a, b, M), rel=1e-12)


def test_the_duals_of_far_tails_and_empty_bins_are_feasible_and_tight():
    a, b = ot.datasets.make_1D_gauss(500, 250, 5), ot.datasets.make_1D_gauss(600, 400, 10)
    M = cost_matrix(np.arange(500), np.arange(600), 1) ** 0.5
    plan, log = compat.emd(a, b, M, log=True)
    reduced = M - log["u"][:, None] - log["v"]
    assert (a == 0).any() and (b == 0).any()
    assert reduced.min() > -1e-10 and np.abs(reduced[plan > 0]).max() < 1e-9
    assert a @ log["u"] == pytest.approx(log["cost"] / 2) == b @ log["v"]


def test_an_infeasible_problem_warns_as_in_pot_but_costs_nan():
    for a, M in (([1.5, -0.5], np.eye(2)), ([0.5, 0.5], scipy.sparse.coo_array([[1, 0], [1, 0]]))):
        for module in (compat, ot):
            with pytest.warns(UserWarning, match="infeasible"):
                _, log = module.emd(np.array(a), np.full(2, 0.5), M, log=True)
            assert log["result_code"] == 0
            assert np.isnan(log["cost"]) == (module is compat)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("n", [12, 230])
def test_many_columns_equal_single_calls_even_if_one_is_infeasible(rng, n, is_sparse):
    M = cost_matrix(*rng.normal(size=(2, n, 2)))
    a = 3 * rng.dirichlet(np.ones(n))
    B = rng.random((n, 4)) * (rng.random((n, 4)) < [1, 1, 0.5, 0.5])
    B[0] = 0
    B *= 3 / B.sum(0)
    given = scipy.sparse.coo_array(M) if is_sparse else M
    for b, (cost, log) in zip(B.T, compat.emd2(a, B, given, return_matrix=True), strict=True):
        assert cost == pytest.approx(ot.emd2(a, b.copy(), M), rel=1e-12)
        assert (log["G"] * M).sum() == pytest.approx(cost)
        assert (log["u"][:, None] + log["v"] <= M + 1e-12).all()
        assert (a @ log["u"], b @ log["v"]) == pytest.approx((cost / 2, cost / 2))
    costs = compat.emd2(a, B, M)
    M[:, 0] = np.inf
    B[:, 1] = 3 / n
    with pytest.warns(UserWarning, match="infeasible"):
        assert compat.emd2(a, B, M) == pytest.approx([costs[0], np.nan, *costs[2:]], nan_ok=True)


def test_many_columns_get_the_gradients_of_pot(rng):
    a = rng.dirichlet(np.ones(7))
    B = rng.dirichlet(np.ones(5), 3).T
    M = rng.random((7, 5))
    ours, theirs = ([torch.tensor(t, requires_grad=True) for t in (a, B, M)] for _ in range(2))
    sum(compat.emd2(*ours)).backward()
    sum(ot.emd2(theirs[0], column, theirs[2]) for column in theirs[1].T).backward()
    torch.testing.assert_close([t.grad for t in ours], [t.grad for t in theirs])


def test_a_few_words_among_many_bins_need_no_descent(rng, cold_starts):
    M = cost_matrix(*rng.normal(size=(2, 1500, 3)))
    a, b = (np.bincount(rng.integers(1500, size=12), minlength=1500) / 12 for _ in "ab")
    cost, log = compat.emd2(a, b, M, log=True)
    assert compat.emd2(a, b, M) == cost == pytest.approx(ot.emd2(a, b, M))
    assert (log["u"][:, None] + log["v"] <= M + 1e-12).all()
    assert cold_starts == []
