"""This module chooses the polynomials that are the terms of a trend in several parameters.

The terms are orthonormal over the trained codes. The first ones span the polynomials of degree up
to two, as far as the trained codes determine those. The higher terms fit what is left. Scattered
codes determine no one set of higher monomials well, so these terms mix them all: of the polynomials
with given values at the trained codes, they give the one with the least weighted coefficients.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._common.arrays import Floats

#: The terms of up to this degree are extrapolated.
LOW_DEGREE = 2
_MAX_DEGREE = 7
#: Each term costs outputs of the network, and the last ones fit little but the particles' noise.
_MAX_TERMS = 48
#: In the higher terms, a monomial has this share of the weight of one whose degree is one less.
_WEIGHT_PER_DEGREE = 0.4
#: A low monomial is left out if the earlier terms give it to within this root mean square. The
#: trained codes then lie near a line or a curve, and say little of what happens away from it.
_LEAST_RESIDUAL = 0.05
#: A higher term is left out below this singular value, which is its root mean square at the
#: trained codes when its weighted coefficients have length 1. It would swing widely between them.
_LEAST_SINGULAR_VALUE = 0.01


class Polynomials(NamedTuple):
    """Term t is the sum over m of coefficients[m, t] times monomial m."""

    exponents: Floats  # Row m has the power of each code in monomial m.
    coefficients: Floats
    degrees: Floats  # Each term's degree. That of the higher terms counts as `LOW_DEGREE` + 1.


def choose_polynomials(codes: Floats) -> Polynomials:
    """Choose the terms for distinct trained codes of shape (K, p)."""
    count, parameter_count = codes.shape
    all_powers = itertools.product(range(_MAX_DEGREE + 1), repeat=parameter_count)
    kept_powers = [powers for powers in all_powers if sum(powers) <= _MAX_DEGREE]
    exponents = np.array(sorted(kept_powers, key=sum))
    degrees = exponents.sum(1)
    # With this divisor, the length of a column is its root mean square over the trained codes.
    monomials = np.prod(codes[:, None] ** exponents, axis=2) / count**0.5

    def remove_terms(polynomials: Floats, terms: Floats) -> Floats:
        """Subtract from polynomials their projections on orthonormal terms, all as coefficients."""
        return polynomials - terms @ ((monomials @ terms).T @ (monomials @ polynomials))

    identity = np.eye(len(exponents))
    low_terms = identity[:, :0]
    low_degrees = []
    for index in np.flatnonzero(degrees <= LOW_DEGREE):
        residual = remove_terms(identity[:, index], low_terms)
        size = np.linalg.norm(monomials @ residual)
        if size >= _LEAST_RESIDUAL:
            low_terms = np.column_stack([low_terms, residual / size])
            low_degrees.append(degrees[index])

    weights = _WEIGHT_PER_DEGREE ** np.maximum(degrees - LOW_DEGREE - 1, 0)
    residuals = remove_terms(identity * weights, low_terms)
    _, singular_values, directions = np.linalg.svd(monomials @ residuals, full_matrices=False)
    usable_count = int((singular_values >= _LEAST_SINGULAR_VALUE).sum())
    higher_count = min(usable_count, _MAX_TERMS - len(low_degrees))
    higher_terms = residuals @ directions[:higher_count].T / singular_values[:higher_count]
    return Polynomials(
        exponents.astype(float),
        np.hstack([low_terms, higher_terms]),
        np.array(low_degrees + [LOW_DEGREE + 1] * higher_count, float),
    )
