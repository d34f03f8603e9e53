"""Seeded inputs of the kinds that users bring. Independent random coordinates are the easy case."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse.csgraph
import scipy.spatial

Generator = np.random.Generator


@cache
def photographs() -> Any:
    """The two that scikit-learn ships, by danielbuechele and vultilion (CC BY 2.0), in [-1, 1]."""
    from sklearn.datasets import load_sample_images

    return np.array(load_sample_images().images, np.float32) / 127.5 - 1


def grey_photographs(side: int, black: bool = False) -> Any:
    """The central squares of both, at `side` x `side`. With `black`, their darker halves are 0."""
    from PIL import Image

    squares = []
    for photograph in np.rint((photographs() + 1) * 127.5).astype(np.uint8):
        grey = Image.fromarray(photograph[:, 106:533]).convert("L").resize((side, side))
        squares.append(np.asarray(grey, float))
    images = np.array(squares)
    return images * (images > np.median(images, (1, 2), keepdims=True)) if black else images


def patches(rng: Generator, n: int, side: int = 32) -> Any:
    images = photographs()
    which, top, left = rng.integers([2, *np.subtract(images.shape[1:3], side)], size=(n, 3)).T
    corners = zip(which, top, left, strict=True)
    return np.stack([images[k, i : i + side, j : j + side].ravel() for k, i, j in corners])


def noise_to_patches(rng: Generator, n: int, side: int = 32) -> tuple[Any, Any]:
    return rng.standard_normal((n, 3 * side**2), np.float32), patches(rng, n, side)


def colours(rng: Generator, n: int) -> tuple[Any, Any]:
    first, second = (rng.choice(image.reshape(-1, 3), n, replace=False) for image in photographs())
    return first, second


def sphere(rng: Generator, n: int) -> Any:
    points = rng.normal(size=(n, 3))
    return 0.5 * points / np.linalg.norm(points, axis=1, keepdims=True)


def chair(rng: Generator, n: int, noise: float = 0.0) -> Any:
    """A seat, a back and four legs, as thin slabs."""
    legs = [[(x, y, -0.5), (0.04, 0.04, 0.5)] for x in (-0.25, 0.21) for y in (-0.25, 0.21)]
    seat, back = [(-0.25, -0.25, 0), (0.5, 0.5, 0.02)], [(-0.25, 0.23, 0), (0.5, 0.02, 0.5)]
    slabs = rng.choice(np.array([seat, back, *legs]), n, p=[0.35, 0.35, *[0.075] * 4])
    return slabs[:, 0] + slabs[:, 1] * rng.random((n, 3)) + noise * rng.normal(size=(n, 3))


def cells(rng: Generator, n: int, m: int, d: int = 50) -> tuple[Any, Any]:
    """Twelve clusters whose spread falls with the axis, in other shares on each side."""
    scale = np.arange(1, d + 1) ** -0.5
    centres = 3 * rng.normal(size=(12, d))
    x, y = (
        scale * (rng.choice(centres, k, p=rng.dirichlet([3] * 12)) + rng.normal(size=(k, d)))
        for k in (n, m)
    )
    return x, y


def eight_gaussians(rng: Generator, n: int) -> Any:
    angle = rng.integers(8, size=n) * np.pi / 4
    return 2 * np.column_stack([np.cos(angle), np.sin(angle)]) + 0.15 * rng.normal(size=(n, 2))


def moons(rng: Generator, n: int) -> Any:
    angle, sign = np.pi * rng.random(n), rng.choice([-1, 1], n)
    arcs = np.column_stack([np.cos(angle) - 0.5, np.sin(angle) - 0.25])
    return sign[:, None] * arcs + 0.08 * rng.normal(size=(n, 2))


PLANES: dict[str, Callable[[Generator, int, int], tuple[Any, Any]]] = {
    "Gaussians to moons": lambda rng, n, m: (eight_gaussians(rng, n), moons(rng, m)),
    "normal to uniform": lambda rng, n, m: (rng.normal(size=(n, 2)), rng.random((m, 2))),
    "normal to shifted": lambda rng, n, m: (rng.normal(size=(n, 2)), rng.normal(1, 1, (m, 2))),
}
SURFACES: dict[str, Callable[[Generator, int, int], tuple[Any, Any]]] = {
    "sphere to chair": lambda rng, n, m: (sphere(rng, n), chair(rng, m)),
    "chair to noisy chair": lambda rng, n, m: (chair(rng, n), chair(rng, m, 0.02)),
}
SPACES: dict[str, Callable[[Generator, int, int], tuple[Any, Any]]] = {
    "clusters in 10-D": lambda rng, n, m: cells(rng, n, m, 10),
    "clusters in 50-D": cells,
}


def heat_maps(rng: Generator, kind: str, count: int, side: int) -> tuple[Any, Any]:
    """Give a network's logits, and their float32 targets: bumps, or patches of the photographs."""
    shape = count, side, side
    if kind == "photographs":
        first, second = patches(rng, 2 * count, side).reshape(2, *shape, 3).mean(-1) + 1.1
        return np.log(first), second

    def log_bumps(centres: Any) -> Any:
        squares = np.square(np.indices((side, side)) - centres[..., None, None]).sum(1)
        return -squares / (2 * (side / 16) ** 2)

    centres = side * rng.uniform(0.25, 0.75, (count, 2))
    logits = 0.3 * rng.normal(size=shape)
    if kind == "nearly right":
        logits += log_bumps(centres + rng.normal(0, side / 16, centres.shape)).clip(-12)
    return logits, np.exp(log_bumps(centres)).astype(np.float32)


