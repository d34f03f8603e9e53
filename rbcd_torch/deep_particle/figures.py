"""This module draws a run's three figures: its densities, its loss and its eigenvalues."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .assessment import SETTLING_TOLERANCE
from .folder import FIGURES
from .measures import Measure, pool_clouds
from .model import DeepParticle
from .storage import write_atomically

#: The network's density is drawn from this many samples.
_SAMPLES = 320_000


def save_figures(
    folder: Path,
    model: DeepParticle,
    measures: dict[float, Measure],
    predict: tuple[float, ...],
    metrics: dict[str, Any],
) -> None:
    figures = [_density_figure(model, measures, predict), _loss_figure(metrics)]
    if metrics["head_starts"]:
        figures.append(_eigenvalue_figure(metrics["head_starts"]))
    for name, figure in zip(FIGURES, figures, strict=False):
        write_atomically(folder / name, partial(figure.savefig, format="png", dpi=110))


def _density_figure(
    model: DeepParticle, measures: dict[float, Measure], predict: tuple[float, ...]
) -> Figure:
    """Draw densities in the last two coordinates, where the Kolmogorov flow has its structure.

    There is a column for each end of the trained range, and for each predicted κ. The rows show the
    network's samples, the unseen particles if there are any, and the difference.
    """
    kappas = list(dict.fromkeys([max(model.kappas), min(model.kappas), *predict]))
    extent = list(zip(model.hparams["low"], model.hparams["high"], strict=True))[-2:]
    unseen = {k: pool_clouds(measures[k].unseen)[:, -2:] for k in kappas if k in measures}
    fewest_particles = min(map(len, unseen.values()))
    bins = int(np.clip(fewest_particles**0.5 / 4, 12, 64))
    histograms = {
        kappa: np.histogramdd(cloud, bins, extent, density=True) for kappa, cloud in unseen.items()
    }
    vmax = 1.05 * max(density.max() for density, _ in histograms.values())
    style = {"extent": extent, "bins": bins, "vmax": vmax, "log": True}

    figure = Figure((2.6 * max(len(kappas), 2) + 1, 7.8), layout="constrained")
    grid = figure.subplots(3, len(kappas), squeeze=False)
    for kappa, column in zip(kappas, grid.T, strict=True):
        network_ax, unseen_ax, difference_ax = column
        samples = model.sample(kappa, _SAMPLES, seed=0)[:, -2:]
        kind = "trained" if kappa in model.kappas else "predicted"
        plot.density(samples, title=f"{kind}, κ = {kappa:.4g}", ax=network_ax, **style)
        if kappa in unseen:
            plot.density(unseen[kappa], title="unseen particles", ax=unseen_ax, **style)
            unseen_density, edges = histograms[kappa]
            network_density, _ = np.histogramdd(samples, edges, density=True)
            _draw_difference(difference_ax, network_density - unseen_density, edges, vmax / 4)
        for ax in column:
            ax.title.set_fontsize(10)
            ax.set_visible(ax.has_data())
    if len(extent) == 2:
        figure.colorbar(grid[0, 0].collections[0], ax=grid[:2], label="density", shrink=0.6)
        figure.colorbar(grid[2, 0].collections[0], ax=grid[2], shrink=0.8, aspect=12)
    return figure


def _draw_difference(ax: Axes, difference: Any, edges: Any, colour_limit: float) -> None:
    ax.set_title("network less unseen")
    if len(edges) == 1:
        ax.stairs(difference, edges[0], fill=True)
    else:
        ax.pcolormesh(*edges, difference.T, vmin=-colour_limit, vmax=colour_limit, cmap="RdBu_r")
        ax.set_box_aspect(1)


def _loss_figure(metrics: dict[str, Any]) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    steps = np.arange(1, len(metrics["loss"]) + 1)
    ax.plot(steps, np.sqrt(metrics["loss"]), lw=0.6, label="training batch")
    validation_steps, validation_w2 = np.transpose(metrics["validation"])
    ax.plot(validation_steps, validation_w2, "o-", label="unseen particles")
    ax.set(xlabel="step", ylabel="W2, over the trained κ", yscale="log")
    ax.legend()
    return figure


def _eigenvalue_figure(head_starts: list[dict[str, Any]]) -> Figure:
    """Draw, at each predicted κ, how the growth nears the eigenvalue from each initial cloud."""
    figure = Figure((1 + 3.6 * len(head_starts), 3.6), layout="constrained")
    axes = figure.subplots(1, len(head_starts), squeeze=False, sharey=True)[0]
    for ax, head_start in zip(axes, head_starts, strict=True):
        ax.axhspan(-100 * SETTLING_TOLERANCE, 100 * SETTLING_TOLERANCE, color="0.9")
        for name, growth in head_start["growth"].items():
            periods = np.arange(1, len(growth) + 1)
            percent_error = 100 * (np.array(growth) / head_start["reference"] - 1)
            ax.plot(periods, percent_error, "o-", markersize=4, label=f"{name} start")
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set(xlabel="period", title=f"κ = {head_start['kappa']:.4g}")
    axes[0].set_ylabel("the period's growth, off the eigenvalue (%)")
    axes[0].legend()
    return figure
