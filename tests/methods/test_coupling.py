"""`Coupling` against closed forms, POT and the certificate."""

import copy
import io
import pickle
import pickletools
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal

from rbcd_torch import Coupling, WassersteinLoss, plot

from ..certificate import cost_matrix, verify, verify_partial, verify_penalised
from ..references import by_pot
from .coupled import NORMS, STAYING, costs, problem

WITHOUT_MEANS = [{"metric": name} for name in ("cosine", "angular", "haversine")]
WITHOUT_MEANS += [pytest.param({"metric": torch.cdist}, id="cdist")]


@pytest.mark.parametrize("staying", STAYING, ids=str)
@pytest.mark.parametrize("options", [{"p": 1}, *NORMS, *WITHOUT_MEANS], ids=str)
@pytest.mark.parametrize("n", [30, 250])
def test_the_value_and_gradients_are_those_of_the_loss_and_the_duals_prove_the_plan(
    rng, n, options, staying
):
    x, y, a, b = problem(rng, n, n - 7)
    tensors = [torch.tensor(array, requires_grad=True) for array in (x, y, a, b)]
    coupling = Coupling(*tensors, **options, **staying)
    loss = WassersteinLoss(**options, **staying)(*tensors)
    torch.testing.assert_close(coupling.value, loss)
    gradients = [torch.autograd.grad(value, tensors) for value in (coupling.value, loss)]
    torch.testing.assert_close(*gradients)

    C = costs(x, y, options)[1:, 1:]
    P = coupling.plan.to_dense().numpy()
    assert not P[0].any() and not P[:, 0].any()
    u, v = coupling.u.numpy()[1:], coupling.v.numpy()[1:]
    value = coupling.value.item() ** options.get("p", 2)
    margin = 1e-13 * C.max()
    assert (u[:, None] + v <= C + margin).all()
    assert (P[1:, 1:] * (C - u[:, None] - v)).sum() <= 1e-9 * value + margin
    if not staying:
        assert_allclose(P.sum(1), a, atol=1e-14)
        assert_allclose(P.sum(0), b, atol=1e-14)
        assert value == pytest.approx(by_pot(C, a[1:], b[1:]), abs=1e-12)


@pytest.mark.parametrize("staying", STAYING, ids=str)
def test_the_certificate_accepts_a_coupling_and_its_inverse(rng, staying):
    x, y, a, b = problem(rng, 260, 240)
    x, y, a, b = x[1:], y[1:], a[1:], b[1:]
    inverse = Coupling(x, y, a, b, squared=True, **staying).inverse()
    solution = SimpleNamespace(
        value=inverse.value.item(),
        plan=scipy.sparse.csr_array(inverse.plan.to_dense().numpy().T),
        u=inverse.v.numpy(),
        v=inverse.u.numpy(),
        gap=0.0,
        converged=True,
        message="",
        route="",
    )
    check = verify_partial if "mass" in staying else verify_penalised if staying else verify
    check(solution, cost_matrix(x, y), a, b, **staying)


@pytest.mark.parametrize("y", [[], [[50.0, 50.0]]])
def test_where_nothing_moves_all_points_stay(y):
    x = torch.tensor([[0.0, 1.0], [2.0, 3.0]])
    coupling = Coupling(x, y, unmatched=1.0)
    assert torch.equal(coupling.transform(), x)
    assert torch.equal(coupling.transform(x + 1), x + 1)
    assert torch.equal(coupling.inverse().transform(x), x)
    points, weights = coupling.interpolate(0.25)
    assert points.tolist() == x.tolist() + y
    assert weights.tolist() == [0.375, 0.375] + [0.25] * len(y)
    with pytest.raises(ValueError, match="no mass moves"):
        coupling.sample(1)


