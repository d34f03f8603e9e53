"""This module draws a run's three figures: its densities, its loss and its eigenvalues."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plot
from .assessment import SETTLED
from .folder import FIGURES
from .measures import Measure, pooled
from .model import DeepParticle
from .storage import write_atomically


def _densities(
    model: DeepParticle, measures: dict[float, Measure], predict: tuple[float, ...]
) -> Figure:
    """Draw densities in the last two coordinates, where the Kolmogorov flow has its structure."""
    trained = sorted(model.kappas, reverse=True)
    kappas = list(dict.fromkeys([trained[0], trained[-1], *predict]))
    figure = Figure((2.6 * max(len(kappas), 2) + 1, 7.8), layout="constrained")
    extent = list(zip(model.hparams["low"], model.hparams["high"], strict=True))[-2:]
    unseen = {k: pooled(measures[k].unseen)[:, -2:] for k in kappas if k in measures}
    bins = int(np.clip(min(map(len, unseen.values())) ** 0.5 / 4, 12, 64))
    truths = {k: np.histogramdd(cloud, bins, extent, density=True) for k, cloud in unseen.items()}
    top = 1.05 * max(heights.max() for heights, _ in truths.values())
    style = {"extent": extent, "bins": bins, "vmax": top, "log": True}
    rows = figure.subplots(3, len(kappas), squeeze=False)
    for kappa, axes in zip(kappas, rows.T, strict=True):
        generated = model.sample(kappa, 320_000, seed=0)[:, -2:]
        kind = "trained" if kappa in trained else "predicted"
        plot.density(generated, title=f"{kind}, κ = {kappa:.4g}", ax=axes[0], **style)
        if kappa in unseen:
            plot.density(unseen[kappa], title="unseen particles", ax=axes[1], **style)
            heights, edges = truths[kappa]
            _difference(
                axes[2], np.histogramdd(generated, edges, density=True)[0] - heights, edges, top
            )
        for ax in axes:
            ax.title.set_fontsize(10)
            ax.set_visible(ax.has_data())
    if len(extent) == 2:
        figure.colorbar(rows[0, 0].collections[0], ax=rows[:2], label="density", shrink=0.6)
        figure.colorbar(rows[2, 0].collections[0], ax=rows[2], shrink=0.8, aspect=12)
    return figure


def _difference(ax: Axes, excess: Any, edges: Any, top: float) -> None:
    ax.set_title("network less unseen")
    if len(edges) == 1:
        ax.stairs(excess, edges[0], fill=True)
    else:
        ax.pcolormesh(*edges, excess.T, vmin=-top / 4, vmax=top / 4, cmap="RdBu_r")
        ax.set_box_aspect(1)


def _loss(metrics: dict[str, Any]) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    ax.plot(
        np.arange(len(metrics["loss"])) + 1,
        np.sqrt(metrics["loss"]),
        lw=0.6,
        label="training batch",
    )
    ax.plot(*np.transpose(metrics["validation"]), "o-", label="unseen particles")
    ax.set(xlabel="step", ylabel="W2, over the trained κ", yscale="log")
    ax.legend()
    return figure


def _eigenvalue(starts: list[dict[str, Any]]) -> Figure:
    figure = Figure((1 + 3.6 * len(starts), 3.6), layout="constrained")
    axes = figure.subplots(1, len(starts), squeeze=False, sharey=True)[0]
    for ax, start in zip(axes, starts, strict=True):
        ax.axhspan(-100 * SETTLED, 100 * SETTLED, color="0.9")
        for name, growth in start["growth"].items():
            error = 100 * (np.array(growth) / start["reference"] - 1)
            ax.plot(np.arange(len(error)) + 1, error, "o-", markersize=4, label=f"{name} start")
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set(xlabel="period", title=f"κ = {start['kappa']:.4g}")
    axes[0].set_ylabel("the period's growth, off the eigenvalue (%)")
    axes[0].legend()
    return figure


def save_figures(
    folder: Path,
    model: DeepParticle,
    measures: dict[float, Measure],
    predict: tuple[float, ...],
    metrics: dict[str, Any],
) -> None:
    figures = [_densities(model, measures, predict), _loss(metrics)]
    if metrics["head_starts"]:
        figures.append(_eigenvalue(metrics["head_starts"]))
    for name, figure in zip(FIGURES, figures, strict=False):
        write_atomically(folder / name, partial(figure.savefig, format="png", dpi=110))
