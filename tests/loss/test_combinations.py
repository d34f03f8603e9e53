"""Any mix of container, dtype, weights, options, autocast and transform is the plain float64 call.

The plain call takes one problem at a time, as float64 tensors, and goes by `backward`.
`tests/devices` runs the same mixes on other devices.
"""

import contextlib
from collections import deque
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from rbcd_torch import WassersteinLoss, pairwise_wasserstein, transport_cost, w2_distance

from .test_debias import by_formula

COMBINATIONS = 400
DEBIASED_COMBINATIONS = 120
TRACED_COMBINATIONS = 90
DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16]


def objects(items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array


#: Each makes a batch of a list of tensors. The last two need them to be of one dtype.
CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "deque": deque,
    "object array": objects,
    "Series": lambda items: pd.Series(objects(items)),
    "jagged": lambda items: torch.nested.as_nested_tensor(items, layout=torch.jagged),
    "stacked": torch.stack,
}


def by_backward(loss, leaves):
    leaves = [leaf.clone().requires_grad_() for leaf in leaves]
    value = loss(leaves)
    return value, torch.autograd.grad(value, leaves)


def with_a_graph(loss, leaves):
    leaves = [leaf.clone().requires_grad_() for leaf in leaves]
    value = loss(leaves)
    return value, torch.autograd.grad(value, leaves, create_graph=True)


def as_a_batch_of_gradients(loss, leaves):
    leaves = [leaf.clone().requires_grad_() for leaf in leaves]
    value = loss(leaves)
    seeds = torch.tensor([0.0, 1.0], dtype=value.dtype, device=value.device)
    return value, [g[1] for g in torch.autograd.grad(value, leaves, seeds, is_grads_batched=True)]


def by_func_grad(loss, leaves):
    return torch.func.grad_and_value(loss)(leaves)[::-1]


def by_jacrev(loss, leaves):
    return torch.func.jacrev(lambda given: (loss(given),) * 2, has_aux=True)(leaves)[::-1]


def outside_a_transform(loss, leaves):
    def inner(given):
        return torch.func.grad_and_value(lambda s: loss(given) * s)(torch.ones((), device="cpu"))[1]

    return by_backward(inner, leaves)


def in_a_whole_graph(loss, leaves):
    torch.compiler.reset()
    return by_backward(torch.compile(loss, fullgraph=True, backend="eager"), leaves)


def under_vmap(loss, leaves):
    def mapped(given):
        return torch.func.vmap(loss)([leaf.expand(2, *leaf.shape) for leaf in given])[1]

    return by_backward(mapped, leaves)


def under_vmap_of_grad(loss, leaves):
    twice = [leaf.expand(2, *leaf.shape) for leaf in leaves]
    gradients, values = torch.func.vmap(torch.func.grad_and_value(loss))(twice)
    return values[1], [gradient[1] for gradient in gradients]


TRACERS = [in_a_whole_graph, under_vmap, under_vmap, under_vmap_of_grad]
PLAIN = [by_backward, with_a_graph, as_a_batch_of_gradients]
TRANSFORMS = [*PLAIN, by_func_grad, by_jacrev, outside_a_transform]


MARGINALS = [{}, {}, {"mass": 0.7}, {"unmatched": 0.75}, {"unbalanced": (0.5, 2.0)}]


def squashed(x, y, dtype=torch.float64):
    return (x.to(dtype)[:, :, None] - y.to(dtype)[:, None]).square().sum(-1).log1p()


def draw_container(rng, device):
    """The simulated device has no nested tensors."""
    container = rng.choice(list(CONTAINERS))
    return "list" if container == "jagged" and device.type == "sim" else container


def make_tensor(array, dtype, device, widest):
    return torch.from_numpy(array).to(widest if dtype == torch.float64 else dtype).to(device)


def limit_metric(options, widest):
    """Let the metric function compute in a dtype that the device has."""
    if options.get("metric") is not squashed:
        return options
    return options | {"metric": partial(squashed, dtype=widest)}


def draw_options(rng, entry):
    """The options of the entry point, and the same as those of `WassersteinLoss`."""
    if entry == "matrix":
        return dict(MARGINALS[rng.integers(len(MARGINALS))]), None
    options = {"period": [None, None, 2.5, (np.inf, 3.0)][rng.integers(4)]}
    flat = ["euclidean", "euclidean", "cityblock", "chebyshev"]
    metric = rng.choice(
        flat if options["period"] else [*flat, "cosine", "angular", "haversine", "own"]
    )
    options |= {"metric": squashed if metric == "own" else str(metric)}
    options |= MARGINALS[rng.integers(len(MARGINALS))]
    if entry != "pairwise":
        options |= {"max_iter": rng.choice([None, 10**9])}
    power = bool(rng.integers(2))
    if entry == "function":
        return options | {"squared": power}, options | {"power": power}
    options |= {"p": float(rng.choice([1, 1.5, 2, 3])), "power": power}
    return options, options


