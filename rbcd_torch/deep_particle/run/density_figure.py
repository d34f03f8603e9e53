"""This module draws the network's densities beside the particles that it never saw.

Each column is one value. Its rows show the network, the particles, and their difference. A
predicted value may have no particles, and is then compared with the nearest trained value's.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from ..._common.arrays import Floats
from ..networks.model import DeepParticle
from ..values import Value, label_parameters
from .assessment import nearest_other_kappa
from .measures import Measure, pool_clouds

#: The network's density is estimated from this many samples.
_SAMPLES = 240_000
#: A density is drawn on this many cells along each axis.
_CELLS = 192
#: Fewer particles than this are drawn as points, since their density would show mostly noise.
_LEAST_PARTICLES_FOR_DENSITY = 20_000
#: The colours span this ratio of densities.
_DENSITY_RATIO = 300
#: Trained values fill the figure up to this many columns. Beyond the most, further bands follow.
_LEAST_COLUMNS = 4
_MOST_COLUMNS = 6
#: A column has axes of its own if its points span under this share of all columns' range.
_LEAST_SHARE_OF_RANGE = 0.25
_PANEL_INCHES = 2.3
_LINE_INCHES = 0.18
#: A line of a title fits above a panel if it has at most this many characters.
_LONGEST_LINE = 30
#: These colours darken steadily from white, so they keep their order in a grey print.
_DENSITY_COLOURS = LinearSegmentedColormap.from_list(
    "density", ["white", *colormaps["magma_r"](np.linspace(0.06, 1, 12))]
)


class _Column(NamedTuple):
    """The two clouds at one value, in the one or two coordinates that are drawn."""

    title: str
    samples: Floats
    particles_title: str
    particles: Floats
    difference_title: str


class _View(NamedTuple):
    """The part of space that a column shows."""

    limits: Floats  # Each row has the two ends of an axis.
    is_periodic: bool
    labels: Sequence[str]


def draw_densities(
    model: DeepParticle,
    measures: dict[Value, Measure],
    predict: Sequence[Value],
    names: Sequence[str],
) -> Figure:
    """Draw the last two coordinates, where the Kolmogorov flow has its structure."""
    values = _choose_values(model.kappas, predict)
    columns = [_make_column(model, measures, value, names) for value in values]
    labels = _coordinate_labels(measures[model.kappas[0]])[-2:]
    views = _choose_views(columns, model.period, labels)

    bands = np.array_split(np.arange(len(columns)), math.ceil(len(columns) / _MOST_COLUMNS))
    extra_lines = max((column.title + column.particles_title).count("\n") for column in columns)
    title_inches = _LINE_INCHES * extra_lines
    band_inches = title_inches + _PANEL_INCHES * (3 if len(labels) == 2 else 1.2)
    size = (_PANEL_INCHES * len(bands[0]) + 1.3, band_inches * len(bands))
    figure = Figure(size, layout="constrained")
    draw_band = _draw_band_of_images if len(labels) == 2 else _draw_band_of_curves
    subfigures = figure.subfigures(len(bands), squeeze=False)[:, 0]
    for subfigure, band in zip(subfigures, bands, strict=True):
        draw_band(subfigure, [columns[index] for index in band], [views[index] for index in band])
    return figure


def _choose_values(trained: Sequence[Value], predict: Sequence[Value]) -> list[Value]:
    """Choose trained values evenly from the greatest to the least, and then all predicted ones."""
    count = max(_LEAST_COLUMNS - len(predict), 2)
    indices = np.linspace(0, len(trained) - 1, count).round().astype(np.int64)
    ordered = sorted(trained, reverse=True)
    return list(dict.fromkeys([*(ordered[index] for index in indices), *predict]))


def _label(value: Value, names: Sequence[str]) -> str:
    """Write two parameters on a line, or one if two would be wider than a panel."""
    parts = label_parameters(value, names)
    lines = [", ".join(parts[first : first + 2]) for first in range(0, len(parts), 2)]
    return "\n".join(lines if max(map(len, lines)) <= _LONGEST_LINE else parts)


def _make_column(
    model: DeepParticle, measures: dict[Value, Measure], value: Value, names: Sequence[str]
) -> _Column:
    kind = "trained" if value in model.kappas else "predicted"
    title = f"{_label(value, names)}\nNetwork, {kind}"
    samples = model._sample(value, _SAMPLES, seed=0)
    particles_title = "Unseen particles"
    difference_title = "Network − unseen"
    if value not in measures:
        difference_title = "Network − nearest"
        value = nearest_other_kappa(model, value)
        particles_title = f"Nearest trained particles\n{_label(value, names)}"
    particles = pool_clouds(measures[value].unseen)
    return _Column(title, samples[:, -2:], particles_title, particles[:, -2:], difference_title)


def _coordinate_labels(measure: Measure) -> Sequence[str]:
    dim = measure.unseen.shape[-1]
    if measure.coordinate_names:
        return measure.coordinate_names
    return list("xyz"[:dim]) if dim <= 3 else [f"coordinate {axis + 1}" for axis in range(dim)]


def _limits_around(column: _Column) -> Floats:
    """Return the ends of each axis, with a margin around nearly all points of both clouds."""
    ends = [np.quantile(x, (0.002, 0.998), axis=0) for x in (column.samples, column.particles)]
    low = np.min(ends, axis=(0, 1))
    high = np.max(ends, axis=(0, 1))
    # The least margin lets float64 tell the cells apart where a coordinate is constant.
    margin = np.maximum(0.12 * (high - low), 1e-9 * np.abs(high))
    margin[margin == 0] = 1
    return np.column_stack([low - margin, high + margin])


def _choose_views(
    columns: Sequence[_Column], period: float | None, labels: Sequence[str]
) -> list[_View]:
    """Give all columns the same axes, unless some cloud would be too small to see on those."""
    if period is not None:
        return [_View(np.tile([0, period], (len(labels), 1)), True, labels)] * len(columns)
    limits = np.array([_limits_around(column) for column in columns])
    common = np.column_stack([limits[..., 0].min(0), limits[..., 1].max(0)])
    if (np.diff(limits) >= _LEAST_SHARE_OF_RANGE * np.diff(common)).all():
        limits[:] = common
    return [_View(ends, False, labels) for ends in limits]


def _estimate_density(points: Floats, view: _View, resolved_count: int) -> Floats:
    """Smooth a fine histogram by a Gaussian, as wide as the noise of so many points needs.

    As in Scott's rule, the width falls as the count to the power -1 / (d + 4).
    """
    dim = len(view.limits)
    counts, _ = np.histogramdd(points, _CELLS, view.limits.tolist())
    width_in_cells = 0.07 * _CELLS * resolved_count ** (-1 / (dim + 4))
    smooth = gaussian_filter(counts, width_in_cells, mode="wrap" if view.is_periodic else "nearest")
    cell_volume = np.prod(np.diff(view.limits) / _CELLS)
    return smooth / (len(points) * cell_volume)


def _estimate_difference(column: _Column, view: _View) -> Floats:
    """Smooth both clouds alike, so that the smoothing itself makes no difference."""
    count = min(len(column.samples), len(column.particles)) // 10 + 1
    network = _estimate_density(column.samples, view, count)
    return network - _estimate_density(column.particles, view, count)


def _label_axes(ax: Axes, title: str, labels: Sequence[str]) -> None:
    literal: dict[str, Any] = {"parse_math": False, "usetex": False}
    ax.set_title(title, fontsize=10, **literal)
    ax.set_xlabel(labels[0], **literal)
    ax.set_ylabel(labels[1], **literal)


def _draw_image(ax: Axes, image: Floats, view: _View, norm: Normalize, colours: Any) -> Any:
    extent: Any = view.limits.ravel().tolist()
    return ax.imshow(image.T, colours, norm, aspect="auto", origin="lower", extent=extent)


def _draw_band_of_images(figure: Any, columns: Sequence[_Column], views: Sequence[_View]) -> None:
    pairs = list(zip(columns, views, strict=True))
    densities = [_estimate_density(column.samples, view, _SAMPLES) for column, view in pairs]
    differences = [_estimate_difference(column, view) for column, view in pairs]
    top = float(np.max(densities))
    density_norm = LogNorm(top / _DENSITY_RATIO, top, clip=True)
    # The colours of a difference reach at least a quarter of the top, or noise would fill them.
    largest_difference = max(top / 4, float(np.abs(differences).max()))
    difference_norm = Normalize(-largest_difference, largest_difference)

    def draw_density(ax: Axes, density: Floats, view: _View) -> Any:
        # A logarithmic scale would leave empty cells blank, so they are raised to its bottom.
        image = np.maximum(density, top / _DENSITY_RATIO)
        return _draw_image(ax, image, view, density_norm, _DENSITY_COLOURS)

    have_same_axes = all(np.array_equal(view.limits, views[0].limits) for view in views)
    grid = figure.subplots(3, len(columns), squeeze=False)
    for index, (column, view) in enumerate(pairs):
        network_ax, particles_ax, difference_ax = grid[:, index]
        density_image = draw_density(network_ax, densities[index], view)
        count = len(column.particles)
        if count >= _LEAST_PARTICLES_FOR_DENSITY:
            draw_density(particles_ax, _estimate_density(column.particles, view, count), view)
        else:
            area = float(np.clip(2500 / count, 0.3, 8))
            particles_ax.scatter(*column.particles.T, area, "0.15", linewidths=0)
        difference_image = _draw_image(
            difference_ax, differences[index], view, difference_norm, "RdBu_r"
        )
        titles = (column.title, column.particles_title, column.difference_title)
        for ax, title in zip(grid[:, index], titles, strict=True):
            _label_axes(ax, title, view.labels)
            ax.set(xlim=view.limits[0], ylim=view.limits[1], box_aspect=1)
            if have_same_axes:
                ax.label_outer()
    figure.colorbar(density_image, ax=grid[:2], label="density", shrink=0.8, aspect=30)
    figure.colorbar(difference_image, ax=grid[2], label="difference", shrink=0.8, aspect=14)


def _draw_band_of_curves(figure: Any, columns: Sequence[_Column], views: Sequence[_View]) -> None:
    axes = figure.subplots(1, len(columns), squeeze=False)[0]
    for ax, column, view in zip(axes, columns, views, strict=True):
        low, high = view.limits[0]
        count = len(column.particles)
        bin_count = int(np.clip(count**0.5, 10, 80))
        counts, edges = np.histogram(column.particles, bin_count, (low, high))
        heights = counts / (count * np.diff(edges))
        bars = ax.stairs(heights, edges, fill=True, color="0.8")
        centres = low + (np.arange(_CELLS) + 0.5) * ((high - low) / _CELLS)
        ax.plot(centres, _estimate_density(column.samples, view, _SAMPLES), color="tab:red")
        _label_axes(ax, column.title, [view.labels[0], "density" if ax is axes[0] else ""])
        ax.set(xlim=(low, high), ylim=(0, 1.35 * ax.get_ylim()[1]))
        legend = ax.legend([bars], ["particles"], loc="upper left", fontsize=8, frameon=False)
        legend.get_texts()[0].set(text=column.particles_title, parse_math=False, usetex=False)
