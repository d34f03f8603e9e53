"""This module draws the network's densities beside the particles that it never saw.

Each column is one value. Its rows show the network, the particles, and their difference. A
predicted value may have no particles, and is then compared with the nearest trained value's. Unless
there are just two axes, each axis gets a row of its own too.
"""

import itertools
import math
import textwrap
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
from ..torus import wrap
from ..values import Value, label_parameters
from .assessment import nearest_other_kappa
from .measures import Measure, pool_clouds

#: The network's density is estimated from this many samples, or a quarter if they are reweighed.
_SAMPLES = 240_000
#: At most this many axes get a row of their own.
_MOST_AXES = 12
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
_LONGEST_LABEL = 24
#: These colours darken steadily from white, so they keep their order in a grey print.
_DENSITY_COLOURS = LinearSegmentedColormap.from_list(
    "density", ["white", *colormaps["magma_r"](np.linspace(0.06, 1, 12))]
)


class _Column(NamedTuple):
    """The two clouds at one value."""

    title: str
    samples: Floats
    particles_title: str
    particles: Floats
    difference_title: str

    def along(self, axes: list[int]) -> "_Column":
        return self._replace(samples=self.samples[:, axes], particles=self.particles[:, axes])


class _View(NamedTuple):
    """The part of space that a column shows."""

    limits: Floats  # Each row has the two ends of an axis.
    is_periodic: Sequence[bool]
    labels: Sequence[str]

    def along(self, axes: list[int]) -> "_View":
        is_periodic = [self.is_periodic[axis] for axis in axes]
        return _View(self.limits[axes], is_periodic, [self.labels[axis] for axis in axes])


def draw_densities(
    model: DeepParticle,
    measures: dict[Value, Measure],
    predict: Sequence[Value],
    names: Sequence[str],
) -> Figure:
    """The images show the last two axes, where the Kolmogorov flow has its structure."""
    values = _choose_values(model.kappas, predict)
    columns = [_make_column(model, measures, value, names) for value in values]
    views = _choose_views(columns, model)
    dim = len(model.origin)
    rows = [[dim - 2, dim - 1]] if dim > 1 else []
    if dim != 2:
        rows += [[round(axis)] for axis in np.linspace(0, dim - 1, min(dim, _MOST_AXES))]

    extra_lines = max((column.title + column.particles_title).count("\n") for column in columns)
    heights = [_PANEL_INCHES * (3 if len(axes) == 2 else 0.7) for axes in rows]
    heights[0] += _LINE_INCHES * extra_lines + (dim == 1) * _PANEL_INCHES / 2
    bands = np.array_split(np.arange(len(columns)), math.ceil(len(columns) / _MOST_COLUMNS))
    size = (_PANEL_INCHES * len(bands[0]) + 1.3, sum(heights) * len(bands))
    figure = Figure(size, layout="constrained")
    parts = figure.subfigures(
        len(bands) * len(rows), squeeze=False, height_ratios=heights * len(bands)
    )
    for part, (band, axes) in zip(parts.flat, itertools.product(bands, rows), strict=True):
        pairs = [(columns[index].along(axes), views[index].along(axes)) for index in band]
        if len(axes) == 2:
            _draw_band_of_images(part, pairs)
        else:
            _draw_band_of_curves(part, pairs, has_titles=dim == 1, has_legend=axes == [0])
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
    if max(map(len, lines)) > _LONGEST_LINE:
        lines = [textwrap.fill(part, _LONGEST_LINE) for part in parts]
    return "\n".join(lines)


