"""`GridWassersteinLoss`, and what makes it fast: common mass, and points without weight."""

import csv
import pickle

import numpy as np
import pytest
import torch

from benchmarks import dotmark, workloads
from benchmarks.common import pixel_positions
from rbcd_torch import GridWassersteinLoss, W2Loss, WassersteinLoss, solve_sample, transport_cost
from rbcd_torch.solver.problem.base import Problem

from ..certificate import cost_matrix, verify, verify_large
from ..references import by_pot


def images(*shape):
    return torch.rand(2, *shape).double().pow(3).unbind()


def points_of(shape, spacing=1.0):
    return np.indices(shape).reshape(len(shape), -1).T * np.array(spacing, float)


@pytest.mark.parametrize("n", [2, 10, 3000])
def test_w1_between_histograms_is_the_area_between_their_distribution_functions(rng, n):
    logits = (4 * torch.randn(2, 3, 4, n)).double().requires_grad_()
    a, b = logits.softmax(-1)
    ours = GridWassersteinLoss(1, 1, spacing=0.5, reduction="none")(a, b)
    by_cumsum = 0.5 * (a - b).cumsum(-1)[..., :-1].abs().sum(-1)
    torch.testing.assert_close(ours, by_cumsum, rtol=1e-11, atol=0)
    slopes = (torch.autograd.grad(v.sum(), logits, retain_graph=True) for v in (ours, by_cumsum))
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize(
    ("p", "metric", "expected"),
    [(2, "euclidean", 5), (1, "euclidean", 5), (1, "cityblock", 7), (1, "chebyshev", 4)],
)
def test_a_shifted_image_is_as_far_away_as_its_shift(p, metric, expected):
    a = torch.nn.functional.pad(torch.tensor(workloads.grey_photographs(40)[0]), (0, 8, 0, 3))
    loss = GridWassersteinLoss(2, p, spacing=(1, 0.5), metric=metric)
    assert loss(a, 7 * a.roll((3, 8), (0, 1))).item() == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("shape", [(17,), (6, 7), (19, 16), (3, 4, 5), (2, 3, 2, 3)])
@pytest.mark.parametrize("p", [1, 2])
def test_any_grid_agrees_with_pot(rng, shape, p):
    (a, b), spacing = images(2, *shape), rng.uniform(0.5, 2, len(shape))
    a = a * (a > 0.1)
    C = cost_matrix(*[points_of(shape, spacing)] * 2, p)
    found, plan = GridWassersteinLoss(len(shape), p, True, spacing=spacing, reduction="none")(
        a, b, return_plan=True
    )
    for k in range(2):
        first, second = ((side[k] / side[k].sum()).flatten().numpy() for side in (a, b))
        assert found[k].item() == pytest.approx(by_pot(C, first, second), rel=1e-11)
        np.testing.assert_allclose(plan[k].to_dense().sum(1), first, atol=1e-14)
        np.testing.assert_allclose(plan[k].to_dense().sum(0), second, atol=1e-14)


OPTIONS = [
    {},
    {"period": 5.0},
    {"metric": "cityblock"},
    {"metric": lambda x, y: (x[:, :, None] - y[:, None]).abs().sum(-1)},
    {"mass": 0.6},
    {"unmatched": 1.3},
    {"unbalanced": (2.0, 0.5)},
    {"max_iter": 10**6},
    {"backend": "highs"},
]


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("shape", [(5,), (15, 16)])
def test_each_option_gives_the_value_and_the_gradients_of_the_cost_matrix(rng, options, p, shape):
    a, b = (side.requires_grad_() for side in images(2, *shape))
    loss = pickle.loads(pickle.dumps(GridWassersteinLoss(len(shape), p, True)))
    for name, value in options.items():
        setattr(loss, name, value)
    metric = "cityblock" if "metric" in options else "euclidean"
    C = torch.tensor(cost_matrix(*[points_of(shape)] * 2, p, options.get("period"), metric))
    shared = {name: value for name, value in options.items() if name not in ("period", "metric")}
    expected = transport_cost(C, a.flatten(1), b.flatten(1), **shared)
    slopes = torch.autograd.grad(expected, (a, b))
    for _ in range(2):  # The second call may start warm.
        found = loss(a, b)
        torch.testing.assert_close(found, expected, rtol=1e-10, atol=0)
        torch.testing.assert_close(torch.autograd.grad(found, (a, b)), slopes)