def test_padding_of_nan_stays_and_changes_nothing(rng):
    x, y, a, b = problem(rng, 40, 90)
    plain = Coupling(x[1:], y[1:], a[1:], b[1:])
    x[0] = y[0] = np.nan
    leaves = [torch.tensor(cloud, requires_grad=True) for cloud in (x, y)]
    padded = Coupling(*leaves, a, b)
    assert padded.transform()[0].isnan().all()
    results = padded.transform()[1:], padded.transform(x[1:] + 0.01), *padded.interpolate(0.5)
    expected = plain.transform(), plain.transform(x[1:] + 0.01), *plain.interpolate(0.5)
    torch.testing.assert_close(results, expected)
    gradients = torch.autograd.grad(sum(result.sum() for result in results), leaves)
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_on_a_circle_points_cross_the_seam():
    coupling = Coupling([0.9, 0.4], [0.1, 0.5], period=1)
    assert_allclose(coupling.transform(), [1.1, 0.5])
    assert_allclose(coupling.inverse().transform(), [-0.1, 0.4])
    assert_allclose(coupling.transform([0.95, 7.02]), [1.1, 7.1])
    assert_allclose(coupling.interpolate(0.25)[0].sort().values, [0.425, 0.95])


@pytest.mark.parametrize("options", [{"p": 1}, *NORMS[:2], *NORMS[3:]], ids=str)
def test_the_interpolation_is_a_shortest_path(rng, options):
    x, y, a, b = problem(rng, 40, 31)
    coupling = Coupling(x, y, 3 * a, 5 * b, **options)
    points, weights = (tensor.numpy() for tensor in coupling.interpolate(0.3))
    for cloud, its_weights, share in ((x, a, 0.3), (y, b, 0.7)):
        distance = by_pot(costs(cloud, points, options), its_weights, weights)
        expected = share * coupling.value.item()
        assert distance ** (1 / options.get("p", 2)) == pytest.approx(expected)


@pytest.mark.parametrize("staying", STAYING, ids=str)
def test_the_interpolation_joins_the_two_weighted_clouds(rng, staying):
    x, y, a, b = problem(rng, 40, 31)
    b = b if "mass" in staying or not staying else 3 * b
    coupling = Coupling(x, y, a, b, **staying)
    for t, cloud, its_weights in ((0, x, a), (1, y, b)):
        points, weights = (tensor.numpy() for tensor in coupling.interpolate(t))
        assert_allclose((cost_matrix(cloud, points) == 0) @ weights, its_weights, atol=1e-12)
        assert weights.sum() == pytest.approx(its_weights.sum())
    there, back = coupling.interpolate(0.2), coupling.inverse().interpolate(0.8)
    torch.testing.assert_close(there[1] @ there[0], back[1] @ back[0])


@pytest.mark.parametrize("options", [{}, {"period": 1.0}, {"mass": 0.5}], ids=str)
def test_moved_points_have_the_gradients_of_finite_differences(rng, options):
    x, y, points = (torch.tensor(rng.random((n, 2)), requires_grad=True) for n in (7, 11, 5))

    def results(x, y, points):
        coupling = Coupling(x, y, **options)
        middle, weights = coupling.interpolate(0.3)
        return coupling.transform(), coupling.transform(points), weights @ middle.square()

    assert torch.autograd.gradcheck(results, (x, y, points), fast_mode=True)


def test_a_penalty_and_a_metric_get_gradients_and_torch_func_works(rng):
    x, y = torch.rand(2, 12, 2, dtype=torch.float64)

    def value(rho, stretch):
        def metric(first, second):
            return torch.cdist(first * stretch, second * stretch)

        return Coupling(x, y, metric=metric, unbalanced=rho).value

    arguments = torch.tensor(0.3).double().requires_grad_(), x[0].clone().requires_grad_()
    assert torch.autograd.gradcheck(value, arguments)
    gradient = torch.func.grad(lambda x: Coupling(x, y, squared=True).value)(x)
    torch.testing.assert_close(gradient, 2 * (x - Coupling(x, y).transform()) / 12)


