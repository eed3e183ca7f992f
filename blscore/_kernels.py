"""Compiled loops over points and candidates, for products of univariate polynomials."""

from typing import NamedTuple

import numpy as np

from ._checks import Floats, Ints
from ._jit import kernel

_PANEL = 24  # rows of G per matrix product: enough for BLAS, few enough to give up early
_SMALL_DIM = 16  # up to here, plain dot products beat a call to BLAS


class Products(NamedTuple):
    """A product basis. Its factors are the polynomials of degree 1 and up, input by input."""

    centre: Floats
    scale: Floats
    first_factor: Ints  # input k owns factors first_factor[k] to first_factor[k + 1]
    steps: Floats  # per factor: (shift, gain, damp) in p = (t - shift) gain p' - damp p''
    first_term: Ints  # basis function j multiplies terms[first_term[j] : first_term[j + 1]]
    terms: Ints


@kernel()
def fill_basis(basis: Products, points: Floats, factors: Floats, out: Floats) -> None:
    """Write basis function j at points[i] to out[j, i]. `factors` has two spare rows."""
    n = len(points)
    t, ones = factors[-1], factors[-2]
    for i in range(n):
        ones[i] = 1.0
    for k in range(points.shape[1]):
        centre, inverse_scale = basis.centre[k], 1 / basis.scale[k]
        for i in range(n):
            t[i] = (points[i, k] - centre) * inverse_scale
        first = basis.first_factor[k]
        for f in range(first, basis.first_factor[k + 1]):
            shift, gain, damp = basis.steps[f, 0], basis.steps[f, 1], basis.steps[f, 2]
            new = factors[f]
            last = factors[f - 1 if f > first else -2]
            before = factors[f - 2 if f > first + 1 else -2]
            for i in range(n):
                new[i] = (t[i] - shift) * gain * last[i] - damp * before[i]
    for j in range(len(out)):
        row, first, stop = out[j], basis.first_term[j], basis.first_term[j + 1]
        left = factors[basis.terms[first] if stop > first else -2]
        right = factors[basis.terms[first + 1] if stop > first + 1 else -2]
        for i in range(n):
            row[i] = left[i] * right[i]
        for term in range(first + 2, stop):
            right = factors[basis.terms[term]]
            for i in range(n):
                row[i] *= right[i]


@kernel(reorder=True)
def first_contender(basis: Products, points: Floats, n: int, start: int, bar: float) -> int:
    """The first candidate from `start` on with Z < bar, or the number of candidates.

    Candidate c is points[c * n : (c + 1) * n]. It has Z < bar exactly when G - (1 - bar) I and
    (1 + bar) I - G are positive definite. Both Cholesky factors grow a row at a time, so most
    losers are dropped before all of G has been formed.
    """
    m, count = len(basis.first_term) - 1, len(points) // n
    group = max(1, 256 // n) if m <= _SMALL_DIM else 1  # short candidates share vector loops
    factors = np.empty((len(basis.steps) + 2, group * n))
    rows, norms = np.empty((m, group * n)), np.empty(group * n)
    gram, lower, upper = np.empty((m, m)), np.empty((m, m)), np.empty((m, m))
    for first in range(start, count, group):
        stop = min(first + group, count)
        fill_basis(basis, points[first * n : stop * n], factors, rows)
        _normalise(rows, (stop - first) * n, m / n, norms)
        for candidate in range(first, stop):
            for j in range(m):
                if m <= _SMALL_DIM:
                    _gram_row(rows, j, (candidate - first) * n, n, gram)
                elif j % _PANEL == 0:
                    _gram_panel(rows, j, gram)
                if not _extend_factors(gram, j, bar, lower, upper):
                    break
            else:
                return candidate
    return count


@kernel(reorder=True)
def _normalise(rows: Floats, n: int, squared_length: float, norms: Floats) -> None:
    for i in range(n):
        norms[i] = 1e-300
    for j in range(len(rows)):
        for i in range(n):
            norms[i] += rows[j, i] * rows[j, i]
    for i in range(n):
        norms[i] = np.sqrt(squared_length / norms[i])
    for j in range(len(rows)):
        for i in range(n):
            rows[j, i] *= norms[i]


@kernel(inline=True)
def _gram_row(rows: Floats, j: int, offset: int, n: int, gram: Floats) -> None:
    for k in range(j + 1):
        total = 0.0
        for i in range(np.uint64(offset), np.uint64(offset + n)):
            total += rows[j, i] * rows[k, i]
        gram[j, k] = total


@kernel()
def _gram_panel(rows: Floats, first: int, gram: Floats) -> None:
    stop = min(first + _PANEL, len(rows))
    panel = np.dot(rows[first:stop], rows[:stop].T)
    for j in range(first, stop):
        for k in range(j + 1):
            gram[j, k] = panel[j - first, k]


@kernel(inline=True)
def _extend_factors(gram: Floats, j: int, bar: float, lower: Floats, upper: Floats) -> bool:
    """Add row j to both Cholesky factors, whose diagonals hold reciprocals."""
    low_pivot, high_pivot = gram[j, j] - (1 - bar), (1 + bar) - gram[j, j]
    for k in range(j):
        low, high = gram[j, k], -gram[j, k]
        for i in range(k):
            low -= lower[j, i] * lower[k, i]
            high -= upper[j, i] * upper[k, i]
        low, high = low * lower[k, k], high * upper[k, k]
        lower[j, k], upper[j, k] = low, high
        low_pivot -= low * low
        high_pivot -= high * high
    lower[j, j], upper[j, j] = 1 / np.sqrt(low_pivot), 1 / np.sqrt(high_pivot)
    return min(low_pivot, high_pivot) > 0
