"""What every approximation space offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._checks import Floats, Ints, Seed
from ._inputs import Inputs
from ._quadrature import tensor_rule
from ._streams import STRETCH, Stream


class Space(ABC):
    """An m-dimensional space of functions, with a basis orthonormal for the inputs' law μ."""

    _inputs: Inputs

    def __repr__(self) -> str:
        inputs = (
            ", ".join(self._inputs.variables()) if self.n_inputs <= 8 else f"{self.n_inputs} inputs"
        )
        return f"<{type(self).__name__}: {self.dim} functions of {inputs}>"

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number m of basis functions."""

    @property
    def n_inputs(self) -> int:
        """The number d of inputs."""
        return len(self._inputs)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The keys of `inputs` if it was a dict; otherwise x1, x2 and so on."""
        return self._inputs.names

    @property
    def support(self) -> Floats:
        """The (d, 2) lowest and highest value of each input, which may be infinite."""
        return np.array([(each.low, each.high) for each in self._inputs.measures])

    def __call__(self, x: ArrayLike) -> Floats:
        """The (n, m) values of the orthonormal basis at the (n, d) points `x`."""
        return self._basis(_checks.points(x, self.n_inputs, "x"))

    def weight(self, x: ArrayLike) -> Floats:
        """The optimal weights m / Σ φ_j(x)², one for each point."""
        points = _checks.points(x, self.n_inputs, "x")
        weights = np.empty(len(points))
        with np.errstate(divide="ignore", over="ignore"):
            for block, values in self._blocks(points):
                weights[block] = self.dim / np.einsum("ij,ij->i", values, values)
        return weights

    def sample_optimal(self, n: int, rng: Seed = None) -> Floats:
        """(n, d) independent draws from the optimal measure, dμ / weight."""
        return self._draw_optimal(_checks.integer("n", n, 0), _checks.generator(rng))

    def sample_inputs(self, n: int, rng: Seed = None) -> Floats:
        """(n, d) independent draws from μ."""
        return self._inputs.draw(_checks.integer("n", n, 0), _checks.generator(rng))

    def quadrature(self, n_nodes: int | None = None) -> tuple[Floats, Floats]:
        """Points and weights of a tensor Gauss rule for μ, with `n_nodes` for each input.

        By default it is well beyond exact for the space, as far as 250,000 points allow.
        """
        return tensor_rule(self._inputs, self._degrees, n_nodes)

    @property
    @abstractmethod
    def _degrees(self) -> list[int]:
        """For each input, the polynomial degree that resolves the space along it."""

    @property
    @abstractmethod
    def _means(self) -> Floats:
        """The mean of each basis function."""

    @abstractmethod
    def _basis(self, points: Floats) -> Floats: ...

    @abstractmethod
    def _draw_optimal(self, n: int, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def _gradient(self, points: Floats, coefficients: Floats) -> Floats:
        """The (n, d, k) derivatives of the functions with these (m, k) coefficients."""

    def _as_products(self, coefficients: Floats) -> tuple[Ints, Floats]:
        """The same functions in a product basis: its indices, and their coefficients."""
        raise ValueError(f"Sobol indices need a space of polynomials, got {self!r}")

    def _blocks(self, points: Floats) -> Iterator[tuple[slice, Floats]]:
        """Basis values in cache-sized pieces."""
        size = max(64, 2**16 // self.dim)
        for start in range(0, len(points), size):
            block = slice(start, start + size)
            yield block, self._basis(points[block])

    def _rows(self, points: Floats) -> Floats:
        """Basis values times the root of the optimal weight: rows of length √m."""
        values = self._basis(points)
        squares = np.einsum("ij,ij->i", values, values)
        if not math.isfinite(squares.sum()):
            row = int(np.argmax(np.nan_to_num(squares, nan=np.inf)))
            raise ValueError(
                f"points has a row too far from the inputs' range for the basis to be "
                f"computed: row {row}, {points[row]}"
            )
        values *= np.sqrt(self.dim / np.maximum(squares, 1e-300))[:, None]
        return values

    def _candidates(self, stream: Stream, n: int, start: int, stop: int) -> Floats:
        """Candidates start to stop - 1, shape (stop - start, n, d), each from its own stretch."""
        draws = [self._draw_optimal(n, stream.at(i * STRETCH)) for i in range(start, stop)]
        return np.stack(draws)

    def _screen(self, candidates: Floats) -> Callable[[int, float], int]:
        """A function of (start, bar) that skips candidates known to have Z ≥ bar."""
        return lambda start, bar: start


def checked_space(space: Any, name: str = "space") -> Space:
    if not isinstance(space, Space):
        raise TypeError(f"{name} must be a Space, such as PolynomialSpace(...), got {space!r}")
    return space
