"""From weights to whole units of mass, and from the solver's nodes back to the user's points."""

import math

import numpy as np

from ..._common.arrays import Floats, Ids, Ints
from .jit import allocating_kernel, allocating_routine, kernel, shared, signed
from .plans import Plan, add_exactly

#: A point is faint if it has less than this share of its side's largest weight.
FAINT = 2.0**-88


@shared
def total_mass(n: int, m: int) -> int:
    """Give a total of about 2⁶¹ that n and m divide, so that uniform weights are exact."""
    return (n * m) << (61 - math.frexp(float(n * m))[1])


@allocating_kernel
def drop_faint(weights: Floats) -> tuple[Floats, float]:
    """Give the weights with zeros for the faint ones, and the sum of those over the largest."""
    largest = faint_share = 0.0
    for weight in weights:
        largest = max(largest, weight)
    kept = np.empty(len(weights))
    for k in range(len(weights)):
        kept[k] = weights[k] if weights[k] / largest >= FAINT else 0.0
        faint_share += (weights[k] - kept[k]) / largest
    return kept, faint_share


@allocating_kernel
def list_live(weights: Floats) -> tuple[Ids, float]:
    """List the points with weight, and give the least of their weights over the largest.

    The list is empty if a weight is negative or not finite.
    """
    live = np.empty(len(weights), np.uint32)
    count = 0
    least = np.inf
    largest = 0.0
    is_valid = True
    for k in range(len(weights)):
        live[count] = k
        count += weights[k] > 0
        least = min(least, weights[k]) if weights[k] > 0 else least
        largest = max(largest, weights[k])
        is_valid &= 0 <= weights[k] < np.inf
    return live[: count * is_valid], least / largest


@allocating_kernel
def share_units(weights: Floats, atoms: Ids, total: int) -> Ints:
    """Share `total` units among the points `atoms`. Even the lightest gets one, and so an arc.

    Equal weights get equal masses, if their number divides the total.
    """
    heaviest = 0
    least = np.inf
    for k in range(len(atoms)):
        heaviest = k if weights[atoms[k]] > weights[atoms[heaviest]] else heaviest
        least = min(least, weights[atoms[k]])
    largest = weights[atoms[heaviest]]
    weight_sum = residue = 0.0
    for atom in atoms:  # The sum of the weights themselves might overflow.
        weight_sum, residue = add_exactly(weight_sum, residue, weights[atom] / largest, 0.0)
    mass = np.empty(len(atoms), np.int64)
    missing = total
    for k in range(len(atoms)):
        rounded = signed(np.rint(weights[atoms[k]] / largest / weight_sum * total))
        mass[k] = total // len(atoms) if least == largest else max(rounded, 1)
        missing -= mass[k]
    mass[heaviest] += missing
    return mass


@allocating_routine
def shares_in_order(a: Floats, rows: Ids, b: Floats, cols: Ids) -> Floats:
    """List the weights of `rows` and then of `cols`, with each side scaled to the total 1."""
    shares = np.empty(len(rows) + len(cols))
    for weights, points, out in ((a, rows, shares), (b, cols, shares[len(rows) :])):
        largest = weight_sum = residue = 0.0
        for point in points:
            largest = max(largest, weights[point])
        for point in points:
            weight_sum, residue = add_exactly(weight_sum, residue, weights[point] / largest, 0.0)
        for k in range(len(points)):
            out[k] = weights[points[k]] / largest / weight_sum
    return shares


@kernel
def survey(supply: Ints, demand: Ints, light: float) -> tuple[int, int, int]:
    """Give the least and the largest mass, and the number of columns of less than `light`."""
    least = largest = supply[0]
    light_columns = 0
    for mass in supply:
        least = min(least, mass)
        largest = max(largest, mass)
    for mass in demand:
        least = min(least, mass)
        largest = max(largest, mass)
        light_columns += mass < light
    return least, largest, light_columns


@kernel
def number_as_user(plan: Plan, row_atoms: Ids, col_atoms: Ids, total: int, out: Plan) -> None:
    """Number a plan's ends as the user does, and scale it to the mass 1."""
    for arc in range(len(plan.row)):
        out.row[arc] = row_atoms[plan.row[arc]]
        out.col[arc] = col_atoms[plan.col[arc]]
        out.mass[arc] = plan.mass[arc] / total


@kernel
def scatter(values: Floats, atoms: Ids, out: Floats) -> None:
    """Write `out[atoms] = values`."""
    for k in range(len(atoms)):
        out[atoms[k]] = values[k]
