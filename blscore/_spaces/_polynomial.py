"""Spaces spanned by products of univariate orthonormal polynomials."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Floats, Ints
from ._index_sets import given_indices, named_indices
from ._inputs import Inputs
from ._inverse_cdf import InverseCdf, inverse_cdf
from ._kernels import Products, fill_basis, first_contender
from ._space import Space
from ._streams import Stream

MAX_DEGREE = 1000


class PolynomialSpace(Space):
    """Polynomials of the inputs, orthonormal for their joint distribution.

    Parameters
    ----------
    inputs
        One input, a list of them, or a dict of them by name. An input is a frozen
        ``scipy.stats`` distribution, a column of observed data, or a constant. If its tails are
        too heavy for polynomials, the space warns, and uses polynomials in a transformed variable.
    degree
        The p of the index set. It may be None when `index_set` is an array.
    index_set
        ``"total_degree"`` (Σ i_k ≤ p), ``"hyperbolic_cross"`` (Π (i_k + 1) ≤ p + 1),
        ``"tensor"`` (every i_k ≤ p), or an (m, d) integer array of degrees. An input with k
        values takes degrees up to k - 1 only.
    correlation
        The (d, d) correlation matrix of a Gaussian copula, if the inputs are not independent.

    Examples
    --------
    >>> from scipy import stats
    >>> PolynomialSpace([stats.uniform(-1, 2), stats.norm()], 9, index_set="hyperbolic_cross")
    <PolynomialSpace: 27 functions of x1, x2>
    """

    def __init__(
        self,
        inputs: Any,
        degree: int | None,
        *,
        index_set: str | ArrayLike = "total_degree",
        correlation: ArrayLike | None = None,
    ) -> None:
        self._inputs = Inputs(inputs, correlation)
        if isinstance(index_set, str):
            degree = _checks.integer("degree", degree, 0, MAX_DEGREE)
            caps = [int(min(degree, each.family.n_values - 1)) for each in self._inputs.measures]
            indices = named_indices(index_set, caps, degree)
        else:
            degree = None if degree is None else _checks.integer("degree", degree, 0)
            indices = given_indices(index_set, self.n_inputs, degree)
        self._indices = _checks.read_only(indices)
        for name, measure, top in zip(
            self.input_names, self._inputs.measures, self._degrees, strict=True
        ):
            usable = measure.usable_degree(top)
            if usable < top:
                raise ValueError(
                    f"degree must be at most {usable} for {name}, got {top}: its polynomials of "
                    "higher degree do not exist, or are not orthonormal in double precision"
                )
        self._inputs.announce_heavy_tails()

    def __getstate__(self) -> dict[str, Any]:
        # The sampling tables are large, and quicker to rebuild than to send.
        return {key: vars(self)[key] for key in ("_inputs", "_indices")}

    @property
    def dim(self) -> int:
        return len(self._indices)

    @property
    def variables(self) -> tuple[str, ...]:
        """What the polynomials are in: each input's name, or words on its transformation."""
        return self._inputs.variables()

    @property
    def indices(self) -> Ints:
        """The (m, d) degrees of the basis functions, in the order of their coefficients."""
        return self._indices

    @property
    def _degrees(self) -> list[int]:
        return self._indices.max(axis=0).tolist()

    @property
    def _means(self) -> Floats:
        return (self._indices.sum(axis=1) == 0).astype(float)

    def _with_indices(self, indices: Ints) -> "PolynomialSpace":
        """The same inputs with other indices, which the caller has checked."""
        space = copy.copy(self)
        space._indices = _checks.read_only(indices)
        return space

    def _basis(self, points: Floats) -> Floats:
        return self._evaluate(points)[0].T

    def _evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """The (m, n) basis, and the table of factors that it was multiplied from."""
        factors = np.empty((len(self._products.steps) + 2, len(points)))
        values = np.empty((self.dim, len(points)))
        fill_basis(self._products, self._inputs.to_working(points), factors, values)
        return values, factors

    def _gradient(self, points: Floats, coefficients: Floats) -> Floats:
        basis, factors = self._products, self._evaluate(points)[1]
        gradient = np.zeros((len(points), self.n_inputs, coefficients.shape[1]))
        t = (self._inputs.to_working(points) - basis.centre) / basis.scale
        for k in np.flatnonzero(self._degrees):
            first, stop = basis.first_factor[k : k + 2]
            slopes, lower = [0 * t[:, k]] * 2, [factors[-2], *factors[first : stop - 1]]
            for (shift, gain, damp), last in zip(basis.steps[first:stop], lower, strict=True):
                slopes.append(gain * (last + (t[:, k] - shift) * slopes[-1]) - damp * slopes[-2])
            # Only the functions that involve input k, and for each only its other factors.
            functions = np.flatnonzero(self._indices[:, k])
            terms = np.array(slopes[1:])[self._indices[functions, k]]
            for slot in range(np.diff(basis.first_term).max()):
                at = basis.first_term[functions] + slot
                other = basis.terms[np.minimum(at, len(basis.terms) - 1)]
                is_other = (at < basis.first_term[functions + 1]) & (
                    (other < first) | (other >= stop)
                )
                terms[is_other] *= factors[other[is_other]]
            gradient[:, k] = terms.T @ coefficients[functions] / basis.scale[k]
        return self._inputs.pull_back(points, gradient)

    def _as_products(self, coefficients: Floats) -> tuple[Ints, Floats]:
        return self._indices, coefficients

    def _draw_optimal(self, n: int, rng: np.random.Generator) -> Floats:
        """Pick a basis function, then draw each input from the square of its factor.

        With one input the table holds the whole mixture, and there is nothing to pick.
        """
        uniforms = rng.random((n, self._uniforms_per_point))
        picked = (uniforms[: n if self.n_inputs > 1 else 0, -1] * self.dim).astype(np.int64)
        points = np.empty((n, self.n_inputs))
        for k, (table, rows) in enumerate(self._samplers):
            table.draw(self._inputs.measures[k].placement, rows[picked], uniforms, k, points)
        return self._inputs.from_working(points)

    def _candidates(self, stream: Stream, n: int, start: int, stop: int) -> Floats:
        rng = stream.at(start * n * self._uniforms_per_point)
        return self._draw_optimal((stop - start) * n, rng).reshape(stop - start, n, -1)

    def _screen(self, candidates: Floats) -> Callable[[int, float], int]:
        points = self._inputs.to_working(candidates.reshape(-1, self.n_inputs))
        return functools.partial(first_contender, self._products, points, candidates.shape[1])

    @property
    def _uniforms_per_point(self) -> int:
        return self.n_inputs + (self.n_inputs > 1)

    @functools.cached_property
    def _samplers(self) -> list[tuple[InverseCdf, Ints]]:
        """For each input, its table and the row of it that each basis function uses."""
        samplers = []
        for measure, column in zip(self._inputs.measures, self._indices.T, strict=True):
            degrees, rows = np.unique(column, return_inverse=True)
            table = inverse_cdf(measure.family, tuple(degrees.tolist()), pooled=self.n_inputs == 1)
            samplers.append((table, rows))
        return samplers

    @functools.cached_property
    def _products(self) -> Products:
        tops = self._degrees
        steps = []
        for measure, top in zip(self._inputs.measures, tops, strict=True):
            a, b = measure.family.recurrence(top)
            steps.append(np.column_stack([a[:-1], 1 / b[1:], b[:-1] / b[1:]]))
        first_factor = np.concatenate([[0], np.cumsum(tops)])
        function, column = np.nonzero(self._indices)
        return Products(
            centre=np.array([measure.centre for measure in self._inputs.measures]),
            scale=np.array([measure.scale for measure in self._inputs.measures]),
            first_factor=first_factor,
            steps=np.concatenate(steps),
            first_term=np.searchsorted(function, np.arange(self.dim + 1)),
            terms=first_factor[column] + self._indices[function, column] - 1,
        )
