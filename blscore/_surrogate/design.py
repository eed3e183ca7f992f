"""Designs, which are weighted points with their certificate Z, and weights for a user's points.

The optimal weight w is the density of the inputs' distribution μ over that of the optimal measure.
If a share α of the points came from μ and the rest from the optimal measure, Σ log(α w + 1 - α) is
the log likelihood ratio against α = 0, and w / (α w + 1 - α) is the weight that removes the bias.
Latin and Sobol' points only make that sum less variable.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Ints
from .._design_options import DELTA
from .._errors import Diagnostic, UnrecordedWarning, counted, warn_of, warning_on_error
from .._inputs.joint import JointDistribution
from .._spaces.basis import Basis
from .._spaces.space import Space, basis_of
from .display import html_table
from .least_squares import fit_least_squares
from .stability import z_of_rows
from .surrogate import Surrogate

LOG_WEIGHT_COLUMN = "bls_log_weight"  # where a table of points carries a design's own weights
_SHOWN = 8  # points, and inputs, in a notebook
_SHARES = np.linspace(0, 1, 101)  # the values of α that are tried
# Independent optimal draws pass this log ratio with probability below 1e-5, by Markov's inequality.
_LEAST_LOG_RATIO = 12.0
_LOG_RATIO_FOR_MIXTURE = 4.0  # that a mixture needs over the inputs' distribution alone
_FEWEST_FOR_SKEW = 200  # points
_LEAST_SKEW = 0.02  # a gap between two CDFs, beyond chance, that is worth a warning
_MOST_MARGIN = 0.1  # of δ, by which a design aims lower for the uncertainty of its Z
_MOST_MARGIN_ON_A_BOX = 0.01  # which changes the size of a design by about 1%
_Z_ROUNDING = 1e-9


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
        Z = ‖G - I‖₂, where G is the Gram matrix of the basis at these points with these weights.
    delta
        The bound on Z that was asked for.
    n_drawn
        The size of the sample before any point was removed.
    rounds
        How many rounds of candidates were drawn.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> design = bls.build_design(space, "c-bls", rng=0)
    >>> design.points.shape, design.stable
    ((18, 1), True)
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
        if uncertain_z_diagnostics(self):
            verdict = "stable on the space's nodes, but perhaps not beyond them"
        size = f"{counted(len(self.points), 'point')} for m = {self.space.dim}"
        return f"<Design: {size}, Z = {self.z:.3g}, {verdict}>"

    def _repr_html_(self) -> str:
        shown = np.column_stack([self.points[:_SHOWN, :_SHOWN], self.weights[:_SHOWN]])
        header = [*self.space.input_names[:_SHOWN], "weight"]
        note = f"Stable means Z ≤ {self.delta:g}."
        if shown[:, :-1].shape != self.points.shape:
            note += f" These are the first {len(shown)} points"
            note += f" and {_SHOWN} inputs." if self.space.n_inputs > _SHOWN else "."
        return html_table(repr(self)[1:-1], header, shown.tolist(), note)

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
        """Make a design of these points, however they were chosen.

        Parameters
        ----------
        space, points, weights
            As for `fit`; `weights` is ``"optimal"`` by default.
        delta
            The bound on Z; 0.9 by default.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
        >>> bls.Design.from_points(space, [-0.8, 0.0, 0.8]).stable
        True
        """
        design, diagnostics = design_from_points(space, points, weights, delta)
        warn_of(diagnostics)
        return design

    def fit(self, values: ArrayLike) -> Surrogate:
        """Fit values taken at `points`. Warns if the design is not stable.

        Parameters
        ----------
        values
            (n,) or (n, k). A NaN or a masked value marks a failed run. Each output is then
            fitted to the rows that it has, with a warning, and Z is computed anew.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
        >>> design = bls.build_design(space, rng=0)
        >>> round(float(design.fit(design.points[:, 0] ** 2).mean), 4)
        0.3333
        """
        surrogate, diagnostics = fit_design(self, values)
        warn_of(diagnostics)
        return surrogate


def fit(
    space: Space, points: ArrayLike, values: ArrayLike, *, weights: str | ArrayLike = "optimal"
) -> Surrogate:
    """The function of `space` nearest to `values` at `points`, by weighted least squares.

    Warns with `BlsWarning` if Z is above 0.9, if the weights do not suit the points, or if values
    are missing.

    Parameters
    ----------
    space
        The space to fit in.
    points
        (n, d) points, at least as many as the space has functions.
    values
        (n,), or (n, k) for k outputs.
    weights
        A name, or an (n,) array. ``"optimal"``, the default, suits points from the optimal
        measure, such as a design's. ``"uniform"`` suits points from the inputs' own distribution.
        ``"auto"`` judges from the points which of the two, or which mixture, they came from.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> x = space.sample_inputs(100, rng=0)
    >>> bls.fit(space, x, x[:, 0] ** 2, weights="uniform")([0.5]).round(6)
    array([0.25])
    """
    warn_of(_arguments.row_order_diagnostics(points, values))
    return Design.from_points(space, points, weights=weights).fit(values)


def fit_design(design: Design, values: ArrayLike) -> tuple[Surrogate, list[Diagnostic]]:
    """Do what `Design.fit` does, but return the diagnostics."""
    checked = _arguments.values(values, len(design.points), gaps=True)
    surrogate, diagnostics = fit_least_squares(
        design.space, design.points, design.weights, checked, design.z, design.delta
    )
    names = _arguments.output_names(values)
    if names:
        surrogate = dataclasses.replace(surrogate, output_names=names)
    return surrogate, diagnostics


def design_from_points(
    space: Space,
    points: ArrayLike,
    weights: str | ArrayLike,
    delta: float,
    *,
    least: int | None = None,
) -> tuple[Design, list[Diagnostic]]:
    """Do what `Design.from_points` does, but return the diagnostics.

    There must be at least `least` points: by default, as many as the space has functions.
    """
    basis = basis_of(space)
    least = space.dim if least is None else least
    diagnostics = _arguments.column_diagnostics(basis.inputs.names, points, "points")
    if isinstance(weights, str):
        diagnostics += _unused_weights_diagnostics(basis.inputs, points, weights)
    with warning_on_error(diagnostics):
        points = basis.inputs.as_points(points, "points")
        basis.inputs.require_inside("points", points)
        if far := basis.describe_first_far_out(points):
            diagnostics.append(Diagnostic("far_points", f"check the units of the points: {far}"))
        delta = _arguments.fraction("delta", delta)
        if len(points) < least:
            raise ValueError(
                f"points must have at least as many rows as the space has functions, "
                f"{space.dim}, got {len(points)}; add points or lower the degree"
            )
        if isinstance(weights, str):
            design, of_weights = _design_with_named_weights(space, points, weights, delta)
            diagnostics += of_weights
        else:
            design = weighted_design(space, points, _checked_weights(weights, len(points)), delta)
    return design, diagnostics + uncertain_z_diagnostics(design)


def aimed_delta(basis: Basis, delta: float, *, may_change: bool) -> float:
    """Return the Z to aim for, so that a design is stable even if its basis's nodes mislead.

    On a box, released designs must stay as they were, unless their method `may_change` a little.
    """
    if basis.inputs.domain is not None:
        return delta - min(basis.orthonormality_error, delta * _MOST_MARGIN)
    is_slight = basis.orthonormality_error <= delta * _MOST_MARGIN_ON_A_BOX
    return delta - basis.orthonormality_error if may_change and is_slight else delta


def uncertain_z_diagnostics(design: Design) -> list[Diagnostic]:
    """Report a design that is stable, but by less than the uncertainty of its Z."""
    error = basis_of(design.space).orthonormality_error
    if not design.delta - error + _Z_ROUNDING < design.z <= design.delta:
        return []
    message = (
        f"Z = {design.z:.4g} is below delta = {design.delta:g} on the space's nodes, but is "
        f"uncertain by about {error:.2g}, so the design may not be stable for the inputs' own "
        "distribution; raise n_nodes, or use more points"
    )
    return [Diagnostic("uncertain_z", message, UnrecordedWarning)]


def weighted_design(space: Space, points: Floats, weights: Floats | None, delta: float) -> Design:
    """Make a design from checked arguments, with the optimal weights if `weights` is None."""
    basis = basis_of(space)
    if weights is None:
        weights = basis.weights(points)
        rows = basis.rows(points)
    else:
        rows = basis.values(points) * np.sqrt(weights)[:, None]
    return Design(space, points, weights, z_of_rows(rows), delta, n_drawn=len(points), rounds=1)


def _checked_weights(weights: ArrayLike, n: int) -> Floats:
    weights = _arguments.finite_array("weights", weights)
    if weights.shape != (n,):
        raise ValueError(f"weights must have shape ({n},), got {weights.shape}")
    if weights.min() < 0:
        raise ValueError(f"weights must not be negative, got {weights.min()}")
    return weights


def _unused_weights_diagnostics(
    inputs: JointDistribution, points: ArrayLike, name: str
) -> list[Diagnostic]:
    """Report a table that carries a design's own weights, and is given the named ones."""
    columns = _arguments.named_columns(points) or {}
    if LOG_WEIGHT_COLUMN not in columns or LOG_WEIGHT_COLUMN in inputs.names:
        return []
    message = (
        f"points has a design's own weights, but the {name!r} ones are used instead; pass "
        f"weights=numpy.exp(points[{LOG_WEIGHT_COLUMN!r}])"
    )
    return [Diagnostic("unused_weights", message)]


