"""These functions draw clouds, plans and convergence curves, from tensors or arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ._common.arrays import Floats
from ._common.checks import as_number
from .methods.coupling.uses import Coupling
from .solver.solution import Step

__all__ = ["clouds", "convergence", "density", "plan"]

_COLOURS = ("tab:blue", "tab:orange")
#: The markers of a cloud share about this area, in square points.
_CLOUD_AREA = 3000
_LARGEST_MARKER = 20
_MAX_PLAN_LINES = 20_000
#: The steps of a run get markers if they are fewer than this.
_MAX_MARKED_STEPS = 30


def _prepare_axes(ax: Axes | None, title: str | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # A caller who brings axes may not want pyplot loaded.

        _, ax = plt.subplots(layout="constrained")
    if title is not None:
        ax.set_title(title, parse_math=False)
    return ax


def _add_legend(ax: Axes, handles: list[Any], labels: list[str], **style: Any) -> None:
    """Add a legend that shows its labels literally.

    Matplotlib reads dollar signs as mathematics, and hides a label that begins with an underscore.
    So the legend is made with placeholders, which are then replaced.
    """
    legend = ax.legend(handles, ["label"] * len(labels), **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _read_cloud(points: Any) -> Floats:
    """Give the points as an array of shape (n, d)."""
    if isinstance(points, torch.Tensor):
        points = points.detach().cpu().double()
    points = np.asarray(points, float)
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(f"points must have shape (n, d) or (n,), not {points.shape}")
    return points.reshape(len(points), -1)


def _plane_coordinates(cloud: Floats, height: int) -> Floats:
    """Give the first two coordinates. Points on a line get `height` as their second."""
    if cloud.shape[1] == 1:
        return np.insert(cloud, 1, height, axis=1)
    return cloud[:, :2]


def clouds(
    x: Any,
    y: Any,
    *,
    labels: tuple[str, str] = ("x", "y"),
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Scatter two clouds, in their first two coordinates.

    Args:
        x, y: These tensors or arrays hold the points, with shapes (n, d) and (m, d), or (n,) and
            (m,) on a line.
        labels: The legend gives the two clouds these names.
        title: The axes get this title.
        ax: The picture is drawn on these axes, or by default in a new pyplot figure.

    Returns:
        The result is the Matplotlib axes that were drawn on.

    Raises:
        ValueError: A cloud is empty, or has more than two axes.

    Example:
        >>> from rbcd_torch import plot
        >>> ax = plot.clouds([[0, 0], [1, 0]], [[0, 1], [1, 1]], labels=("model", "data"))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['model', 'data']
    """
    x = _read_cloud(x)
    y = _read_cloud(y)
    ax = _prepare_axes(ax, title)
    area = float(np.clip(_CLOUD_AREA / max(len(x), len(y)), 1, _LARGEST_MARKER))
    handles = []
    for side, cloud in enumerate((x, y)):
        horizontal, vertical = _plane_coordinates(cloud, height=side).T
        zorder = 3 - side  # x lies above y, and both lie above the lines of a plan.
        handles.append(ax.scatter(horizontal, vertical, area, _COLOURS[side], lw=0, zorder=zorder))
    legend_scale = (_LARGEST_MARKER / area) ** 0.5
    _add_legend(ax, handles, list(labels), loc="upper right", markerscale=legend_scale)
    if x.shape[1] > 1:
        ax.set_aspect("equal")
    else:
        ax.set_yticks([])
    return ax