def _make_column(
    model: DeepParticle, measures: dict[Value, Measure], value: Value, names: Sequence[str]
) -> _Column:
    kind = "trained" if value in model.kappas else "predicted"
    title = f"{_label(value, names)}\nNetwork, {kind}"
    samples = model._sample(value, _SAMPLES if model.reweighing is None else _SAMPLES // 4, seed=0)
    particles_title = "Unseen particles"
    difference_title = "Network − unseen"
    if value not in measures:
        difference_title = "Network − nearest"
        value = nearest_other_kappa(model, value)
        particles_title = f"Nearest trained particles\n{_label(value, names)}"
    particles = wrap(pool_clouds(measures[value].unseen), model._periods, model.origin)
    return _Column(title, samples, particles_title, particles, difference_title)


def _coordinate_labels(model: DeepParticle) -> Sequence[str]:
    dim = len(model.origin)
    if model.columns:
        return [textwrap.fill(name, _LONGEST_LABEL) for name in model.columns]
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


def _choose_views(columns: Sequence[_Column], model: DeepParticle) -> list[_View]:
    """Give all columns the same range of an axis, unless some cloud would be too small to see."""
    limits = np.array([_limits_around(column) for column in columns])
    common = np.column_stack([limits[..., 0].min(0), limits[..., 1].max(0)])
    is_shared = (np.diff(limits) >= _LEAST_SHARE_OF_RANGE * np.diff(common)).all((0, 2))
    limits[:, is_shared] = common[is_shared]
    is_periodic = np.isfinite(model._periods)
    whole_periods = np.column_stack([model.origin, model.origin + model._periods])
    limits[:, is_periodic] = whole_periods[is_periodic]
    return [_View(ends, is_periodic.tolist(), _coordinate_labels(model)) for ends in limits]


def _estimate_density(points: Floats, view: _View, resolved_count: int) -> Floats:
    """Smooth a fine histogram by a Gaussian, as wide as the noise of so many points needs.

    As in Scott's rule, the width falls as the count to the power -1 / (d + 4).
    """
    dim = len(view.limits)
    counts, _ = np.histogramdd(points, _CELLS, view.limits.tolist())
    width_in_cells = 0.07 * _CELLS * resolved_count ** (-1 / (dim + 4))
    modes = ["wrap" if is_periodic else "nearest" for is_periodic in view.is_periodic]
    smooth = gaussian_filter(counts, width_in_cells, mode=modes)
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
    # Long numbers would run into each other.
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.locator_params(nbins=4)


def _draw_image(ax: Axes, image: Floats, view: _View, norm: Normalize, colours: Any) -> Any:
    extent: Any = view.limits.ravel().tolist()
    return ax.imshow(image.T, colours, norm, aspect="auto", origin="lower", extent=extent)


def _draw_band_of_images(figure: Any, pairs: Sequence[tuple[_Column, _View]]) -> None:
    densities = [
        _estimate_density(column.samples, view, len(column.samples)) for column, view in pairs
    ]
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

    have_same_axes = all(np.array_equal(view.limits, pairs[0][1].limits) for _, view in pairs)
    grid = figure.subplots(3, len(pairs), squeeze=False)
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
            ax.set(xlim=view.limits[0], ylim=view.limits[1])
            if have_same_axes:
                ax.label_outer()
    figure.colorbar(density_image, ax=grid[:2], label="density", shrink=0.8, aspect=30)
    figure.colorbar(difference_image, ax=grid[2], label="difference", shrink=0.8, aspect=14)


def _draw_band_of_curves(
    figure: Any, pairs: Sequence[tuple[_Column, _View]], has_titles: bool, has_legend: bool
) -> None:
    axes = figure.subplots(1, len(pairs), squeeze=False)[0]
    for ax, (column, view) in zip(axes, pairs, strict=True):
        low, high = view.limits[0]
        count = len(column.particles)
        bin_count = int(np.clip(count**0.5, 10, 80))
        counts, edges = np.histogram(column.particles, bin_count, (low, high))
        heights = counts / (count * np.diff(edges))
        bars = ax.stairs(heights, edges, fill=True, color="0.8")
        centres = low + (np.arange(_CELLS) + 0.5) * ((high - low) / _CELLS)
        ax.plot(
            centres, _estimate_density(column.samples, view, len(column.samples)), color="tab:red"
        )
        labels = [view.labels[0], "density" if ax is axes[0] else ""]
        _label_axes(ax, column.title if has_titles else "", labels)
        ax.set(xlim=(low, high), ylim=(0, 1.35 * ax.get_ylim()[1]), yticks=[])
        if has_legend:
            legend = ax.legend([bars], ["particles"], loc="upper left", fontsize=8, frameon=False)
            legend.get_texts()[0].set(text=column.particles_title, parse_math=False, usetex=False)
