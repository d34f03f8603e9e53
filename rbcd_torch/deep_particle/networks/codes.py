"""A network sees each parameter as a code: -1 at its least trained value, and 1 at its greatest.

In codes, all parameters have the same range whatever their units. So distances between values are
measured in codes too.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..._common.arrays import Floats
from ..values import Value, as_table, default_names, label_parameters
from .methods import ConditionedMethod, Method

#: A value is far outside the trained ones beyond this share of their range. The benchmarks judge
#: predictions at up to 0.55.
_FAR_SHARE = 0.6
#: This method sees the logarithm of every positive parameter.
_LOGARITHMIC = ConditionedMethod()


def encode(method: Method[Any], trained: Sequence[Value], kappas: Tensor) -> Tensor:
    """Map K values to their codes. Both have the shape (K,), or (K, p) for p > 1 parameters."""
    columns = kappas.reshape(kappas.shape[0], -1).unbind(1)
    codes = []
    for column, trained_column in zip(columns, as_table(trained).T.tolist(), strict=True):
        scaled, least, greatest = method.rescale(column, min(trained_column), max(trained_column))
        if greatest > least:
            codes.append((2 * scaled - least - greatest) / (greatest - least))
        else:
            codes.append(0 * scaled)
    return torch.stack(codes, 1).reshape(kappas.shape)


def encode_numbers(
    method: Method[Any], trained: Sequence[Value], values: Sequence[Value]
) -> Tensor:
    """Give the codes in float64, and so on the CPU."""
    return encode(method, trained, torch.tensor(values, dtype=torch.float64, device="cpu"))


def logarithmic_codes(trained: Sequence[Value], kappas: Tensor) -> Tensor:
    """Give codes of shape (K, p) that are linear in the logarithm of each positive parameter."""
    return encode(_LOGARITHMIC, trained, kappas).reshape(kappas.shape[0], -1)


def nearest_other_value(method: Method[Any], trained: Sequence[Value], value: Value) -> Value:
    """Return the trained value that is nearest to `value` but not equal to it, or None."""
    others = [other for other in trained if other != value]
    if not others:
        return None
    codes = as_table(encode_numbers(method, trained, [value, *others]).tolist())
    distances = np.linalg.norm(codes[1:] - codes[0], axis=1)
    return others[distances.argmin()]


def is_near_hull(point: Floats, corners: Floats, radius: float) -> bool:
    """Tell whether the distance d from a point to the corners' convex hull is at most `radius`.

    Over w ≥ 0, the least |Σ w_i (corners_i - point)|² + (Σ w_i - 1)² is d² / (1 + d²).
    """
    matrix = np.vstack([(corners - point).T, np.ones(len(corners))])
    target = np.append(np.zeros(len(point)), 1)
    _, residual = nnls(matrix, target, maxiter=100 * len(corners))
    return bool(residual**2 <= radius**2 / (1 + radius**2))


def warn_if_far(
    method: Method[Any],
    trained: Sequence[Value],
    value: Value,
    names: Sequence[str],
    stacklevel: int,
) -> None:
    """Warn if a value lies far outside the convex hull of the trained ones.

    A parameter that was trained at one number has no range, so any other number is far from it.
    """
    table = as_table(trained)
    least = table.min(0)
    greatest = table.max(0)
    changes_a_constant = ((least == greatest) & (as_table([value])[0] != least)).any()
    codes = as_table(encode_numbers(method, trained, [value, *trained]).tolist())
    # The trained range is 2 wide in codes.
    if not changes_a_constant and is_near_hull(codes[0], codes[1:], 2 * _FAR_SHARE):
        return
    names = names or default_names(len(least))
    ranges = [
        f"{name} from {low:.4g} to {high:.4g}"
        for name, low, high in zip(names, least, greatest, strict=True)
    ]
    warnings.warn(
        f"{', '.join(label_parameters(value, names))} is far outside the trained values "
        f"({', '.join(ranges)}), so the prediction may be poor. Train at values nearer to it.",
        stacklevel=stacklevel + 1,
    )