def weights(rng: Generator, n: int, kind: str) -> Any:
    if kind == "uniform":
        return None
    drawn = rng.exponential(size=n) ** {"mild": 0, "Dirichlet": 1, "spiky": 3}[kind]
    drawn = rng.uniform(0.05, 1.05, n) if kind == "mild" else drawn
    return drawn / drawn.sum()


def events(rng: Generator, count: int, n: int) -> tuple[Any, Any]:
    """Like jets: normal points in 2-D, whose weights are cubes of exponentials."""
    return rng.normal(size=(count, n, 2)), np.array(
        [weights(rng, n, "spiky") for _ in range(count)]
    )


def _with_outliers(rng: Generator, n: int, d: int) -> Any:
    points = rng.normal(size=(n, d))
    points[: rng.integers(1, 6)] *= 10.0 ** rng.integers(2, 8)
    return points


def _grid(rng: Generator, n: int, d: int) -> Any:
    side, points = int(np.ceil(n ** (1 / min(d, 3)))), np.zeros((n, d))
    points[:, :3] = np.column_stack(np.unravel_index(np.arange(n), (side + 1,) * min(d, 3)))
    return points / side


ODD: dict[str, Callable[[Generator, int, int], Any]] = {
    "lattice": lambda rng, n, d: rng.integers(6, size=(n, d)).astype(float),
    "grid": _grid,
    "one-hot": lambda rng, n, d: np.eye(d)[rng.integers(d, size=n)],
    "binary": lambda rng, n, d: rng.integers(2, size=(n, d)).astype(float),
    "tight clusters": lambda rng, n, d: (
        rng.choice(rng.normal(size=(7, d)), n) + 1e-3 * rng.normal(size=(n, d))
    ),
    "low rank": lambda rng, n, d: rng.normal(size=(n, 2)) @ rng.normal(size=(2, d)),
    "curve": lambda rng, n, d: np.sin(rng.random((n, 1)) * rng.uniform(1, 12, d) + rng.random(d)),
    "collapsed": lambda rng, n, d: rng.normal(size=d) + 1e-6 * rng.normal(size=(n, d)),
    "repeats": lambda rng, n, d: rng.choice(rng.normal(size=(n // 5, d)), n),
    "log-normal": lambda rng, n, d: rng.lognormal(0, 1.5, (n, d)),
    "scaled axes": lambda rng, n, d: rng.normal(size=(n, d)) * 10.0 ** rng.uniform(-3, 3, d),
    "outliers": _with_outliers,
}


def odd_problem(seed: int) -> tuple[str, dict[str, Any]]:
    """A description, and the arguments of `solve_sample`."""
    rng = np.random.default_rng(seed)
    n, m = np.exp(rng.uniform(np.log(250), np.log(2000), 2)).astype(int)
    m = n if rng.random() < 0.5 else m
    d, p = int(rng.choice([1, 2, 3, 5, 10, 50, 200])), int(rng.choice([1, 2, 3]))
    first, second = rng.choice(list(ODD), 2)
    kind = rng.choice(["uniform", "uniform", "mild", "spiky"])
    x, y = ODD[first](rng, n, d), ODD[second](rng, m, d)
    arguments = {"x": x, "y": y, "a": weights(rng, n, kind), "b": weights(rng, m, kind), "p": p}
    return f"{first} to {second}, {n} x {m}, d = {d}, p = {p}, {kind}", arguments


def tracks(rng: Generator, n: int, m: int) -> Any:
    """Give 1 - IoU between scattered boxes and the same ones jittered, with a tenth replaced."""

    def boxes(count: int) -> Any:
        corners = 100 * max(n, m) ** 0.5 * rng.random((count, 2))
        return np.hstack([corners, corners + rng.uniform(20, 60, (count, 2))])

    old = boxes(max(n, m))
    new = np.where(
        rng.random((len(old), 1)) < 0.1, boxes(len(old)), old + rng.normal(0, 3, old.shape)
    )
    old, new = old[:n, None], rng.permutation(new)[:m]
    sides = np.minimum(old[..., 2:], new[:, 2:]) - np.maximum(old[..., :2], new[:, :2])
    shared = sides.clip(0).prod(-1)
    areas = [(box[..., 2:] - box[..., :2]).prod(-1) for box in (old, new)]
    return 1 - shared / (areas[0] + areas[1] - shared)


def _kronecker(rng: Generator, n: int, m: int) -> Any:
    side = int(np.ceil(max(n, m) ** 0.5))
    return np.kron(*rng.integers(1, 10, (2, side, side)))[:n, :m].astype(float)


TIES: dict[str, Callable[[Generator, int, int], Any]] = {
    "1 - IoU": tracks,
    "digits": lambda rng, n, m: rng.integers(10, size=(n, m)).astype(float),
    "negated counts": lambda rng, n, m: -rng.poisson(3 / m, (n, m)).astype(float),
    "Kronecker": _kronecker,
}


def atlas(rng: Generator, n: int, m: int, d: int) -> tuple[Any, Any]:
    """Give twelve overlapping clusters in float32, with other shares on each side."""
    x, y = cells(rng, n, m, d)
    return x.astype(np.float32), y.astype(np.float32)


def globe(rng: Generator, n: int, m: int) -> tuple[Any, Any]:
    """Give latitudes and longitudes of clusters, with one at the date line and one at a pole."""
    centres = np.vstack([[-1, 0, 0.2], [0, 0, 1], 2 * sphere(rng, 10)])

    def side(count: int) -> Any:
        chosen = rng.choice(centres, count, p=rng.dirichlet([3] * 12))
        x, y, z = (chosen + 0.12 * rng.normal(size=(count, 3))).T
        return np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])

    return side(n), side(m)


def embeddings(rng: Generator, n: int, m: int, d: int) -> tuple[Any, Any]:
    """Give normal vectors with a common offset, as a text encoder's have."""
    offset = rng.normal(size=d)
    return offset + rng.normal(size=(n, d)), offset + rng.normal(size=(m, d))


def points_for(metric: str, rng: Generator, n: int, m: int, d: int) -> tuple[Any, Any]:
    if metric == "haversine":
        return globe(rng, n, m)
    return embeddings(rng, n, m, d) if metric in ("cosine", "angular") else cells(rng, n, m, d)


def neighbours(rng: Generator, n: int, m: int, k: int, weighted: bool) -> tuple[Any, Any, Any]:
    """Give sparse squared distances from points in the plane to the k nearest of a moved copy.

    Also give weights that those pairs can serve. Each point may go to its own copy.
    """
    x = moons(rng, max(n, m))
    y = x + 0.7 * len(x) ** -0.5 * (rng.normal(size=x.shape) + np.sin(3 * x[:, ::-1]))
    k, own = min(k, m), np.arange(len(x))
    near = scipy.spatial.KDTree(y[:m]).query(x[:n], [*range(1, k + 1)])[1]
    near[:, -1] = np.where((near == own[:n, None] % m).any(1), near[:, -1], own[:n] % m)
    row, col = np.append(np.repeat(own[:n], k), own[n:] % n), np.append(near, own[n:])
    row, col = np.divmod(np.unique(row * m + col), m)
    costs, shuffled = np.square(x[row] - y[col]).sum(1), rng.permutation(m)[col]
    C = scipy.sparse.csr_array((costs, (row, shuffled)), (n, m))
    if not weighted:
        return C, None, None
    flow = rng.exponential(size=len(row)) ** 3
    return C, np.bincount(row, flow) / flow.sum(), np.bincount(shuffled, flow) / flow.sum()


def diagram(rng: Generator, n: int) -> Any:
    """Give the births and deaths of a persistence diagram. Most points lie near the diagonal."""
    births = rng.random(n)
    return np.column_stack([births, births + 0.1 * rng.exponential(size=n) ** 2])


def growth(rng: Generator, n: int, d: int) -> tuple[Any, Any]:
    """Give cells at two times, where one more cluster appears at the second."""
    x, y = cells(rng, n, n, d)
    scale = np.arange(1, d + 1) ** -0.5
    y[: n // 12] = scale * (3 * rng.normal(size=d) + rng.normal(size=(n // 12, d)))
    return x, y


def spirals(rng: Generator, n: int, m: int) -> tuple[Any, Any]:
    """Give a noisy spiral in the plane, and one that also rises in 3-D."""

    def spiral(count: int) -> Any:
        turn = np.sqrt(rng.random(count))
        points = turn[:, None] * np.column_stack(
            [np.cos(9 * turn), np.sin(9 * turn), np.ones(count)]
        )
        return points + 0.03 * rng.normal(size=points.shape)

    return spiral(n)[:, :2].copy(), spiral(m)


def graph_distances(rng: Generator, n: int) -> Any:
    """Give the path lengths in a neighbour graph of n of scikit-learn's breast-cancer samples."""
    from sklearn.datasets import load_breast_cancer

    features = load_breast_cancer().data
    points = rng.choice((features - features.mean(0)) / features.std(0), n, replace=False)
    apart = scipy.spatial.distance.cdist(points, points)
    near = apart <= np.sort(apart, 1)[:, 4:5]
    near |= scipy.sparse.csgraph.minimum_spanning_tree(apart).toarray() > 0
    return scipy.sparse.csgraph.shortest_path(apart * near, directed=False)


#: Three clouds in the plane, for barycentres.
SHAPES = (eight_gaussians, moons, lambda rng, n: 2 * spirals(rng, n, 1)[0])
