"""An independent check of a solution, in NumPy and SciPy. The benchmarks use it too."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist


def cost_matrix(x: Any, y: Any, p: float = 2, period: Any = None, metric: str = "euclidean") -> Any:
    x, y = (np.asarray(points, float).reshape(len(points), -1) for points in (x, y))
    if metric in ("cosine", "angular", "haversine"):
        x, y = on_sphere(x, metric), on_sphere(y, metric)
        if metric == "cosine":
            return (cost_matrix(x, y) / 2) ** p
        return (2 * np.arctan2(cost_matrix(x, y, 1), cost_matrix(x, -y, 1))) ** p
    order = 2 if metric == "euclidean" else 1
    if period is None:
        return cdist(x, y, "sqeuclidean" if order == 2 else metric) ** (p / order)
    sizes = np.zeros((len(x), len(y)))
    for axis, length in enumerate(np.resize(period, x.shape[1])):
        apart = np.abs(x[:, axis, None] - y[:, axis])
        # The remainder of a number that is many periods long takes hundreds of steps.
        if apart.max(initial=0) > length:
            apart %= length
        apart = np.minimum(apart, length - apart)
        sizes = np.maximum(sizes, apart) if metric == "chebyshev" else sizes + apart**order
    return sizes ** (p / order)


def on_sphere(points: Any, metric: str) -> Any:
    if metric != "haversine":
        return points / np.linalg.norm(points, axis=1, keepdims=True)
    (cos_lat, cos_lon), (sin_lat, sin_lon) = np.cos(points.T), np.sin(points.T)
    return np.column_stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat])


def verify(
    solution: Any, C: Any, a: Any = None, b: Any = None, optimal: bool = True, w1: bool = False
) -> None:
    """Raise unless the plan and the duals are feasible, and the value and the gap are theirs."""
    n, m = C.shape
    a = np.full(n, 1 / n) if a is None else np.asarray(a, float)
    b = np.full(m, 1 / m) if b is None else np.asarray(b, float)
    plan, u, v = solution.plan.tocoo(), solution.u, solution.v
    _require(plan.data.min() >= 0, "the plan has a negative entry")
    weights = np.append(a, b)
    errors = np.abs(np.append(plan.sum(axis=1), plan.sum(axis=0)) - weights)
    _require(errors.max() <= 1e-12 * a.sum(), f"the marginals are off by {errors.max():g}")
    _require(bool((errors <= 1e-9 * weights).all()), "a light point does not ship its weight")
    paid = C[plan.row, plan.col]
    size = plan.data @ np.abs(paid)
    _require(abs(plan.data @ paid - solution.value) <= 1e-12 * size, "the value is not the plan's")
    rounding = 1e-13 * (np.abs(u)[:, None] + np.abs(v))
    _require(bool((u[:, None] + v - rounding <= C).all()), "the duals are infeasible")
    gap = solution.value - float(a.astype(np.longdouble) @ u + b.astype(np.longdouble) @ v)
    # Duals add up the costs along chains of arcs, however little mass those carry. Between nearly
    # equal histograms they so dwarf the value, and their last bits show in the gap.
    chain = a.sum() * (n + m) * np.median(np.abs(paid[paid != 0])) if paid.any() else 0.0
    allowed = 1e-9 * size + 3e-14 * min(chain, weights @ np.abs(np.append(u, v)))
    if weights[weights > 0].min() < 1e-12 * a.sum():
        # The lightest points can weigh less than the rounding of the heavy ones' weights.
        between = np.abs(C[a > 1e-6 * a.sum()][:, b > 1e-6 * a.sum()]).max()
        allowed += 1e-13 * min(a.sum() * between, weights @ np.abs(np.append(u, v)))
    _require(gap <= solution.gap * (1 + 1e-9) + allowed, f"the true gap is {gap:g}")
    _require(gap >= -allowed, f"the duals' value exceeds the plan's by {-gap:g}")
    if optimal:
        _require(solution.converged, "it did not converge")
        _require(gap <= allowed, f"the gap is {gap:g} beside a value of {size:g}")
        _require_tight(solution, C, w1)


def verify_partial(
    solution: Any, C: Any, a: Any, b: Any, mass: float, optimal: bool = True, w1: bool = False
) -> None:
    """Raise unless the plan moves `mass` within the weights, and the duals bound its excess."""
    a, b = (
        np.full(k, 1 / k) if w is None else np.asarray(w, float)
        for w, k in zip((a, b), C.shape, strict=True)
    )
    plan, u, v = solution.plan.tocoo(), solution.u, solution.v
    _require(plan.data.min() >= 0, "the plan has a negative entry")
    _require(abs(plan.data.sum() - mass) <= 1e-11 * mass, "the plan moves another mass")
    sums = np.append(plan.sum(axis=1), plan.sum(axis=0))
    _require(bool((sums <= np.append(a, b) * (1 + 1e-9)).all()), "a point ships over its weight")
    paid = C[plan.row, plan.col]
    size = plan.data @ np.abs(paid)
    _require(abs(plan.data @ paid - solution.value) <= 1e-12 * size, "the value is not the plan's")
    rounding = 1e-13 * (np.abs(u)[:, None] + np.abs(v))
    _require(bool((u[:, None] + v - rounding <= C).all()), "the duals are infeasible")
    floor = allowed = 0.0
    for weights, duals in ((a[a > 0], u[a > 0]), (b[b > 0], v[b > 0])):
        floor += weights @ (duals - duals.max()) + mass * duals.max()
        allowed += 1e-13 * weights.sum() * abs(duals.max())
    gap, allowed = solution.value - floor, allowed + 1e-9 * size
    _require(-allowed <= gap <= solution.gap * (1 + 1e-9) + allowed, f"the true gap is {gap:g}")
    if optimal:
        _require(solution.converged and gap <= allowed, f"the gap is {gap:g} beside {size:g}")
        _require_tight(solution, C, w1)


def _sides(value: Any, a: Any, b: Any) -> tuple[Any, Any]:
    first, second = value if isinstance(value, tuple) else (value, value)
    return np.broadcast_to(first, a.shape), np.broadcast_to(second, b.shape)


def verify_penalised(
    solution: Any,
    C: Any,
    a: Any,
    b: Any,
    unmatched: Any = None,
    unbalanced: Any = None,
    optimal: bool = True,
) -> None:
    """Raise unless the value is the plan's with its penalties, and the duals bound its excess.

    `C` is the matrix, or a function that gives the costs of listed pairs. The duals of the latter
    are checked on some rows only.
    """
    plan, u, v = solution.plan.tocoo(), solution.u, solution.v
    (n, m), duals = plan.shape, np.append(u, v).astype(np.longdouble)
    a, b = (
        np.full(k, 1 / max(k, 1)) if w is None else np.asarray(w, float)
        for w, k in ((a, n), (b, m))
    )
    rows = np.arange(0, n, 1 + n * m // (1 << 24) if callable(C) else 1)[:, None]
    costs, paid = (
        C(i, j) if callable(C) else C[i, j] for i, j in ((rows, np.arange(m)), plan.coords)
    )
    _require(bool((plan.data >= 0).all() and np.isfinite(duals).all()), "a mass or a dual is bad")
    _require(
        bool((u[rows] + v - 1e-13 * (abs(u[rows]) + abs(v)) <= costs).all()), "infeasible duals"
    )
    weights = np.append(a, b).astype(np.longdouble)
    penalty = np.concatenate(_sides(unbalanced if unmatched is None else unmatched, a, b))
    sums, exact = np.append(plan.sum(axis=1), plan.sum(axis=0)), penalty == np.inf
    _require(
        np.allclose(sums[exact], weights[exact], 1e-9, 1e-13 * weights.sum()),
        "an exact side is off",
    )
    live, rho = (weights > 0) & ~exact, penalty[(weights > 0) & ~exact]
    _require(not sums[weights == 0].any(), "a point without weight ships mass")
    floor, w, r = weights[exact] @ duals[exact], weights[live], sums[live]
    # The sums of a plan in float64 are rounded, and a large penalty magnifies that.
    if unmatched is not None:
        _require(bool((sums <= weights * (1 + 1e-9)).all()), "a point ships over its weight")
        _require(bool((duals <= penalty).all()), "a dual exceeds its price")
        stays = np.where((w - r > 1e-14 * weights.sum()) | (duals[live] > rho / 2), w - r, 0)
        charged, floor = rho @ stays, floor + w @ duals[live]
        blur = 1e-14 * (rho * w) @ (stays != 0) + 1e-13 * weights @ np.abs(duals)
    else:
        logs = np.log(np.maximum(r / w, 1e-300))
        charged = rho @ (w * (np.exp(logs) * logs - np.expm1(logs)))
        with np.errstate(over="ignore"):
            floor = floor - (rho * w) @ np.expm1(-duals[live] / rho)
        rounding = 1e-14 * weights.sum()
        blur = rho @ np.minimum(rounding, rounding**2 / w) + 1e-13 * sums @ np.abs(duals)
    allowed = 1e-9 * (plan.data @ np.abs(paid) + charged) + blur
    value, gap = plan.data @ paid + charged, solution.value - floor
    _require(abs(value - solution.value) <= allowed, f"the value is not the plan's, {value:g}")
    _require(-allowed <= gap <= solution.gap * (1 + 1e-9) + allowed, f"the true gap is {gap:g}")
    if optimal:
        _require(solution.converged, f"it did not converge: {solution.message}")
        _require(max(gap, solution.gap) <= allowed, f"the gap is {gap:g} beside {value:g}")


def _require_tight(solution: Any, C: Any, w1: bool) -> None:
    """However little mass an arc carries, its reduced cost must vanish beside the duals."""
    if "as published" not in solution.route:  # That plan only comes close to a vertex.
        plan, u, v = solution.plan.tocoo(), solution.u, solution.v
        reduced = C[plan.row, plan.col] - u[plan.row] - v[plan.col]
        sizes = np.abs(u[plan.row]) + np.abs(v[plan.col])
        # W1 ties ordinary arcs with a far outlier's, whose rounding they then share.
        # That rounding is the margin of the outlier's dual, 2⁻⁴⁶ of its size.
        shared = 2.0**-46 if w1 else 1e-15 if "pricing: line" in solution.route else 1e-20
        allowed = 1e-9 * (sizes + np.median(sizes)) + shared * sizes.max()
        paid = np.abs(C[plan.row, plan.col])
        if paid.any():  # Most duals may be zero. A slack must then vanish beside the least cost.
            allowed += 1e-12 * paid[paid > 0].min()
        _require(bool((reduced <= allowed).all()), f"an arc is slack by {reduced.max():g}")


def verify_large(
    solution: Any,
    x: Any,
    y: Any,
    a: Any = None,
    b: Any = None,
    p: float = 2,
    work: int = 1 << 28,
    metric: str = "euclidean",
) -> None:
    """`verify` without the matrix. The duals are checked on as many rows as `work` allows."""
    x, y = (np.asarray(points, float).reshape(len(points), -1) for points in (x, y))
    plan, u, v, n, m = solution.plan.tocoo(), solution.u, solution.v, len(x), len(y)
    a, b = np.full(n, 1 / n) if a is None else a, np.full(m, 1 / m) if b is None else b
    sums = np.append(plan.sum(axis=1), plan.sum(axis=0))
    _require(np.allclose(sums, np.append(a, b), 1e-9, 0), "the marginals are off")
    paid = _costs(x[plan.row], y[plan.col], p, metric)
    for value in (plan.data @ paid, a @ u + b @ v):
        _require(abs(value - solution.value) <= 1e-9 * solution.value, "the values disagree")
    for i in range(0, n, 1 + n * y.size // work):
        costs = _costs(x[i : i + 1], y, p, metric)
        _require(bool((u[i] + v - 1e-13 * (abs(u[i]) + abs(v)) <= costs).all()), "infeasible duals")


def _costs(x: Any, y: Any, p: float, metric: str) -> Any:
    """Give the costs between the rows of x and the same rows of y."""
    if metric in ("cityblock", "chebyshev"):
        return np.linalg.norm(x - y, 1 if metric == "cityblock" else np.inf, axis=1) ** p
    if metric != "euclidean":
        x, y = on_sphere(x, metric), on_sphere(y, metric)
    squares = np.einsum("jk,jk->j", apart := x - y, apart)
    if metric in ("angular", "haversine"):
        return (2 * np.arctan2(squares**0.5, np.linalg.norm(x + y, axis=1))) ** p
    return (squares / 2) ** p if metric == "cosine" else squares ** (p / 2)


def _require(holds: bool, failure: str) -> None:
    if not holds:
        raise AssertionError(failure)