def _design_with_named_weights(
    space: Space, points: Floats, name: str, delta: float
) -> tuple[Design, list[Diagnostic]]:
    basis = basis_of(space)
    _arguments.choice("weights", name, ("optimal", "uniform", "auto"))
    if len(points) == space.dim and name != "uniform":  # an interpolation, whatever the weights
        return weighted_design(space, points, None, delta), []
    share = 1.0 if name == "uniform" else 0.0
    if name == "auto":
        share = share_from_inputs(basis.weights(points))
    weights = mixture_weights(basis.weights(points), share) if share else None
    design = weighted_design(space, points, weights, delta)
    diagnostics = []
    if name == "optimal":
        _, distinct = np.unique(_draw_numbers(basis.inputs, points), return_index=True)
        advice = 'use weights="auto"'
        diagnostics = unsuited_weights_diagnostics(design.weights[distinct], "points", advice)
    if design.stable and not diagnostics:  # an unstable design's fit warns anyway
        diagnostics = _skew_diagnostics(basis, points, design.weights)
    return design, diagnostics


def share_from_inputs(optimal_weights: Floats) -> float:
    """Estimate α. The result is 0 unless the points plainly are not optimal draws."""
    weights = optimal_weights[np.isfinite(optimal_weights)]
    # The sum is concave in α, so its slope at 0 bounds it. That spares most designs the search.
    if weights.sum() - len(weights) < _LEAST_LOG_RATIO:
        return 0.0
    with np.errstate(divide="ignore"):
        log_ratios = np.array([np.log(share * weights + 1 - share).sum() for share in _SHARES])
    if log_ratios.max() < _LEAST_LOG_RATIO:
        return 0.0
    if log_ratios.max() - log_ratios[-1] < _LOG_RATIO_FOR_MIXTURE:
        return 1.0
    return float(_SHARES[log_ratios.argmax()])


