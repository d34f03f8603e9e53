"""This module lays out a run's metrics as the tables that it prints."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..values import format_value
from .assessment import HEAD_START_PERIODS, INITIAL_CLOUDS, SETTLING_TOLERANCE

#: A parameter's column has at least this many characters.
_PARAMETER_WIDTH = 10
_MOMENT_HEADINGS = f" {'variance':>9} {'correlation':>12}"
_ROW_TITLES = {
    "network": "network",
    "mccann": "McCann's interpolation",
    "mixture": "mixture",
    "floor": "floor (half to half)",
}
_SCORE_NAMES = {"w2": "W2", "variance": "a variance", "correlation": "a correlation"}
_VERDICTS = {
    "better": "The prediction beat both rivals, in {}.",
    "level": "The prediction did not beat the rivals: it was as good as the better one.",
    "worse": "The prediction was worse than a rival, in {}. The full run may do better, but "
    "check it before you rely on it, or train at closer values.",
}


def format_metrics(metrics: dict[str, Any]) -> str:
    # Not every terminal's encoding has Greek letters.
    names = ["kappa" if name == "κ" else name for name in metrics["names"]]
    lines = _distance_table(metrics["distances"], names)
    lines += _head_start_table(metrics["head_starts"], names)
    lines += _faults_at_trained_values(metrics["distances"])
    if metrics["held_out"]:
        lines += _held_out_table(metrics["held_out"])
    return "\n".join(lines)


def _parameter_cells(value: Any, names: list[str]) -> str:
    """Lay out a value's numbers under the names, or the names themselves if `value` is None."""
    cells = names if value is None else [f"{number:.4g}" for number in np.atleast_1d(value)]
    widths = [max(len(name), _PARAMETER_WIDTH) for name in names]
    return " ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))


def _distance_table(rows: list[dict[str, Any]], names: list[str]) -> list[str]:
    headings = f"{'W2':>8} {'floor':>8} {'W2/floor':>9} {'baseline/floor':>15}{_MOMENT_HEADINGS}"
    lines = [f"{_parameter_cells(None, names)} {'':9} {headings}"]
    for row in rows:
        kind = "trained" if row["trained"] else "predicted"
        network_ratio = _format_ratio(row["network"], row["floor"])
        baseline_ratio = _format_ratio(row["baseline"], row["floor"])
        lines.append(
            f"{_parameter_cells(row['kappa'], names)} {kind:9} {row['network']:8.3g} "
            f"{row['floor']:8.3g} {network_ratio:>9} {baseline_ratio:>15}{_moment_cells(row)}"
        )
    if rows[0]["variance"] is not None:
        point_count = max(row["points"] for row in rows)
        lines.append(
            f"W2 is to at most {point_count:,} unseen particles, with the axes scaled alike. The "
            "floor is W2 from other particles at the same value, and the baseline from those at "
            "the nearest other trained value. Variance and correlation are the worst errors over "
            "the axes."
        )
    return lines


def _moment_cells(scores: dict[str, Any]) -> str:
    if scores["variance"] is None:
        return f" {'-':>9} {'-':>12}"
    return f" {scores['variance']:9.1%} {scores['correlation']:12.3f}"


def _listing(scores: Iterable[str]) -> str:
    return " and ".join(_SCORE_NAMES[name] for name in scores)


def _faults_at_trained_values(rows: list[dict[str, Any]]) -> list[str]:
    rows = [row for row in rows if row["trained"] and row["off"]]
    if not rows:
        return []
    scores = dict.fromkeys(name for row in rows for name in row["off"])
    values = ", ".join(format_value(row["kappa"]) for row in rows)
    return [
        f"The network is wrong in {_listing(scores)} at {values}, although it was trained there."
    ]


def _held_out_table(trial: dict[str, Any]) -> list[str]:
    first, second = map(format_value, trial["between"])
    lines = [
        "",
        f"A shorter run, without the particles at {format_value(trial['kappa'])}, predicted them. "
        f"Its rivals interpolate between {first} and {second}.",
        f"{'':22} {'W2':>8}{_MOMENT_HEADINGS}",
    ]
    for name, scores in trial["scores"].items():
        lines.append(f"{_ROW_TITLES[name]:22} {scores['w2']:8.3g}{_moment_cells(scores)}")
    if not trial["is_inner"]:
        lines.append("No value lies between the others, so all three had to reach beyond them.")
    if trial["reweighs"]:
        lines.append("Reweighing improved that prediction, so this run's samples are reweighed.")
    if trial["off"]:
        lines.append(f"The prediction is off in {_listing(trial['off'])}, beyond sampling noise.")
    return [*lines, _VERDICTS[trial["verdict"]].format(_listing(trial["decided_by"]))]


def _format_ratio(distance: float | None, floor: float) -> str:
    if distance is None or not floor:
        return "-"
    return f"{distance / floor:.2f}"


def _head_start_table(rows: list[dict[str, Any]], names: list[str]) -> list[str]:
    rows = [row for row in rows if row["settled"]]
    if not rows:
        return []
    lines = [
        f"The period from which the growth stays within {SETTLING_TOLERANCE:.1%} of the "
        "eigenvalue, by start:",
        _parameter_cells(None, names) + "".join(f"{name:>10}" for name in INITIAL_CLOUDS),
    ]
    for row in rows:
        cells = [row["settled"][name] or f"over {HEAD_START_PERIODS}" for name in INITIAL_CLOUDS]
        periods = "".join(f"{cell:>10}" for cell in cells)
        lines.append(_parameter_cells(row["kappa"], names) + periods)
    return lines
