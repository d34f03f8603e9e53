"""This module lays out a run's metrics as the tables that the command prints."""

from typing import Any

import numpy as np

from .assessment import HEAD_START_PERIODS, INITIAL_CLOUDS, SETTLING_TOLERANCE

#: A parameter's column has at least this many characters.
_PARAMETER_WIDTH = 10


def format_metrics(metrics: dict[str, Any]) -> str:
    # Not every terminal's encoding has Greek letters.
    names = ["kappa" if name == "κ" else name for name in metrics["names"]]
    lines = _distance_table(metrics["distances"], names)
    lines += _head_start_table(metrics["head_starts"], names)
    return "\n".join(lines)


def _parameter_cells(value: Any, names: list[str]) -> str:
    """Lay out a value's numbers under the names, or the names themselves if `value` is None."""
    cells = names if value is None else [f"{number:.4g}" for number in np.atleast_1d(value)]
    widths = [max(len(name), _PARAMETER_WIDTH) for name in names]
    return " ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))


def _distance_table(rows: list[dict[str, Any]], names: list[str]) -> list[str]:
    headings = f"{'W2':>8} {'floor':>8} {'W2/floor':>9} {'baseline/floor':>15}"
    lines = [f"{_parameter_cells(None, names)} {'':9} {headings}"]
    for row in rows:
        kind = "trained" if row["trained"] else "predicted"
        network_ratio = _format_ratio(row["network"], row["floor"])
        baseline_ratio = _format_ratio(row["baseline"], row["floor"])
        lines.append(
            f"{_parameter_cells(row['kappa'], names)} {kind:9} {row['network']:8.3g} "
            f"{row['floor']:8.3g} {network_ratio:>9} {baseline_ratio:>15}"
        )
    point_count = rows[0]["points"]
    if point_count:
        lines.append(
            f"W2 is to {point_count:,} unseen particles. The floor is W2 from other particles at "
            "the same value, and the baseline from those at the nearest other trained value."
        )
    return lines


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
