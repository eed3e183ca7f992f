"""Spaces spanned by products of univariate orthonormal polynomials."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Floats, Ints
from ._index_sets import given_indices, named_indices
from ._inverse_cdf import InverseCdf, inverse_cdf
from ._kernels import Products, fill_basis, first_contender
from ._measures import Measure, measure_of
from ._space import Space
from ._streams import Stream

MAX_INPUTS = 1000


class PolynomialSpace(Space):
    """Polynomials of independent inputs, orthonormal for their joint distribution.

    Parameters
    ----------
    inputs
        A frozen ``scipy.stats`` distribution (``uniform`` or ``norm``), a list of them,
        or a dict of them by name.
    degree
        The p of the index set. It may be None when `index_set` is an array.
    index_set
        ``"total_degree"`` (Σ i_k ≤ p), ``"hyperbolic_cross"`` (Π (i_k + 1) ≤ p + 1),
        ``"tensor"`` (every i_k ≤ p), or an (m, d) integer array of degrees.

    Examples
    --------
    >>> from scipy import stats
    >>> PolynomialSpace([stats.uniform(-1, 2), stats.norm()], 9, index_set="hyperbolic_cross")
    <PolynomialSpace: 27 functions of x1, x2>
    """

    def __init__(
        self, inputs: Any, degree: int | None, *, index_set: str | ArrayLike = "total_degree"
    ) -> None:
        measures = _named_measures(inputs)
        self._names, self._measures = tuple(measures), tuple(measures.values())
        limits = [measure.family.max_degree for measure in self._measures]
        if isinstance(index_set, str):
            degree = _checks.integer("degree", degree, 0, min(limits))
            indices = named_indices(index_set, len(measures), degree)
        else:
            degree = None if degree is None else _checks.integer("degree", degree, 0)
            indices = given_indices(index_set, len(measures), degree)
            for name, top, limit in zip(self._names, indices.max(axis=0), limits, strict=True):
                _checks.integer(f"index_set's degree for {name}", top, 0, limit)
        self._indices = _checks.read_only(indices)

    def __repr__(self) -> str:
        inputs = ", ".join(self._names) if self.n_inputs <= 8 else f"{self.n_inputs} inputs"
        return f"<PolynomialSpace: {self.dim} functions of {inputs}>"

    def __getstate__(self) -> dict[str, Any]:
        # The sampling tables are large, and quicker to rebuild than to send.
        return {key: vars(self)[key] for key in ("_names", "_measures", "_indices")}

    @property
    def dim(self) -> int:
        return len(self._indices)

    @property
    def n_inputs(self) -> int:
        return len(self._measures)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The keys of `inputs` if it was a dict; otherwise x1, x2 and so on."""
        return self._names

    @property
    def indices(self) -> Ints:
        """The (m, d) degrees of the basis functions, in the order of their coefficients."""
        return self._indices

    def _resolution(self) -> list[tuple[Measure, int]]:
        return list(zip(self._measures, self._indices.max(axis=0).tolist(), strict=True))

    def _basis(self, points: Floats) -> Floats:
        factors = np.empty((len(self._products.steps) + 2, len(points)))
        values = np.empty((self.dim, len(points)))
        # The copy gives the kernel one array type, so it is compiled once.
        fill_basis(self._products, np.array(points, order="C"), factors, values)
        return values.T

    def _draw_inputs(self, n: int, rng: np.random.Generator) -> Floats:
        columns = [measure.place(measure.family.draw(n, rng)) for measure in self._measures]
        return np.column_stack(columns)

    def _draw_optimal(self, n: int, rng: np.random.Generator) -> Floats:
        """Pick a basis function, then draw each input from the square of its factor.

        With one input the table holds the whole mixture, and there is nothing to pick.
        """
        uniforms = rng.random((n, self._uniforms_per_point))
        picked = (uniforms[: n if self.n_inputs > 1 else 0, -1] * self.dim).astype(np.int64)
        points = np.empty((n, self.n_inputs))
        for k, (table, rows) in enumerate(self._samplers):
            table.draw(self._measures[k], rows[picked], uniforms, k, points)
        return points

    def _candidates(self, stream: Stream, n: int, start: int, stop: int) -> Floats:
        rng = stream.at(start * n * self._uniforms_per_point)
        return self._draw_optimal((stop - start) * n, rng).reshape(stop - start, n, -1)

    def _screen(self, candidates: Floats) -> Callable[[int, float], int]:
        points = candidates.reshape(-1, self.n_inputs)
        return functools.partial(first_contender, self._products, points, candidates.shape[1])

    @property
    def _uniforms_per_point(self) -> int:
        return self.n_inputs + (self.n_inputs > 1)

    @functools.cached_property
    def _samplers(self) -> list[tuple[InverseCdf, Ints]]:
        """For each input, its table and the row of it that each basis function uses."""
        samplers = []
        for measure, column in zip(self._measures, self._indices.T, strict=True):
            degrees, rows = np.unique(column, return_inverse=True)
            table = inverse_cdf(measure.family, tuple(degrees.tolist()), pooled=self.n_inputs == 1)
            samplers.append((table, rows))
        return samplers

    @functools.cached_property
    def _products(self) -> Products:
        tops = self._indices.max(axis=0)
        steps = []
        for measure, top in zip(self._measures, tops, strict=True):
            a, b = measure.family.recurrence(top)
            steps.append(np.column_stack([a[:-1], 1 / b[1:], b[:-1] / b[1:]]))
        first_factor = np.concatenate([[0], np.cumsum(tops)])
        function, column = np.nonzero(self._indices)
        return Products(
            centre=np.array([measure.centre for measure in self._measures]),
            scale=np.array([measure.scale for measure in self._measures]),
            first_factor=first_factor,
            steps=np.concatenate(steps),
            first_term=np.searchsorted(function, np.arange(self.dim + 1)),
            terms=first_factor[column] + self._indices[function, column] - 1,
        )


def _named_measures(inputs: Any) -> dict[str, Measure]:
    if not isinstance(inputs, Mapping | Sequence) or isinstance(inputs, str):
        return {"x1": measure_of("inputs", inputs)}
    if not 1 <= len(inputs) <= MAX_INPUTS:
        raise ValueError(f"inputs must hold 1 to {MAX_INPUTS:,} distributions, got {len(inputs)}")
    if isinstance(inputs, Sequence):
        return {f"x{k + 1}": measure_of(f"inputs[{k}]", each) for k, each in enumerate(inputs)}
    if not all(isinstance(name, str) for name in inputs):
        raise TypeError(f"inputs must have strings as names, got {list(inputs)!r}")
    return {name: measure_of(f"inputs[{name!r}]", each) for name, each in inputs.items()}
