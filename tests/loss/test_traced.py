"""Under `torch.compile(fullgraph=True)` and `vmap`, a call gives what the eager one does."""

import copy
import math
import pickle
from functools import partial

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch.func import grad, hessian, jacfwd, vmap
from torch.testing import assert_close

from rbcd_torch import (
    GridWassersteinLoss,
    TransportLoss,
    W2Loss,
    WassersteinLoss,
    optimal_pairs,
    transport_cost,
    w2_distance,
)

whole_graph = partial(torch.compile, fullgraph=True, backend="aot_eager")


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()
    torch.manual_seed(0)


def draw(*shapes, dtype=torch.float64):
    return [(torch.rand(shape, dtype=dtype) + 0.1).requires_grad_() for shape in shapes]


def with_gradients(call, leaves):
    value = call(*leaves)
    factors = torch.linspace(1, 2, value.numel()).to(value).view_as(value)
    return value, torch.autograd.grad(value, leaves, factors)


#: Each is a loss, and the shapes of its arguments.
CALLS = {
    "points": (W2Loss(), [(9, 2), (7, 2)]),
    "line": (WassersteinLoss(1), [(9,), (7,)]),
    "weights": (WassersteinLoss(1.5, power=True), [(9, 2), (7, 2), (9,), (7,)]),
    "batch": (W2Loss(reduction="none", metric="cosine"), [(3, 9, 4), (7, 4), (3, 9), (7,)]),
    "batch of one": (W2Loss(reduction="none"), [(1, 9, 2), (1, 7, 2)]),
    "batch of weights": (W2Loss(reduction="sum"), [(9, 2), (7, 2), (3, 9)]),
    "torus": (W2Loss(period=(0.5, math.inf)), [(2, 9, 2), (2, 7, 2)]),
    "debias": (W2Loss(debias=True), [(2, 8, 3), (2, 8, 3)]),
    "partial": (W2Loss(mass=0.5), [(9, 2), (7, 2)]),
    "unbalanced": (W2Loss(unbalanced=(1.0, math.inf)), [(9, 2), (7, 2), (9,), (7,)]),
    "function": (partial(w2_distance, squared=True, period=0.7), [(2, 9, 2), (7, 2)]),
    "costs": (partial(transport_cost, unmatched=0.1), [(2, 5, 6), (5,), (2, 6)]),
    "module of costs": (TransportLoss(), [(5, 6)]),
    "image": (GridWassersteinLoss(2), [(4, 5), (4, 5)]),
    "histograms": (GridWassersteinLoss(1, 1, reduction="none"), [(2, 3, 6), (2, 3, 6)]),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_whole_graph_gives_the_eager_value_and_gradients(name):
    loss, shapes = CALLS[name]
    leaves = draw(*shapes)
    compiled = whole_graph(lambda *given: loss(*given), dynamic=True)
    assert_close(with_gradients(compiled, leaves), with_gradients(loss, leaves))
    with torch.inference_mode():
        assert_close(compiled(*leaves), loss(*leaves))


@pytest.mark.parametrize("name", CALLS)
def test_vmap_gives_what_a_loop_does(name):
    loss, shapes = CALLS[name]
    leaves = draw((3, *shapes[0]), *shapes[1:])
    axes = (0, *[None] * (len(shapes) - 1))

    def loop(first, *rest, call=loss):
        return torch.stack([call(item, *rest) for item in first])

    assert_close(with_gradients(vmap(loss, axes), leaves), with_gradients(loop, leaves))
    slope = grad(lambda *given: loss(*given).sum(), len(shapes) - 1)
    assert_close(vmap(slope, axes)(*leaves), loop(*leaves, call=slope))


def test_nested_maps_and_second_derivatives():
    xs, ys = draw((3, 5, 2), (2, 4, 2))
    table = vmap(vmap(w2_distance, (None, 0)), (0, None))(xs, ys)
    assert_close(table, torch.stack([w2_distance(x, ys, reduction="none") for x in xs]))
    for derivative in (hessian(w2_distance), jacfwd(w2_distance)):
        expected = torch.stack([derivative(x, ys[0]) for x in xs])
        assert_close(vmap(derivative, (0, None))(xs, ys[0]), expected)
    assert_close(whole_graph(vmap(w2_distance, (0, None)))(xs, ys[0]), table[:, 0])


def test_a_model_trains_under_inductor_with_warm_starts():
    model = torch.nn.Linear(2, 2)
    noise, target = torch.randn(2, 300, 2)
    loss = W2Loss()

    def step(loss, noise):
        j = optimal_pairs(noise, target)[1]
        return loss(model(noise), target[j] + 1)

    compiled = torch.compile(step, fullgraph=True)
    for _ in range(3):
        found, expected = compiled(loss, noise), step(W2Loss(), noise)
        slopes = [torch.autograd.grad(value, model.weight)[0] for value in (found, expected)]
        assert_close((found, slopes[0]), (expected, slopes[1]))
        model.weight.data -= 0.01 * slopes[0]
    assert (loss.warm_stats().problems, loss.warm_stats().warm) == (3, 2)


def test_no_new_size_key_or_module_compiles_again():
    counter = CompileCounter()

    @torch.compile(backend=counter, fullgraph=True, dynamic=True)
    def call(loss, x, y, key):
        return loss(x, y, key=key)

    first = W2Loss()
    modules = [first, W2Loss(), copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    for k, loss in enumerate(modules):
        x, y = draw((300 + k, 3), (280 + k, 3))
        for key in (5, 6, 5):
            assert_close(call(loss, x, y, key), w2_distance(x, y))
        assert (loss.warm_stats().problems, loss.warm_stats().warm) == (3, 1)
    assert counter.frame_count == 1


def test_an_option_that_is_set_later_reaches_the_graph():
    loss = W2Loss()
    x, y = draw((9, 2), (7, 2))
    compiled = whole_graph(loss)
    distance = compiled(x, y)
    loss.squared = True
    assert_close(compiled(x, y), distance**2)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("name", ["points", "image", "costs"])
def test_the_dtypes_are_those_of_the_eager_call(name, dtype, autocast):
    loss, shapes = CALLS[name]
    leaves = draw(*shapes, dtype=dtype)
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        found = with_gradients(whole_graph(lambda *given: loss(*given)), leaves)
        expected = with_gradients(loss, leaves)
    rounding = 4 * torch.finfo(dtype).eps
    assert_close(found, expected, rtol=rounding, atol=rounding)


def test_empty_items_are_skipped_in_a_graph():
    x, y, a = draw((3, 5, 2), (4, 2), (3, 5))
    mask = torch.tensor([[1.0], [0.0], [1.0]])
    loss = W2Loss(skip_empty=True)
    assert_close(whole_graph(loss)(x, y, a * mask), w2_distance(x[::2], y, a[::2]))
    with pytest.raises(ValueError, match="skip_empty"):
        whole_graph(W2Loss())(x, y, a * mask)


def test_pairs_are_traced_with_and_without_labels():
    x, y = draw((2, 12, 2, 2), (2, 12, 2, 2))
    own, other = torch.randint(3, (2, 12))
    for labels in (None, own, (own, other)):
        pairs = partial(optimal_pairs, p=1, labels=labels)
        assert_close(whole_graph(pairs, dynamic=True)(x[0], y[0]), pairs(x[0], y[0]))
        assert_close([side[1] for side in vmap(pairs)(x, y)], list(pairs(x[1], y[1])))


@pytest.mark.parametrize(
    "call",
    [
        lambda x, y: w2_distance(x, y, metric=torch.cdist),
        lambda x, y: w2_distance(x, y, return_plan=True)[0],
        lambda x, y: w2_distance([x, x[:3]], y),
        lambda x, y: W2Loss()(x, y, unmatched=y[0, 0]),
    ],
)
def test_what_cannot_be_traced_breaks_the_graph_and_is_refused_by_vmap(call):
    leaves = draw((6, 2), (5, 2))
    compiled = torch.compile(call, backend="aot_eager")
    assert_close(with_gradients(compiled, leaves), with_gradients(call, leaves))
    with pytest.raises(RuntimeError, match="pass a batch"):
        vmap(call)(*draw((2, 6, 2), (2, 5, 2)))


def test_an_exported_loss_gives_the_value():
    x, y = (leaf.detach() for leaf in draw((9, 2), (7, 2)))
    program = torch.export.export(W2Loss(), (x, y))
    assert_close(program.module()(2 * x, y), w2_distance(2 * x, y))


def test_the_operators_pass_opcheck():
    x, y, a = draw((2, 6, 2), (1, 5, 2), (2, 6))
    arguments = [x, y.detach(), a], [], [True, False, True], "xya", "xy", "{}", None, 0, ""
    torch.library.opcheck(torch.ops.rbcd_torch.losses, arguments)
    options = "{'p': 2, 'metric': 'euclidean', 'period': None}"
    labels = torch.arange(6) % 2
    for sides in ((None, None), (labels, None), (labels, labels.flip(0))):
        torch.library.opcheck(torch.ops.rbcd_torch.pairs, (*x.detach(), *sides, options))
