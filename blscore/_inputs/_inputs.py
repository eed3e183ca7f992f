"""The joint law of the inputs, and the independent variables behind it.

The basis is built in *working* coordinates. They are the inputs themselves, unless one is
transformed or some are correlated.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .. import _arguments
from .._arguments import Floats, GivenInput, at_fault, given_inputs
from .._errors import warn
from ._measures import measure_of

MAX_INPUTS = 1000


class Inputs:
    def __init__(self, given: Any, correlation: ArrayLike | None = None) -> None:
        with at_fault("inputs"):
            named = _named(given)
        self.names: tuple[str, ...] = tuple(each.name for each in named)
        with at_fault("correlation"):
            self.correlation = _correlation(correlation, len(named))
        is_linked = np.zeros(len(named), bool)
        if self.correlation is not None:
            is_linked = np.count_nonzero(self.correlation, axis=1) > 1
            self._factor = np.linalg.cholesky(self.correlation[np.ix_(is_linked, is_linked)])
        self._linked = np.flatnonzero(is_linked)
        with at_fault("inputs"):
            self.measures = tuple(
                measure_of(each.label, each.law, as_normal_score=bool(linked))
                for each, linked in zip(named, is_linked, strict=True)
            )
        self._warps = [(k, each.warp) for k, each in enumerate(self.measures) if each.warp]
        self._lattices = [(k, each.allowed) for k, each in enumerate(self.measures) if each.allowed]
        self._low, self._high = np.array([(each.low, each.high) for each in self.measures]).T
        bounds = np.nan_to_num([self._low, self._high], posinf=0, neginf=0)
        self._slack = 1e-14 * np.abs(bounds).max(axis=0)  # loc + scale is itself rounded

    def __len__(self) -> int:
        return len(self.names)

    def variables(self) -> tuple[str, ...]:
        described = list(self.names)
        for k, warp in self._warps:
            described[k] = warp.describe(self.names[k]) + (", decorrelated" * (k in self._linked))
        return tuple(described)

    def announce_heavy_tails(self) -> None:
        for k, warp in self._warps:
            if k not in self._linked:
                warn(
                    f"the tails of {self.names[k]} are too heavy for polynomials in it, so the "
                    f"space uses polynomials in {warp.describe(self.names[k])}"
                )

    def to_working(self, points: Floats) -> Floats:
        """A new array, in C order, which is the one array type that kernels are compiled for."""
        working = np.array(points, order="C")
        for k, warp in self._warps:
            working[:, k] = warp.forward(working[:, k])
        if len(self._linked):
            scores = working[:, self._linked].T
            working[:, self._linked] = linalg.solve_triangular(self._factor, scores, lower=True).T
        return working

    def from_working(self, working: Floats) -> Floats:
        """In place."""
        if len(self._linked):
            # Not a matrix product, whose rounding would depend on the size of the batch.
            mixed = sum(
                np.outer(working[:, k], f)
                for k, f in zip(self._linked, self._factor.T, strict=True)
            )
            working[:, self._linked] = mixed
        for k, warp in self._warps:
            working[:, k] = np.clip(warp.backward(working[:, k]), self._low[k], self._high[k])
        return working

    def place(self, standard: Sequence[Floats]) -> Floats:
        """Points from one column of standard values for each input."""
        columns = [each.place(t) for each, t in zip(self.measures, standard, strict=True)]
        return self.from_working(np.column_stack(columns))

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.place([each.family.draw(n, rng) for each in self.measures])

    def pull_back(self, points: Floats, gradient: Floats) -> Floats:
        """An (n, d, k) gradient in working coordinates, as one in the inputs. In place."""
        if len(self._linked):
            inverse = np.linalg.inv(self._factor)
            gradient[:, self._linked] = np.einsum("ji,njk->nik", inverse, gradient[:, self._linked])
        for k, warp in self._warps:
            gradient[:, k] *= warp.slope(points[:, k])[:, None]
        return gradient

    def first_outside(self, points: Floats) -> str | None:
        """Words on the first value that its input cannot take, if there is one."""
        low, high = self._low - self._slack, self._high + self._slack
        for start in range(0, len(points), 2**16):
            block = points[start : start + 2**16]
            is_outside = (block < low) | (block > high)
            for k, log_mass in self._lattices:
                is_outside[:, k] |= np.isneginf(log_mass(block[:, k]))
            if is_outside.any():
                row, k = np.argwhere(is_outside)[0]
                is_between = low[k] <= block[row, k] <= high[k]
                rule = f"outside [{self._low[k]:.15g}, {self._high[k]:.15g}]"
                rule = "which is not one of its values" if is_between else rule
                return f"row {start + row} has {self.names[k]} = {block[row, k]:.15g}, {rule}"
        return None

    def require_inside(self, name: str, points: Floats) -> None:
        outside = self.first_outside(points)
        if outside:
            raise ValueError(f"{name} must lie within the declared inputs, but {outside}")


def _named(inputs: Any) -> list[GivenInput]:
    named = given_inputs(inputs)
    if not 1 <= len(named) <= MAX_INPUTS:
        raise ValueError(f"inputs must hold 1 to {MAX_INPUTS:,} distributions, got {len(named)}")
    names = [each.name for each in named]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"inputs must have strings as names, got {names!r}")
    return named


def _correlation(value: ArrayLike | None, d: int) -> Floats | None:
    if value is None:
        return None
    matrix = _arguments.finite_array("correlation", value)
    if matrix.shape != (d, d):
        raise ValueError(f"correlation must have shape ({d}, {d}), got {matrix.shape}")
    if max(np.abs(matrix - matrix.T).max(), np.abs(matrix.diagonal() - 1).max()) > 1e-12:
        raise ValueError("correlation must be symmetric, with ones on its diagonal")
    least = np.linalg.eigvalsh(matrix)[0]
    if least < 1e-8:
        raise ValueError(f"correlation must be positive definite, but has eigenvalue {least:.3g}")
    return _arguments.read_only((matrix + matrix.T) / 2) if np.count_nonzero(matrix) > d else None