def assert_equal_but_for(rounding, leaves, value, gradients, expected, expected_gradients):
    rounding = max(rounding, torch.finfo(torch.float32).eps if rounding > 1e-10 else 1e-10)
    assert abs(value - expected) <= 4 * rounding * (1 + abs(expected))
    for leaf, found, wanted in zip(leaves, gradients, expected_gradients, strict=True):
        assert (found.dtype, found.device) == (leaf.dtype, leaf.device)
        allowed = 4 * max(rounding, torch.finfo(leaf.dtype).eps) * (1 + wanted.abs().max())
        assert (found.cpu() - wanted).abs().max() <= allowed


@pytest.mark.parametrize("seed", range(COMBINATIONS))
def test_a_drawn_combination_equals_the_plain_call(seed):
    check_combination(seed, torch.device("cpu"), torch.float64)


def check_combination(seed, device, widest):
    """The mix is on `device`, whose widest dtype is `widest`. The plain call is on the CPU."""
    rng = np.random.default_rng(seed)
    entry = rng.choice(["module", "function", "pairwise", "matrix"])
    container = draw_container(rng, device)
    # torch's own nested tensors do not work under its transforms.
    transform = rng.choice(PLAIN[:1] if container == "jagged" else TRANSFORMS)
    count, alike = rng.integers(1, 4), container in ("jagged", "stacked")
    sizes = np.resize(rng.integers(1, 12, 1 if container == "stacked" else count), count)
    dtypes = np.resize(rng.choice(DTYPES, 1 if alike or rng.random() < 0.5 else count), count)
    m, weighing = rng.integers(1, 12), rng.choice(["none", "all", "some", "with zeros"])
    width = m if entry == "matrix" else 2

    tensor = partial(make_tensor, device=device, widest=widest)
    xs = [
        tensor(rng.normal(size=(n, width)), dtype) for n, dtype in zip(sizes, dtypes, strict=True)
    ]
    y, b = (
        tensor(rng.normal(size=(m, 2)), rng.choice(DTYPES)),
        tensor(rng.random(m) + 0.1, torch.float64),
    )
    weighed = [k for k in range(count) if weighing != "none" and (weighing != "some" or k % 2 == 0)]
    weights = [tensor(rng.random(sizes[k]) + 0.1, dtypes[k]) for k in weighed]
    for own in weights if weighing == "with zeros" else ():
        own[1::3] = 0
    options, plain_options = draw_options(rng, entry)
    if options.get("metric") == "haversine":
        *xs, y = (points.clamp(-1.5, 1.5) for points in (*xs, y))
    sparse = entry == "matrix" and container in ("list", "tuple") and transform is by_backward
    given = {k: tensor(np.array(v), widest) for k, v in options.items() if type(v) is float}
    given = limit_metric(options | given if seed % 2 else options, widest)
    factors = torch.from_numpy(rng.random(count) + 0.5)

    def split(leaves):
        a = dict(zip(weighed, leaves[count + 2 :], strict=True))
        return leaves[:count], leaves[count], [a.get(k) for k in range(count)], leaves[count + 1]

    def combined(leaves):
        xs, y, a, b = split(leaves)
        xs = CONTAINERS[container]([x.to_sparse() for x in xs] if sparse else xs)
        a = None if not weighed else CONTAINERS[container](a) if len(weighed) == count else a
        if entry == "pairwise":
            values = pairwise_wasserstein(xs, [y], a, [b], **given)[:, 0]
        elif entry == "matrix":
            listed = len(set(sizes)) > 1
            values = transport_cost(xs, a, [b] * count if listed else b, reduction="none", **given)
            values = values + 0 * y.sum().to(values.dtype)
        elif entry == "function":
            values = w2_distance(xs, y, a, b, reduction="none", **given)
        else:
            values = WassersteinLoss(reduction="none", **given)(xs, y, a, b)
        assert values.device == device
        return (values.cpu().double() * factors).sum()

    def plain(leaves):
        xs, y, a, b = split(leaves)
        if entry == "matrix":
            values = [
                transport_cost(*own, b, **options) + 0 * y.sum() for own in zip(xs, a, strict=True)
            ]
        else:
            loss = WassersteinLoss(**plain_options)
            values = [loss(x, y, own, b) for x, own in zip(xs, a, strict=True)]
        return torch.stack(values) @ factors

    leaves, autocast = [*xs, y, b, *weights], rng.random() < 0.3
    with (
        torch.autocast(device.type, torch.bfloat16)
        if autocast and not alike
        else contextlib.nullcontext()
    ):
        value, gradients = transform(combined, leaves)
    expected, expected_gradients = by_backward(plain, [leaf.cpu().double() for leaf in leaves])
    # The loss is rounded to the widest dtype of its points, and each gradient to its own as well.
    rounding = min(torch.finfo(t.dtype).eps for t in ([*xs] if entry == "matrix" else [*xs, y]))
    assert_equal_but_for(rounding, leaves, value, gradients, expected, expected_gradients)


