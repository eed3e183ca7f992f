"""Weighted points, and the least-squares fit from them."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import linalg

from .. import _arguments
from .._arguments import DELTA, Floats
from .._errors import warn
from .._spaces import Space, basis_of
from ._stability import z_of_rows
from ._surrogate import Surrogate


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Points, their weights, and the certificate Z. Made by `build_design` or `from_points`.

    Attributes
    ----------
    space
        The space that the design is for.
    points, weights
        Arrays of shape (n, d) and (n,).
    z
        ‖G - I‖₂ for these points and weights.
    delta
        The bound on Z that was asked for.
    n_drawn
        The size of the sample before any point was removed.
    rounds
        How many rounds of candidates were drawn.
    """

    space: Space
    points: Floats
    weights: Floats
    z: float
    delta: float
    n_drawn: int
    rounds: int

    def __post_init__(self) -> None:
        for name in ("points", "weights"):
            object.__setattr__(self, name, _arguments.read_only(getattr(self, name)))

    def __repr__(self) -> str:
        verdict = "stable" if self.stable else "not stable"
        size = f"{len(self.points)} points for m = {self.space.dim}"
        return f"<Design: {size}, Z = {self.z:.3g}, {verdict}>"

    @property
    def stable(self) -> bool:
        """Whether Z ≤ delta."""
        return self.z <= self.delta

    @classmethod
    def from_points(
        cls,
        space: Space,
        points: ArrayLike,
        *,
        weights: str | ArrayLike = "optimal",
        delta: float = DELTA,
    ) -> "Design":
        """The design with these points, however they were chosen. `weights` is as for `fit`."""
        basis = basis_of(space)
        points = _arguments.points(points, space.n_inputs)
        basis.inputs.require_inside("points", points)
        n, delta = len(points), _arguments.fraction("delta", delta)
        if n < space.dim:
            raise ValueError(
                f"points must have at least as many rows as the space has functions, "
                f"{space.dim}, got {n}; add points or lower the degree"
            )
        if isinstance(weights, str):
            if _arguments.choice("weights", weights, ("optimal", "uniform")) == "optimal":
                z = z_of_rows(basis.rows(points))
                return cls(space, points, space.weight(points), z, delta, n, 1)
            weights = np.ones(n)
        weights = _arguments.finite_array("weights", weights)
        if weights.shape != (n,):
            raise ValueError(f"weights must have shape ({n},), got {weights.shape}")
        if weights.min() < 0:
            raise ValueError(f"weights must not be negative, got {weights.min()}")
        z = z_of_rows(basis.values(points) * np.sqrt(weights)[:, None])
        return cls(space, points, weights, z, delta, n, 1)

    def fit(self, values: ArrayLike) -> Surrogate:
        """Fit (n,) or (n, k) values taken at `points`. Warns if the design is not stable.

        Rows with a NaN, from failed runs, are dropped with a warning, and Z is computed anew.
        """
        values, m = _arguments.values(values, len(self.points), gaps=True), self.space.dim
        is_gap = np.isnan(values.reshape(len(values), -1).sum(axis=1))
        if is_gap.any():
            return self._without(is_gap).fit(values[~is_gap])
        rows, roots = self._weighted_basis()
        # Pivoted QR: the normal equations would square the condition of an unstable fit.
        solution, _, rank, _ = linalg.lstsq(rows, (values.T * roots).T, lapack_driver="gelsy")
        if not self.stable:
            lost = f", and they determine only {rank} of {m} coefficients" if rank < m else ""
            warn(
                f"the fit may be unstable: its points have Z = {self.z:.3g}, above {self.delta}"
                f"{lost}; use more points, a lower degree, or a stable design from build_design"
            )
        loo = functools.partial(self._leave_one_out, values.copy(), solution)
        return Surrogate(self.space, solution, self.z, _loo=loo)

    def _weighted_basis(self) -> tuple[Floats, Floats]:
        # Where every basis function is zero the weight is infinite, and the point says nothing.
        roots = np.sqrt(np.where(np.isfinite(self.weights), self.weights, 0))
        return basis_of(self.space).values(self.points) * roots[:, None], roots

    def _without(self, is_gap: NDArray[np.bool_]) -> "Design":
        n, left = len(is_gap), int((~is_gap).sum())
        advice = "build_design(space, keep=...) with the other points gives replacements"
        if left < self.space.dim:
            raise ValueError(
                f"values has NaN in {n - left} of {n} rows, which leaves fewer than the "
                f"{self.space.dim} that a fit needs; {advice}"
            )
        z = z_of_rows(self._weighted_basis()[0][~is_gap])
        warn(f"dropped {n - left} of {n} rows for a missing value; the rest have Z = {z:.3g}")
        return dataclasses.replace(
            self, points=self.points[~is_gap], weights=self.weights[~is_gap], z=z
        )

    def _leave_one_out(self, values: Floats, coefficients: Floats) -> Floats:
        """Each residual over one minus its leverage is the residual of the fit without it."""
        rows, roots = self._weighted_basis()
        # A point's repeats must leave with it, or they would vouch for it.
        group = np.unique(self.points, axis=0, return_inverse=True)[1].ravel()
        leverages = np.square(linalg.qr(rows, mode="economic")[0]).sum(axis=1)
        spare = 1 - np.bincount(group, leverages)[group]
        if spare.min() < 1e-9:
            return np.full(values.shape[1:], np.nan)
        residuals = (values.T * roots - (rows @ coefficients).T) / spare
        return np.asarray(np.sqrt(np.square(residuals).mean(axis=-1)))


def fit(
    space: Space, points: ArrayLike, values: ArrayLike, *, weights: str | ArrayLike = "optimal"
) -> Surrogate:
    """The function of `space` nearest to `values` at `points`, by weighted least squares.

    `values` is (n,), or (n, k) for k outputs. `weights` is ``"optimal"``, for points from the
    optimal measure; ``"uniform"``, for points from the inputs' own distribution; or an (n,)
    array. Warns with `BlsWarning` if Z is above 0.9, or if rows with NaN values are dropped.
    """
    return Design.from_points(space, points, weights=weights).fit(values)
