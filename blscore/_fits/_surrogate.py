"""A fitted function, and what can be read from its coefficients."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats
from .._errors import warn
from .._spaces import Basis, Space, basis_of
from . import _saving

RUNS_FOR_LOO = 1.5  # for each function, below which leaving one out ruins the fit


class LeaveOneOut(NamedTuple):
    error: Floats
    is_weak: bool  # whether there were too few runs for it to mean much


@dataclass(frozen=True, eq=False)
class SobolIndices:
    """Shares of the variance, of shape (d,) or (d, k), in the order of `names`.

    `first_order` is what an input explains alone; `total_order` includes its interactions.
    An output without variance has all indices 0.
    """

    names: tuple[str, ...]
    first_order: Floats
    total_order: Floats


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A fitted function. Call it on (n, d) points to get (n,) or (n, k) values.

    Attributes
    ----------
    space
        The space that it belongs to.
    coefficients
        Its (m,) or (m, k) coordinates in the orthonormal basis.
    z
        ‖G - I‖₂ for the points and weights of the fit.
    output_names
        The result columns of ``bls fit``, or of values that had names; empty otherwise.
    """

    space: Space
    coefficients: Floats = field(repr=False)
    z: float
    output_names: tuple[str, ...] = field(default=(), repr=False)
    _loo: Callable[[], LeaveOneOut] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", _arguments.read_only(self.coefficients))

    def __call__(self, x: ArrayLike) -> Floats:
        return self._basis.combine(self._points(x), self.coefficients)

    @property
    def mean(self) -> Any:
        """Over the inputs' distribution: a number, or one for each output."""
        return self._basis.means @ self.coefficients

    @property
    def variance(self) -> Any:
        """Over the inputs' distribution: a number, or one for each output."""
        means, mean = self._basis.means, self.mean
        # Not E[u²] - mean², which loses a small variance beside a large mean.
        centred = self.coefficients - np.multiply.outer(means, mean)
        missing = 1 - means @ means  # the part of the constants that lies outside the space
        return np.square(centred).sum(axis=0) + (missing if missing > 1e-12 else 0) * mean**2

    @property
    def loo_error(self) -> Any:
        """The leave-one-out estimate of the absolute RMS error: a number, or one for each output.

        With fewer than 1.5 m points it can be far too high, and warns. If some point cannot be
        left out, as when n = m, it is NaN and warns.
        """
        error, is_weak = self._loo_or_nan()
        m = self.space.dim
        if np.isnan(error).any():
            warn(
                "there is no leave-one-out error, since the fit has no point to spare; "
                f"use more than m = {m} points, such as n_min={2 * m}"
            )
        elif is_weak:
            warn(
                f"the leave-one-out error means little with so few more points than m = {m}, and "
                f"can be many times too high; for a useful one, add points with n_min={2 * m}"
            )
        return error[()]

    def gradient(self, x: ArrayLike) -> Floats:
        """The derivatives with respect to each input: shape (n, d), or (n, d, k)."""
        points, space = self._points(x), self.space
        columns = self.coefficients.reshape(space.dim, -1)
        gradient = np.empty((len(points), space.n_inputs, columns.shape[1]))
        size = max(16, 2**19 // space.dim)
        for start in range(0, len(points), size):
            block = slice(start, start + size)
            gradient[block] = self._basis.gradient(points[block], columns)
        return gradient if self.coefficients.ndim == 2 else gradient[:, :, 0]

    def sobol_indices(self) -> SobolIndices:
        """How the variance divides among the inputs. It needs polynomials of independent inputs."""
        if self._basis.inputs.correlation is not None:
            raise ValueError(
                "Sobol indices need independent inputs: with a correlation, the variance does "
                "not divide among them in one way"
            )
        products = self._basis.as_products(self.coefficients)
        if products is None:
            raise ValueError(f"Sobol indices need a space of polynomials, got {self.space!r}")
        indices, coefficients = products
        involves, squares = (indices > 0).T, np.square(coefficients)
        order = involves.sum(axis=0)
        variance = (order > 0) @ squares
        # A variance at the level of rounding is none, and its shares would be noise.
        variance = np.where(variance > 1e-28 * squares.sum(axis=0), variance, np.inf)
        first, total = (involves & (order == 1)) @ squares, involves @ squares
        shares = (_arguments.read_only(part / variance) for part in (first, total))
        return SobolIndices(self.space.input_names, *shares)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a NumPy ``.npz`` file, without pickle, for `load`."""
        error, is_weak = self._loo_or_nan()
        arrays = {"coefficients": self.coefficients, "loo_error": error}
        header = {"z": self.z, "output_names": self.output_names, "loo_is_weak": is_weak}
        _saving.write(path, self.space, arrays, header)

    @property
    def _basis(self) -> Basis:
        return basis_of(self.space)

    def _loo_or_nan(self) -> LeaveOneOut:
        if self._loo is None:
            return LeaveOneOut(np.full(self.coefficients.shape[1:], np.nan), is_weak=False)
        return self._loo()

    def _points(self, x: ArrayLike) -> Floats:
        points = _arguments.points(x, self.space.input_names, "x")
        outside = self._basis.inputs.first_outside(points) or self._basis.first_far_out(points)
        if outside:
            warn(f"the surrogate is extrapolating: {outside}")
        return points


def load(path: str | os.PathLike[str]) -> Surrogate:
    """The surrogate that `Surrogate.save` or ``bls fit`` wrote. It runs no code from the file."""
    saved = _saving.read(path)
    basis_of(saved.space).inputs.announce_heavy_tails(only_missing_moments=True)
    loo = functools.partial(LeaveOneOut, _arguments.read_only(saved.loo_error), saved.loo_is_weak)
    return Surrogate(saved.space, saved.coefficients, saved.z, saved.output_names, loo)