@pytest.mark.parametrize("options", [{}, {"unbalanced": 0.1}, *WITHOUT_MEANS], ids=str)
def test_pairs_are_drawn_by_their_mass(rng, options):
    coupling = Coupling(*problem(rng, 6, 9), **options)
    i, j = coupling.sample(100_000)
    P = coupling.plan.to_dense()
    shares = torch.bincount(i * 9 + j, minlength=54).view(6, 9) / 100_000
    assert (P[i, j] > 0).all()
    assert (shares - P / P.sum()).abs().max() < 0.006


def test_draws_follow_the_generator(rng):
    coupling = Coupling(*problem(rng, 30, 20))
    generator = torch.Generator().manual_seed(1)
    global_state = torch.get_rng_state()
    first, second = (coupling.sample(50, generator)[0] for _ in range(2))
    assert torch.equal(global_state, torch.get_rng_state())
    assert not torch.equal(first, second)
    torch.manual_seed(1)
    assert torch.equal(coupling.sample(50)[0], first)
    assert coupling.sample(0)[1].shape == (0,)


@pytest.mark.parametrize("options", WITHOUT_MEANS, ids=str)
def test_a_metric_without_means_refuses_to_move_points(rng, options):
    coupling = pickle.loads(pickle.dumps(Coupling(*problem(rng, 6, 9), **options))).inverse()
    with pytest.raises(ValueError, match="transform takes means of points"):
        coupling.transform()
    with pytest.raises(ValueError, match="interpolate takes means of points"):
        coupling.interpolate(0.5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int64])
def test_results_take_the_dtype_and_the_shape_of_the_points(dtype):
    coupling = Coupling(torch.tensor([2, 0], dtype=dtype), torch.tensor([4, 8], dtype=dtype))
    results = coupling.value, coupling.plan, coupling.u, coupling.v, coupling.x, coupling.y
    results += coupling.transform(), coupling.transform(np.zeros(3)), *coupling.interpolate(0.5)
    expected = dtype if dtype.is_floating_point else torch.float32
    assert {result.dtype for result in results} == {expected}
    assert coupling.transform().tolist() == [8, 4]
    assert sorted(coupling.interpolate(torch.tensor(0.5))[0].tolist()) == [2, 5]
    moved = coupling.transform(torch.tensor([[-5.0], [7.0]], dtype=torch.float64))
    assert (moved.tolist(), moved.dtype) == ([[4], [8]], torch.float64)
    assert coupling.transform([]).shape == (0,)


def test_later_changes_to_the_input_or_the_results_change_nothing(rng):
    x, y, a, b = map(torch.tensor, problem(rng, 20, 30))
    coupling = Coupling(x, y, a, b, unmatched=0.01)
    points = torch.rand(50, 2)
    before = coupling.transform(), coupling.transform(points), *coupling.interpolate(0.5)
    for tensor in (x, y, a, b, coupling.y, coupling.v, coupling.plan.values()):
        tensor.mul_(2)
    after = coupling.transform(), coupling.transform(points), *coupling.interpolate(0.5)
    torch.testing.assert_close(after, before)


def test_the_solver_takes_its_options(rng):
    x, y, a, b = problem(rng, 300, 280)
    exact = Coupling(x, y, a, b, p=3, power=True)
    steps = []
    again = Coupling(x, y, a, b, p=3, init=exact.plan, callback=steps.append, threads=1)
    assert steps[0].cost == pytest.approx(exact.value.item())
    assert again.value.item() ** 3 == pytest.approx(exact.value.item())
    with pytest.warns(RuntimeWarning, match="stopped early"):
        stopped = Coupling(x, y, a, b, p=3, power=True, max_iter=0)
    assert stopped.value > exact.value
    assert stopped.transform(x).isfinite().all()


