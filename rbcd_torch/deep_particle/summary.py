"""This module lays out a run's metrics as the tables that the command prints."""

from typing import Any

from .assessment import HEAD_START_PERIODS, INITIAL_CLOUDS, SETTLING_TOLERANCE


def format_metrics(metrics: dict[str, Any]) -> str:
    lines = _distance_table(metrics["distances"]) + _head_start_table(metrics["head_starts"])
    return "\n".join(lines)


def _distance_table(rows: list[dict[str, Any]]) -> list[str]:
    lines = [f"{'kappa':>10} {'':9} {'W2':>8} {'floor':>8} {'W2/floor':>9} {'baseline/floor':>15}"]
    for row in rows:
        kind = "trained" if row["trained"] else "predicted"
        network_ratio = _format_ratio(row["network"], row["floor"])
        baseline_ratio = _format_ratio(row["baseline"], row["floor"])
        lines.append(
            f"{row['kappa']:10.4g} {kind:9} {row['network']:8.3g} {row['floor']:8.3g} "
            f"{network_ratio:>9} {baseline_ratio:>15}"
        )
    point_count = rows[0].get("points")  # Metrics of format 1 lack it.
    if point_count:
        lines.append(
            f"W2 is to {point_count:,} unseen particles. The floor is that of other particles, and "
            "the baseline that of the nearest trained kappa's."
        )
    return lines


def _format_ratio(distance: float | None, floor: float) -> str:
    if distance is None or not floor:
        return "-"
    return f"{distance / floor:.2f}"


def _head_start_table(rows: list[dict[str, Any]]) -> list[str]:
    rows = [row for row in rows if "settled" in row]  # Metrics of format 1 lack it.
    if not rows:
        return []
    lines = [
        f"The period from which the growth stays within {SETTLING_TOLERANCE:.1%} of the "
        "eigenvalue, by start:",
        f"{'kappa':>10}" + "".join(f"{name:>10}" for name in INITIAL_CLOUDS),
    ]
    for row in rows:
        cells = [row["settled"][name] or f"over {HEAD_START_PERIODS}" for name in INITIAL_CLOUDS]
        lines.append(f"{row['kappa']:10.4g}" + "".join(f"{cell:>10}" for cell in cells))
    return lines