@pytest.mark.parametrize("shape", [(6,), (3, 3)])
@pytest.mark.parametrize("options", [{"p": 1}, {"p": 1, "max_iter": 99}, {}])
def test_derivatives_match_finite_differences(rng, shape, options):
    loss = GridWassersteinLoss(len(shape), **options)
    given = tuple((side + 0.1).requires_grad_() for side in images(2, *shape))
    assert torch.autograd.gradcheck(loss, given) and torch.autograd.gradgradcheck(loss, given)
    torch.testing.assert_close(
        torch.func.grad(loss, (0, 1))(*given), torch.autograd.grad(loss(*given), given)
    )


def test_a_penalty_may_have_the_shape_of_the_grid_or_of_the_batch(rng):
    (a, b), (own, shared) = images(2, 3, 4, 5), images(2, 3, 4, 5)
    a[1, 2] = 0  # An item without mass is allowed here.
    x = points_of((4, 5))
    found = GridWassersteinLoss(2)(a, b, unmatched=(own, shared[0, 0]))
    flat = [side.view(6, 20) for side in (a, b, own, shared)]
    assert found == W2Loss()(x, x, *flat[:2], unmatched=(flat[2], flat[3][0]))


def test_results_take_the_type_of_the_input():
    counts, loss = [[1, 0], [0, 3]], GridWassersteinLoss(2, 1, reduction="none")
    with torch.inference_mode():
        assert loss(counts, np.array(counts, np.uint8)).dtype == torch.float32
    half = torch.ones(2, 2, dtype=torch.bfloat16, requires_grad=True)
    value = loss(half, counts)
    value.backward()
    assert (value.dtype, value.shape, half.grad.dtype) == (torch.bfloat16, (), torch.bfloat16)
    assert repr(loss) == "GridWassersteinLoss(ndim=2, p=1.0, reduction='none')"


def test_bad_input_is_named_by_its_item():
    good, loss = torch.ones(2, 3, 4, 5), GridWassersteinLoss(2)

    def spoilt(index, value):
        return good.index_put(tuple(map(torch.tensor, index)), torch.tensor(value))

    cases = {
        r"one shape.*\(2, 3, 4, 5\).*\(3, 4, 5\)": lambda: loss(good, good[0]),
        r"negative entry: b\[1, 2, 0, 4\] is -2": lambda: loss(good, spoilt((1, 2, 0, 4), -2.0)),
        r"a must be finite.*NaN at \[0, 1, 2, 3\]": lambda: loss(
            spoilt((0, 1, 2, 3), np.nan), good
        ),
        r"b\[1, 0\] has no mass": lambda: loss(good, spoilt((1, 0), 0.0)),
        "a has no mass": lambda: loss(0 * good[0, 0], good[0, 0]),
        "must end in the grid's 2 axes": lambda: loss(good[0, 0, 0], good[0, 0, 0]),
        "no axis may be empty": lambda: loss(good[:0], good[:0]),
        "shape of the grid": lambda: loss(good, good, unmatched=(good[0], 1)),
        "ndim must be an integer": lambda: GridWassersteinLoss(0),
        "one for each of the 2 axes": lambda: GridWassersteinLoss(2, spacing=(1, 2, 3)),
        "spacing must be one positive": lambda: setattr(loss, "spacing", 0),
        "period has 3 lengths": lambda: GridWassersteinLoss(2, period=(1, 2, 3)),
        "'cosine' does not go with a grid": lambda: GridWassersteinLoss(2, metric="cosine"),
        "x must have shape.*use GridWassersteinLoss": lambda: W2Loss()(good, good),
        "C must have shape.*use GridWassersteinLoss": lambda: transport_cost(good),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="gather is for samples"):
        GridWassersteinLoss(2, gather=True)
    loss.nan_policy, loss.reduction = "propagate", "none"
    assert loss(spoilt((0, 1, 2, 3), np.nan), good).isnan().nonzero().tolist() == [[0, 1]]


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "chebyshev"])
@pytest.mark.parametrize("black", [False, True])
def test_w1_on_shared_points_has_a_certificate_for_the_whole_problem(metric, black):
    a, b = (image.ravel() / image.sum() for image in workloads.grey_photographs(34, black))
    x = pixel_positions(34)
    C = cost_matrix(x, x, 1, metric=metric)
    found = solve_sample(x, x, 3 * a, 3 * b, 1, metric=metric)
    verify(found, C, 3 * a, 3 * b, w1=True)
    np.testing.assert_allclose(found.plan.diagonal(), 3 * np.minimum(a, b))
    rough = solve_sample(x, x, a, b, 1, metric=metric, max_iter=0)
    verify(rough, C, a, b, optimal=False)
    assert rough.history[0].cost == rough.value > found.value / 3