def plan(
    x: Any,
    y: Any = None,
    plan: Any = None,
    *,
    labels: tuple[str, str] = ("x", "y"),
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw two clouds, and a line for each of the 20,000 largest entries of their transport plan.

    Args:
        x, y: These tensors or arrays hold the points, with shapes (n, d) and (m, d), or (n,) and
            (m,) on a line. A `Coupling` as `x` stands for all three. If that is on a torus, its
            lines take the short way.
        plan: This dense or sparse matrix of shape (n, m) holds the mass that each pair moves. The
            more mass a pair moves, the darker its line is. A `Coupling` gives its plan, so that
            it can be drawn in other coordinates.
        labels: The legend gives the two clouds these names.
        title: The axes get this title.
        ax: The picture is drawn on these axes, or by default in a new pyplot figure.

    Returns:
        The result is the Matplotlib axes that were drawn on.

    Raises:
        ValueError: `plan` does not have shape (n, m), or a cloud is empty or has over two axes.
        TypeError: The arguments are neither a `Coupling` alone, nor two clouds and a plan.

    Example:
        >>> from rbcd_torch import Coupling, plot
        >>> coupling = Coupling([[0, 0], [1, 0]], [[1, 1], [0, 1]])
        >>> plot.plan(coupling, title="Optimal plan").get_title()
        'Optimal plan'
    """
    period = None
    if isinstance(x, Coupling) and y is None and plan is None:
        plan = x
        period = plan._pair.period
        x = plan.x
        y = plan.y
    if isinstance(x, Coupling) or y is None or plan is None:
        raise TypeError("plot.plan takes either a Coupling alone, or x, y and a plan")
    if isinstance(plan, Coupling):
        plan = plan.plan
    if isinstance(plan, torch.Tensor) and plan.ndim == 2:
        plan = plan.detach().cpu().double().to_sparse().coalesce()
        plan = scipy.sparse.coo_array((plan.values(), tuple(plan.indices())), shape=plan.shape)
    if np.shape(plan) != (len(x), len(y)):
        raise ValueError(f"plan must have shape {(len(x), len(y))}, not {tuple(np.shape(plan))}")
    ax = clouds(x, y, labels=labels, title=title, ax=ax)
    entries = scipy.sparse.coo_array(plan)
    largest = np.argsort(entries.data)[-_MAX_PLAN_LINES:]
    if len(largest) == 0:  # All mass stays.
        return ax
    sources = _read_cloud(x)[entries.row[largest], :2]
    targets = _read_cloud(y)[entries.col[largest], :2]
    masses = entries.data[largest]
    if period is not None:
        sources, targets, masses = _take_short_ways(sources, targets, masses, period)
    ends = _plane_coordinates(sources, height=0), _plane_coordinates(targets, height=1)
    lines = LineCollection(list(np.stack(ends, axis=1)), colors="k", linewidths=0.6, zorder=1)
    lines.set_alpha(0.6 * masses / masses.max())
    ax.add_collection(lines, autolim=False)
    return ax


def _take_short_ways(
    sources: Floats, targets: Floats, masses: Floats, period: list[float]
) -> tuple[Floats, Floats, Floats]:
    """Replace each line whose short way crosses the torus's seam by two, one from each end."""
    lengths = np.resize(period, sources.shape[1])
    shifts = np.rint((targets - sources) / lengths) * np.nan_to_num(lengths, posinf=0)
    crosses = shifts.any(1)
    return (
        np.vstack([sources, (sources + shifts)[crosses]]),
        np.vstack([targets - shifts, targets[crosses]]),
        np.append(masses, masses[crosses]),
    )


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
    """Draw a cloud's density as a histogram of its first two coordinates, or of its only one.

    Args:
        points: This tensor or array holds the points, with shape (n, d) or (n,).
        extent: This gives a pair (low, high) for each coordinate that is drawn. By default the
            histogram spans the points.
        bins: Each coordinate is divided into this many bins.
        vmax: The scale ends at this density, by default at about the greatest one.
        log: If true, the scale shows three decades below `vmax`, so that tails can be seen.
        title: The axes get this title.
        ax: The picture is drawn on these axes, or by default in a new pyplot figure.

    Returns:
        The result is the Matplotlib axes that were drawn on.

    Raises:
        ValueError: `points` is empty or has more than two axes, `bins` is below 1, or `extent`
            has the wrong number of pairs.

    Example:
        >>> import numpy as np
        >>> from rbcd_torch import plot
        >>> points = np.random.default_rng(0).normal(size=1000)
        >>> plot.density(points, extent=[(-3, 3)], bins=20, log=True).get_yscale()
        'log'
    """
    ax = _prepare_axes(ax, title)
    points = _read_cloud(points)[:, :2]
    bins = as_number("bins", bins)
    vmax = as_number("vmax", vmax)
    if extent is not None:
        extent = [None if ends is None else [float(end) for end in ends] for ends in extent]
    heights, edges = np.histogramdd(points, bins, extent, density=True)
    is_on_line = points.shape[1] == 1
    headroom = 1.05 if is_on_line else 1
    top = vmax or heights.max() * headroom
    bottom = top / 1000 if log else 0
    scale = "log" if log else "linear"
    if is_on_line:
        ax.stairs(heights, edges[0], fill=True)
        ax.set(yscale=scale, ylim=(bottom, top))
    else:
        # A logarithmic scale would leave empty bins blank, so they are raised to its bottom.
        image = np.maximum(heights.T, bottom)
        ax.pcolormesh(*edges, image, cmap="magma", norm=scale, vmin=bottom, vmax=top)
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
    """Plot one field of `Step` against another, with a curve for each solver run.

    Args:
        runs: This maps each curve's name to a `Solution`, an `LPSolution` or a list of `Step`.
        field: This field is on the vertical axis, which is logarithmic if any value is positive.
        against: This field is on the horizontal axis.
        title: The axes get this title.
        ax: The picture is drawn on these axes, or by default in a new pyplot figure.

    Returns:
        The result is the Matplotlib axes that were drawn on.

    Raises:
        ValueError: `field` or `against` is not a field of `Step`.

    Example:
        >>> from rbcd_torch import plot, solve
        >>> solution = solve([[1, 2], [3, 1]])
        >>> plot.convergence({"default": solution}, field="cost", against="time").get_xlabel()
        'time (s)'
    """
    if not {field, against} <= set(Step._fields):
        raise ValueError(f"field and against must be among {Step._fields}")
    ax = _prepare_axes(ax, title)
    handles = []
    for run in runs.values():
        steps = getattr(run, "history", run)
        horizontal = [getattr(step, against) for step in steps]
        vertical = [getattr(step, field) for step in steps]
        marker = "o" if len(steps) < _MAX_MARKED_STEPS else None
        handles += ax.plot(horizontal, vertical, marker=marker, markersize=4)
    ax.set(xlabel="time (s)" if against == "time" else against, ylabel=field)
    if any((np.asarray(line.get_ydata()) > 0).any() for line in handles):
        ax.set_yscale("log")
    _add_legend(ax, handles, [str(name) for name in runs])
    return ax