def mixture_weights(optimal_weights: Floats, share: float) -> Floats:
    """Return the unbiased weights for points of which a `share` α came from μ."""
    if share == 1:
        return np.ones(len(optimal_weights))
    with np.errstate(divide="ignore"):
        return 1 / (share + (1 - share) / optimal_weights)


def unsuited_weights_diagnostics(
    optimal_weights: Floats, what: str, advice: str
) -> list[Diagnostic]:
    """Report points that look drawn from μ. The message calls them "the `what`"."""
    share = share_from_inputs(optimal_weights)
    if not share:
        return []
    subject = f"the {what}" if share == 1 else f"about {share:.0%} of the {what}"
    message = (
        f"{subject} look drawn from the inputs' own distribution, and the optimal weights would "
        f"bias a fit from them, however many there are; {advice}"
    )
    return [Diagnostic("unsuited_weights", message)]


def _skew_diagnostics(basis: Basis, points: Floats, weights: Floats) -> list[Diagnostic]:
    """Report the first input whose weighted CDF over the points is not that of its distribution.

    Points from some third distribution can have a small Z, and still stress the wrong regions.
    """
    inputs = basis.inputs
    if len(points) < max(_FEWEST_FOR_SKEW, 8 * basis.dim) or not np.isfinite(weights).all():
        return []
    masses = weights / weights.sum()
    draw_masses = np.bincount(_draw_numbers(inputs, points), masses)
    # Draws with these masses all but never show a larger gap by chance.
    by_chance = math.sqrt(np.square(draw_masses).sum() * math.log(2 * len(inputs) / 1e-6) / 2)
    for k, labels in enumerate(inputs.labels):
        edges, expected = inputs.landmarks(k)
        bins = np.searchsorted(edges, points[:, k])
        observed = np.bincount(bins, masses, len(edges) + 1).cumsum()[:-1]
        gaps = np.abs(observed - expected)
        if gaps.max(initial=0) > by_chance + _LEAST_SKEW:
            worst = gaps.argmax()
            where = f"below {edges[worst]:.4g}"
            if labels:
                where = " or ".join(labels[: worst + 1])
            message = (
                "even with their weights, the points do not follow the inputs: "
                f"{observed[worst]:.0%} have {inputs.names[k]} {where}, against "
                f"{expected[worst]:.0%} in its distribution. The moments will be biased, unless "
                "the fit is exact. Check the inputs, or give weights equal to the inputs' density "
                "divided by the points' density"
            )
            return [Diagnostic("skewed_points", message)]
    return []


def _draw_numbers(inputs: JointDistribution, points: Floats) -> Ints:
    """Number the independent draws. A repeated point is no new draw, unless draws can repeat."""
    if inputs.is_discrete:
        return np.arange(len(points))
    return np.unique(points, axis=0, return_inverse=True)[1].ravel()