@pytest.mark.parametrize(
    "options", [{"period": 1.0, "p": 12, "mass": 0.7}, {"unmatched": (np.full(20, 0.01), 0.02)}]
)
def test_a_pickle_holds_plain_data_and_the_whole_coupling(rng, options):
    x, y, a, b = problem(rng, 20, 30)
    coupling = Coupling(torch.tensor(x, requires_grad=True), y, a, b, **options)
    content = pickle.dumps(coupling, protocol=2)
    named = {text for code, text, _ in pickletools.genops(content) if code.name == "GLOBAL"}
    assert [text for text in named if "rbcd" in text] == ["rbcd_torch new_instance"]
    assert b"rbcd_torch:Coupling" in content
    file = io.BytesIO()
    torch.save(coupling, file)
    file.seek(0)

    def parts(c):
        return c.value, c.plan, c.u, c.v, c.inverse().transform(), c.transform(x + 0.05)

    for other in (
        pickle.loads(content),
        torch.load(file, weights_only=False),
        copy.deepcopy(coupling),
    ):
        torch.testing.assert_close(parts(other), parts(coupling), rtol=0, atol=0)
        assert repr(other) == repr(coupling)
    with pytest.raises(ValueError, match="Upgrade"):
        coupling.__setstate__(coupling.__getstate__() | {"format_version": 99})


X = np.array([[0.0, 1.0], [2.0, 3.0]])
WIDE = np.random.default_rng(0).random((400, 40))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Coupling(X[None], X), ValueError, "one problem"),
        (lambda: Coupling([X, X[:1]], X), ValueError, "one problem"),
        (lambda: Coupling(X, X, np.ones((3, 2))), ValueError, "one problem"),
        (lambda: Coupling(X, X * np.nan), ValueError, "y must be finite"),
        (lambda: Coupling(X, X[:, :1]), ValueError, "same dimension"),
        (lambda: Coupling(X, X, p=1, squared=True), ValueError, "power=True"),
        (lambda: Coupling(X, X, gather=True), TypeError, "gather is for a loss"),
        (lambda: Coupling(X, X, max_itr=3), TypeError, "max_itr"),
        (lambda: Coupling(X, X).transform(X[0]), ValueError, r"shape \(k, 2\).*not \(2,\)"),
        (lambda: Coupling(X, X).transform(np.ones((4, 3))), ValueError, "dimension 2"),
        (lambda: Coupling(X, X).transform(X[None]), ValueError, "a batch"),
        (lambda: Coupling(X, X).transform([[0, np.nan]]), ValueError, r"NaN at \[0, 1\]"),
        (lambda: Coupling(X, X, p=50).transform(X + 1e30), ValueError, "overflow"),
        (lambda: Coupling(WIDE, WIDE).transform(1e200 * WIDE), ValueError, "overflow"),
        (lambda: Coupling(X, X).interpolate(1.5), ValueError, "from 0 to 1"),
        (lambda: Coupling(X, X).interpolate(np.nan), ValueError, "from 0 to 1"),
        (lambda: Coupling(X, X).sample(2.5), ValueError, "k must be an integer"),
        (lambda: Coupling(X, X).sample(2, 0), TypeError, "torch.Generator"),
        (lambda: plot.plan(X, X), TypeError, "a Coupling alone"),
        (lambda: plot.plan(Coupling(X, X), X), TypeError, "a Coupling alone"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_coupling_is_drawn_the_short_way():
    def lines(*arguments):
        ax = plot.plan(*arguments)
        plt.close(ax.figure)
        segments = [segment for each in ax.collections[2:] for segment in each.get_segments()]
        return sorted(segment[:, 0].round(9).tolist() for segment in segments)

    x, y = [0.9, 0.4], [0.1, 0.5]
    assert lines(Coupling(x, y)) == [[0.4, 0.1], [0.9, 0.5]]
    assert lines([1, 2], [3, 4], Coupling(x, y)) == [[1, 4], [2, 3]]
    assert lines(Coupling(x, y, period=1)) == [[-0.1, 0.1], [0.4, 0.5], [0.9, 1.1]]
    assert lines(Coupling(x, y, unmatched=0)) == []
    assert_array_equal(Coupling(X, X + 0.1, metric="cosine").x, X)
