"""This module saves a run's three figures, and draws those of its loss and its eigenvalues."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..files.storage import write_atomically
from ..networks.model import DeepParticle
from ..values import Value, label_parameters
from .assessment import SETTLING_TOLERANCE
from .density_figure import draw_densities
from .folder import FIGURES
from .measures import Measure

#: At the width of a journal's page, the densities then have about 300 dots to the inch.
_DOTS_PER_INCH = 180


def save_figures(
    folder: Path,
    model: DeepParticle,
    measures: dict[Value, Measure],
    predict: tuple[Value, ...],
    metrics: dict[str, Any],
) -> None:
    names = metrics["names"]
    figures = [draw_densities(model, measures, predict, names), _loss_figure(metrics)]
    if metrics["head_starts"]:
        figures.append(_eigenvalue_figure(metrics["head_starts"], names))
    for name, figure in zip(FIGURES, figures, strict=False):
        write_atomically(folder / name, partial(figure.savefig, format="png", dpi=_DOTS_PER_INCH))


def _loss_figure(metrics: dict[str, Any]) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    steps = np.arange(1, len(metrics["loss"]) + 1)
    ax.plot(steps, np.sqrt(metrics["loss"]), lw=0.6, label="training batch")
    validation_steps, validation_w2 = np.transpose(metrics["validation"])
    ax.plot(validation_steps, validation_w2, "o-", label="unseen particles")
    ax.set(xlabel="step", ylabel="W2, averaged over the trained values")
    if validation_w2.max() > 0:  # A cloud of one repeated point is learnt exactly.
        ax.set_yscale("log")
    ax.legend()
    return figure


def _eigenvalue_figure(head_starts: list[dict[str, Any]], names: list[str]) -> Figure:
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
        ax.set_xlabel("period")
        (title,) = label_parameters(head_start["kappa"], names)
        ax.set_title(title, parse_math=False, usetex=False)
    axes[0].set_ylabel("error of the period's growth rate (%)")
    axes[0].legend()
    return figure
