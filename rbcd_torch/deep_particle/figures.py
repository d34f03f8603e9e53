"""A run's three figures."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import plot
from .folder import FIGURES
from .measures import Measure, pooled
from .model import DeepParticle
from .storage import write_atomically


def _densities(
    model: DeepParticle, measures: dict[float, Measure], predict: tuple[float, ...]
) -> Figure:
    """Of the last two coordinates, where the Kolmogorov flow's measure has its structure."""
    trained = sorted(model.kappas, reverse=True)
    kappas = list(dict.fromkeys([trained[0], trained[len(trained) // 2], trained[-1], *predict]))
    figure = Figure((2.9 * max(len(kappas), 2), 6), layout="constrained")
    extent = list(zip(model.hparams["low"], model.hparams["high"], strict=True))[-2:]
    for kappa, axes in zip(kappas, figure.subplots(2, len(kappas), squeeze=False).T, strict=True):
        generated = model.sample(kappa, 200_000, seed=0)[:, -2:]
        reference = pooled(measures[kappa].unseen)[:, -2:] if kappa in measures else generated
        bins = int(np.clip(len(reference) ** 0.5 / 4, 12, 64))
        top = 1.05 * np.histogramdd(reference, bins, extent, density=True)[0].max()
        style = {"extent": extent, "bins": bins, "vmax": top}
        kind = "trained" if kappa in trained else "predicted"
        plot.density(generated, title=f"network, κ = {kappa:.4g} ({kind})", ax=axes[0], **style)
        if kappa in measures:
            plot.density(reference, title="unseen particles", ax=axes[1], **style)
        else:
            axes[1].set_axis_off()
        for ax in axes:
            ax.title.set_fontsize(10)
    return figure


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
    figure = Figure((6 * len(starts), 4), layout="constrained")
    for ax, start in zip(figure.subplots(1, len(starts), squeeze=False)[0], starts, strict=True):
        for name in ("network", "uniform"):
            ax.plot(np.arange(len(start[name])) + 1, start[name], "o-", label=f"{name} start")
        ax.axhline(start["reference"], color="k", ls="--", lw=1, label="long run")
        ax.set(xlabel="periods", ylabel="eigenvalue so far", title=f"κ = {start['kappa']:.4g}")
        ax.legend()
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
