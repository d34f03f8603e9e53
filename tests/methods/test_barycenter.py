import numpy as np
import ot
import pytest
import torch

from benchmarks import workloads
from rbcd_torch import barycenter, w2_distance

from ..references import uniform


def objective(points, xs, a, shares):
    return w2_distance(points, xs, None, a, squared=True, reduction="none").numpy() @ shares


def test_on_a_line_it_is_the_mean_of_the_quantiles(rng):
    xs, shares = rng.normal(size=(3, 300, 1)) * [[[1]], [[2]], [[0.1]]], np.array([0.5, 0.3, 0.2])
    found = barycenter(xs, shares=7 * shares).flatten().sort().values
    np.testing.assert_allclose(found, shares @ np.sort(xs[..., 0]))
    np.testing.assert_allclose(barycenter(xs, size=1), xs.mean((0, 1))[None])


@pytest.mark.parametrize("sizes", [(30, 30, 30), (300, 260, 410)])
def test_it_is_a_fixed_point_and_as_good_as_pots(rng, sizes):
    xs = [make(rng, n) for make, n in zip(workloads.SHAPES, sizes, strict=True)]
    a, shares = [rng.dirichlet([5] * n) for n in sizes], np.array([0.2, 0.5, 0.3])
    init = rng.normal(size=(sizes[0], 2))
    found = barycenter(xs, a, shares=shares, init=init, max_iter=300)
    theirs = ot.lp.free_support_barycenter(xs, a, init, uniform(len(init)), shares)
    assert objective(found, xs, a, shares) <= 1.001 * objective(theirs, xs, a, shares)
    torch.testing.assert_close(barycenter(xs, a, shares=shares, init=found, max_iter=1), found)
    own = barycenter(xs, a, shares=shares, size=len(init), max_iter=300)
    assert objective(own, xs, a, shares) <= 1.02 * objective(theirs, xs, a, shares)


def test_gradients_reach_the_clouds_and_the_shares(rng):
    given = [
        torch.from_numpy(z).requires_grad_()
        for z in (rng.normal(size=(5, 2)), rng.normal(size=(7, 2)), rng.random(2))
    ]
    a, init = [None, rng.random(7)], rng.normal(size=(4, 2))

    def points(first, second, shares):
        return barycenter([first, second], a, shares=shares, init=init)

    assert torch.autograd.gradcheck(points, given)
    expected = torch.autograd.grad(points(*given).square().sum(), given)
    torch.testing.assert_close(
        torch.func.grad(lambda *z: points(*z).square().sum(), (0, 1, 2))(*given), expected
    )


def test_padding_dtype_progress_and_the_cap(rng, capsys):
    xs, a = torch.randn(2, 50, 2), torch.ones(2, 50)
    xs[:, 40:], a[:, 40:], state = np.nan, 0, torch.get_rng_state()
    found = barycenter(xs, a, progress=True)
    assert found.shape == (40, 2) and found.dtype == torch.float32 and found.isfinite().all()
    assert "step" in capsys.readouterr().err and torch.equal(state, torch.get_rng_state())
    with pytest.warns(RuntimeWarning, match="reached max_iter=1 "):
        barycenter(xs, a, max_iter=1)


ONE = np.arange(6.0).reshape(3, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"xs": ONE}, "xs must be a batch"),
        ({"xs": [ONE, ONE * np.nan]}, r"xs\[1\] must be finite"),
        ({"xs": [ONE, ONE[:0]]}, r"xs\[1\] is empty"),
        ({"shares": [1, -1]}, "shares has a negative"),
        ({"shares": [1]}, "one for each cloud"),
        ({"init": np.ones((2, 3))}, "same dimension"),
        ({"init": ONE * np.nan}, "init must be finite"),
        ({"init": ONE, "size": 2}, "size is 2, but init has 3"),
        ({"size": 0}, "size must be an integer"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        barycenter(**{"xs": [ONE, ONE[:2]]} | options)
