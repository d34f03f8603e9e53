"""Pictures of clouds, plans and convergence. Each takes tensors or arrays, and returns its axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ._common.checks import as_number
from .solver.solution import Step

__all__ = ["clouds", "convergence", "density", "plan"]

_COLOURS = ("tab:blue", "tab:orange")


def _axes(ax: Axes | None, title: str | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax


def _legend(ax: Axes, handles: list[Any], labels: list[str], **style: Any) -> None:
    """Labels stay text, whatever dollar signs or underscores they have."""
    texts = ax.legend(handles, ["label"] * len(labels), **style).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set(text=label, parse_math=False)


def _points(points: Any) -> Any:
    if isinstance(points, torch.Tensor):
        points = points.detach().cpu().double()
    points = np.asarray(points, float)
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(f"points must have shape (n, d) or (n,), not {points.shape}")
    return points.reshape(len(points), -1)


def _in_plane(points: Any, level: int) -> Any:
    """The first two coordinates. Points on a line are drawn at the height `level`."""
    points = _points(points)
    return points[:, :2] if points.shape[1] > 1 else np.insert(points, 1, level, axis=1)


def clouds(
    x: Any,
    y: Any,
    *,
    labels: tuple[str, str] = ("x", "y"),
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Scatter two clouds, in their first two coordinates."""
    ax, size = _axes(ax, title), float(np.clip(3000 / max(len(x), len(y)), 1, 20))
    handles = []
    for level, points in enumerate((x, y)):
        across, up = _in_plane(points, level).T
        handles.append(ax.scatter(across, up, size, _COLOURS[level], lw=0, zorder=3 - level))
    _legend(ax, handles, list(labels), loc="upper right", markerscale=(20 / size) ** 0.5)
    if _points(x).shape[1] > 1:
        ax.set_aspect("equal")
    else:
        ax.set_yticks([])
    return ax


def plan(
    x: Any,
    y: Any,
    plan: Any,
    *,
    labels: tuple[str, str] = ("x", "y"),
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the clouds, and a line for each of the plan's 20,000 largest entries: dark is heavy."""
    if isinstance(plan, torch.Tensor) and plan.ndim == 2:
        plan = plan.detach().cpu().double().to_sparse().coalesce()
        plan = scipy.sparse.coo_array((plan.values(), tuple(plan.indices())), shape=plan.shape)
    if np.shape(plan) != (len(x), len(y)):
        raise ValueError(f"plan must have shape {(len(x), len(y))}, not {tuple(np.shape(plan))}")
    ax, entries = clouds(x, y, labels=labels, title=title, ax=ax), scipy.sparse.coo_array(plan)
    top = np.argsort(entries.data)[-20_000:]
    ends = _in_plane(x, 0)[entries.row[top]], _in_plane(y, 1)[entries.col[top]]
    lines = LineCollection(list(np.stack(ends, axis=1)), colors="k", linewidths=0.6, zorder=1)
    lines.set_alpha(0.6 * entries.data[top] / entries.data.max())
    ax.add_collection(lines)
    return ax


def density(
    points: Any,
    *,
    extent: Any = None,
    bins: int = 48,
    vmax: float | None = None,
    log: bool = False,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of the first two coordinates, over `extent`: a (low, high) for each.

    `log` shows three decades below `vmax`, so that tails can be seen.
    """
    ax, points = _axes(ax, title), _points(points)[:, :2]
    bins, vmax = as_number("bins", bins), as_number("vmax", vmax)
    if extent is not None:
        extent = [None if ends is None else [float(end) for end in ends] for ends in extent]
    heights, edges = np.histogramdd(points, bins, extent, density=True)
    top = vmax or heights.max() * (1.05 if len(edges) == 1 else 1)
    bottom = top / 1000 if log else 0
    if len(edges) == 1:
        ax.stairs(heights, edges[0], fill=True)
        ax.set(yscale="log" if log else "linear", ylim=(bottom, top))
    else:
        style: dict[str, Any] = {"norm": "log" if log else "linear", "vmin": bottom, "vmax": top}
        ax.pcolormesh(*edges, np.maximum(heights.T, bottom), cmap="magma", **style)
        ax.set_box_aspect(1)
    return ax


def convergence(
    runs: Mapping[str, Any],
    *,
    field: str = "gap",
    against: str = "iteration",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one field of `Step` against another, for each named solution or history."""
    if not {field, against} <= set(Step._fields):
        raise ValueError(f"field and against must be among {Step._fields}")
    ax, handles = _axes(ax, title), []
    for run in runs.values():
        steps = getattr(run, "history", run)
        curve = ([getattr(step, name) for step in steps] for name in (against, field))
        handles += ax.plot(*curve, marker="o" if len(steps) < 30 else None, markersize=4)
    ax.set(xlabel="time (s)" if against == "time" else against, ylabel=field)
    if any((np.asarray(line.get_ydata()) > 0).any() for line in handles):
        ax.set_yscale("log")
    _legend(ax, handles, [str(name) for name in runs])
    return ax