@pytest.mark.parametrize("seed", range(DEBIASED_COMBINATIONS))
def test_a_drawn_combination_with_debias_equals_its_formula_in_plain_calls(seed):
    check_debiased_combination(seed, torch.device("cpu"), torch.float64)


def check_debiased_combination(seed, device, widest):
    rng = np.random.default_rng(seed)
    entry = rng.choice(["module", "function"])
    container = draw_container(rng, device)
    transform = rng.choice(PLAIN[:1] if container == "jagged" else TRANSFORMS)
    count = rng.integers(1, 4)
    alike = container in ("jagged", "stacked")
    sizes = np.resize(rng.integers(2, 14, 1 if container == "stacked" else count), count)
    dtypes = np.resize(rng.choice(DTYPES, 1 if alike else 2 * count), 2 * count)
    leaves = [
        make_tensor(rng.uniform(-1.5, 1.5, (n, 2)), dtype, device, widest)
        for n, dtype in zip([*sizes, *sizes], dtypes, strict=True)
    ]
    options, plain_options = (
        {name: v for name, v in drawn.items() if name not in ("mass", "unmatched", "unbalanced")}
        for drawn in draw_options(rng, entry)
    )
    options = limit_metric(options, widest)
    factors = torch.from_numpy(rng.random(count) + 0.5)

    def combined(leaves):
        xs, ys = map(CONTAINERS[container], (leaves[:count], leaves[count:]))
        if entry == "function":
            values = w2_distance(xs, ys, reduction="none", debias=True, **options)
        else:
            values = WassersteinLoss(reduction="none", debias=True, **options)(xs, ys)
        assert values.device == device
        return (values.cpu().double() * factors).sum()

    def plain(leaves):
        pairs = zip(leaves[:count], leaves[count:], strict=True)
        loss = WassersteinLoss(**plain_options)
        return torch.stack([by_formula(x, y, loss) for x, y in pairs]) @ factors

    with torch.autocast(device.type, torch.bfloat16, enabled=not alike and seed % 3 == 0):
        value, gradients = transform(combined, leaves)
    expected, expected_gradients = by_backward(plain, [leaf.cpu().double() for leaf in leaves])
    rounding = min(torch.finfo(leaf.dtype).eps for leaf in leaves)
    assert_equal_but_for(rounding, leaves, value, gradients, expected, expected_gradients)


@pytest.mark.parametrize("seed", range(TRACED_COMBINATIONS))
def test_a_drawn_combination_that_is_traced_or_skips_items_equals_the_plain_call(seed):
    check_traced_combination(seed, torch.device("cpu"), torch.float64)


def check_traced_combination(seed, device, widest):
    """In 300 dimensions, a device multiplies the points itself."""
    rng = np.random.default_rng(seed)
    options = draw_options(rng, "module")[0]
    is_wide = seed % 2 == 0
    if is_wide:
        options |= {"metric": str(rng.choice(["euclidean", "cosine"])), "period": None}
    count, n, m = rng.integers(1, 4), *rng.integers(1, 12, 2)
    d = 300 if is_wide else 2
    dtype = rng.choice(DTYPES)
    points = [rng.uniform(-1, 1, shape) * (2 / d) ** 0.5 for shape in ((count, n, d), (m, d))]
    weights = rng.random((count, n)) + 0.1
    skips = not {"unmatched", "unbalanced"} & set(options)
    is_kept = (rng.random(count) < 0.7) | (not skips)
    weights[~is_kept] = 0
    leaves = [make_tensor(array, dtype, device, widest) for array in (*points, weights)]
    transform = rng.choice(TRANSFORMS if options["metric"] is squashed else [*TRACERS, *PLAIN])
    if transform is in_a_whole_graph and device.type == "sim":
        transform = under_vmap  # The compiler cannot trace the simulated device's tensors.
    loss = WassersteinLoss(skip_empty=skips, **limit_metric(options, widest))

    def plain(leaves):
        x, y, a = leaves
        values = [WassersteinLoss(**options)(x[k], y, a[k]) for k in np.flatnonzero(is_kept)]
        return sum(values) / max(len(values), 1) + 0 * (x.sum() + y.sum() + a.sum())

    value, gradients = transform(lambda given: loss(*given), leaves)
    assert (value.device, value.dtype) == (device, leaves[0].dtype)
    expected = by_backward(plain, [leaf.cpu().double() for leaf in leaves])
    assert_equal_but_for(torch.finfo(value.dtype).eps, leaves, value.cpu(), gradients, *expected)