@pytest.mark.parametrize("options", [{"p": 2}, {"p": 1}, {"p": 2, "metric": "cityblock"}])
def test_empty_points_get_their_duals_without_a_pass_over_all_pairs(monkeypatch, options):
    pairs, block = [], Problem.block
    monkeypatch.setattr(
        Problem, "block", lambda own, i, j: pairs.append(len(i) * len(j)) or block(own, i, j)
    )
    a, b = (image.ravel() / image.sum() for image in workloads.grey_photographs(48, black=True))
    x = pixel_positions(48)
    found = solve_sample(x, x, a, b, **options)
    verify_large(found, x, x, a, b, **options)
    assert sum(pairs) < 10 * len(x)
    slack = cost_matrix(x, x, **options) - found.u[:, None] - found.v
    assert slack[a == 0][:, b > 0].min(1).max() < 1e-9  # Each dual is as large as it can be.


def test_a_metric_function_is_not_asked_about_two_empty_points(rng):
    pairs = []

    def metric(x, y):
        pairs.append(x.shape[0] * x.shape[1] * y.shape[1])
        return torch.cdist(x, y)

    x, (a, b) = torch.tensor(pixel_positions(60)), torch.zeros(2, 3600).double()
    a[::100], b[7::90] = torch.rand(36), torch.rand(40)
    given = x, x, a.requires_grad_(), b
    values = [WassersteinLoss(metric=choice)(*given) for choice in (metric, "euclidean")]
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(value, a) for value in values))
    assert sum(pairs) < 3600**2 / 10


@pytest.mark.parametrize(("resolution", "count"), [("32", 6), ("64", 3), ("128", 1)])
def test_dotmark_s_published_costs_are_reproduced(data, resolution, count):
    pictures = np.load(data / "dotmark.npz")[f"images{resolution}"]
    with (data / "dotmark_published.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["resolution"] == resolution]
    for k in np.random.default_rng(0).choice(len(rows), count, replace=False):
        published = float(rows[k]["cost"])
        assert abs(dotmark.optimal_cost(pictures, rows[k]) - published) < 6e-4 + 1e-7 * published


def test_a_list_of_images_is_a_batch_and_a_function_sees_exact_pixels():
    a, b = torch.eye(300)[[299, 0]], torch.eye(300)[[298, 1]]
    items = [row.bfloat16().requires_grad_() for row in a]
    value = GridWassersteinLoss(1, 1, metric=lambda x, y: (x - y.mT).abs())(items, b.bfloat16())
    assert (value, value.dtype) == (1, torch.bfloat16)
    assert all(grad.any() for grad in torch.autograd.grad(value, items))
    with pytest.raises(ValueError, match=r"a\[0\] has \(300,\) and a\[1\] has \(2,\)"):
        GridWassersteinLoss(1)([a[0], a[1, :2]], b)
    with pytest.raises(ValueError, match="power must be True or False"):
        GridWassersteinLoss(2, 2, "none")


def test_a_pickled_solution_on_shared_points_still_starts_from_its_plan():
    a, b = (image.ravel() / image.sum() for image in workloads.grey_photographs(24))
    problem = pixel_positions(24), pixel_positions(24), a, b, 1
    stored = pickle.loads(pickle.dumps(solve_sample(*problem)))
    assert "start: stored" in solve_sample(*problem, init=stored).route


@pytest.mark.parametrize(("ndim", "shape"), [(1, (4, 10, 1)), (2, (4, 1, 1)), (1, (1,))])
def test_a_grid_of_one_cell_is_refused_with_the_cure(ndim, shape):
    with pytest.raises(ValueError, match=r"one cell.*squeeze\(-1\)"):
        GridWassersteinLoss(ndim, p=1)(torch.ones(shape), torch.ones(shape))


def test_images_are_solved_while_subnormal_numbers_are_flushed(python):
    script = (
        "import faulthandler, torch; from rbcd_torch import GridWassersteinLoss as G;"
        "torch.manual_seed(0); a, b = torch.rand(2, 16, 16); expected = G(2)(a, b);"
        "faulthandler.dump_traceback_later(60, exit=True); torch.set_flush_denormal(True);"
        "torch.testing.assert_close(G(2)(a, b), expected)"
    )
    python("-c", script)
