"""The standard deviation of a surrogate's predictions: how far a new run may lie from each.

The variance is a sum of *terms*. A term has a *profile* over the inputs, which follows from where
the runs are; a *trend*, which follows from their residuals; and a scale for each output.

- For a least-squares fit, the profile is that of the prediction interval of regression.
- For a learned surrogate, it is the posterior variance of its Gaussian regressors. That depends
  only on their priors and on the runs' points, so a saved file needs no matrix for it.

The constants of the trend and of the learned terms were set on the tuning cases of
benchmarks/deviations.py. "LOO" stands for leave-one-out, and "deviation" for standard deviation.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from .. import _arguments
from .._arguments import Floats, Ints, evenly_spaced
from .._blas import matmul
from .._inputs.joint import JointDistribution
from .._spaces.basis import Basis, IndexedBasis
from .._spaces.products import ProductBasis
from .display import NORMAL_95
from .kernels import Kernel, Matern, UnitCubeMap
from .posterior import Posterior, inverse_root
from .predictor import Predictor
from .predictor_arrays import (
    Arrays,
    basis_from_arrays,
    kernel_from_arrays,
    kernel_to_arrays,
    numbered_names,
    read_array,
)

ENOUGH_SPARE = 4  # points beyond m, for residuals to tell noise from what the space lacks
_BLOCK = 1000  # points at a time
_ROUNDING = 1e-15  # of a prediction

# The trend. Its slopes have a Student prior, which lets a plain trend through.
_SLOPE_PRECISION = 100.0
_SLOPE_FREEDOM = 1.0
_MOST_SLOPE = 1.5
_SQUARE_LIMITS = (0.01, 25.0)  # on what one squared residual counts for, over the mean
_MOST_TREND_RUNS = 5000

# Least-squares fits.
_NOISE_SHARES = special.expit(np.arange(-6.0, 9))  # the prior's values, all equally likely
_MOST_SEPARATE = 8  # outputs that each get a trend, and `OutputGroups` that each get a term
_UNDETERMINED = 1e-8  # of the largest singular value
_FIT_ROUNDING = 1e-13  # of the largest value
_EXACT = 1e-9  # of the largest value: a fit with smaller residuals needs no runs to spare

# Learned surrogates.
_MOST_CONDITIONED = 1000  # points that a variance is conditioned on
_COVARIANCE_ROUNDING = 1e-12  # of a kernel's variance
_MOST_COMPARED = 50  # points at which labels are compared
_FEW_RUNS = 18.0  # a prior that was fitted to few runs is too sure of itself
# The power of the LOO residuals in the scale. They are up to date, but make that prior look good.
_LOO_POWER = 0.25
_TYPICAL_RUNS = 0.95  # a point is among the runs if its variance is below this quantile of theirs

# Pairs of NumPy indices: some rows, and the outputs that have values in just those rows.
OutputGroups = list[tuple[Any, Any]]


class PredictiveStd(NamedTuple):
    """The standard deviations of predictions: the root of `floor`² plus the terms' variances."""

    inputs: JointDistribution
    terms: tuple["VarianceTerm", ...]
    floor: Floats  # for each output; infinite where nothing is known
    held_back: Floats | None = None  # (n, k): the deviations of the runs in `Accuracy.held_back`
    spare: float = math.inf  # the fewest runs beyond those that an inexact fit needs

    def at(self, points: Floats, predicted: Floats) -> Floats:
        """Return the (n, k) deviations at points with these (n, k) predictions."""
        deviations = np.hypot(self.floor, _ROUNDING * predicted)
        for start in range(0, len(points), _BLOCK):
            block = slice(start, start + _BLOCK)
            for profile, trend, scales in self.terms:
                variances = profile.at(points[block], predicted[block])[:, None]
                variances = variances * trend.at(self.inputs, points[block])
                deviations[block] = np.hypot(deviations[block], np.sqrt(variances) * scales)
        return deviations

    def error_and_noise(self, points: Floats, predicted: Floats) -> tuple[Floats, Floats]:
        """Split `at` into the deviation of the surrogate's error, and that of a run's noise."""
        errors = np.hypot(self.floor, _ROUNDING * predicted)
        noises = np.zeros_like(errors)
        for profile, trend, scales in self.terms:
            factors = np.sqrt(trend.at(self.inputs, points)) * scales
            of_error, of_noise = profile.error_and_noise(points, predicted)
            errors = np.hypot(errors, np.sqrt(of_error)[:, None] * factors)
            noises = np.hypot(noises, np.sqrt(of_noise)[:, None] * factors)
        return errors, noises

    def error_correlations(self, points: Floats, predicted: Floats, outputs: Ints) -> Floats:
        """Return the (n, n) correlations of the prediction errors, each in its point's output."""
        all_scales = np.array([term.scales[outputs] for term in self.terms]).reshape(
            -1, len(points)
        )
        relative = all_scales / (all_scales.max(axis=0, initial=0) + 1e-300)
        covariance = 1e-300 * np.eye(len(points))
        for term, scales in zip(self.terms, relative, strict=True):
            if scales.any():
                covariance += term.profile.covariance(points, predicted) * np.outer(scales, scales)
        stds = np.sqrt(covariance.diagonal())
        return covariance / stds / stds[:, None]


class VarianceTerm(NamedTuple):
    """The variance profile(x) · trend(x) · scales²."""

    profile: "EnsembleVariance | RegressionVariance"
    trend: "VarianceTrend"
    scales: Floats  # for each output


def _student_factor(degrees_of_freedom: int) -> float:
    """Return the factor on an estimated deviation that makes ±1.96 of them Student's interval."""
    return float(special.stdtrit(degrees_of_freedom, special.ndtr(NORMAL_95)) / NORMAL_95)


# The trend


class VarianceTrend(NamedTuple):
    """A factor on a variance, for residuals whose size changes along the inputs.

    This is the multiplicative model of Harvey (1976), with a line and a parabola for each input.
    The factor is 1 on average over the runs, and constant beyond their range.
    """

    ranges: Floats  # the runs' least and largest one-hot working coordinates
    slopes: Floats  # a column for each output, or one for all

    @classmethod
    def flat(cls, inputs: JointDistribution) -> "VarianceTrend":
        dim = UnitCubeMap.of(inputs).dim
        return cls(np.zeros((2, dim)), np.zeros((1 + 2 * dim, 1)))

    @classmethod
    def fit(cls, inputs: JointDistribution, points: Floats, squares: Floats) -> "VarianceTrend":
        """Fit the trend to (n, k) squared residuals, each over its expected value."""
        step = len(points) // _MOST_TREND_RUNS + 1
        coordinates = _trend_coordinates(inputs, points[::step])
        ranges = np.array([coordinates.min(axis=0), coordinates.max(axis=0)])
        features = _trend_features(ranges, coordinates)
        slopes = [_fit_slopes(features, column[::step]) for column in squares.T]
        return cls(ranges, np.column_stack(slopes))

    def at(self, inputs: JointDistribution, points: Floats) -> Floats:
        features = _trend_features(self.ranges, _trend_coordinates(inputs, points))
        return np.exp(features @ self.slopes)


def _trend_coordinates(inputs: JointDistribution, points: Floats) -> Floats:
    return inputs.one_hot(points, inputs.to_working(points))


def _trend_features(ranges: Floats, coordinates: Floats) -> Floats:
    """Evaluate Legendre polynomials of degrees 0 to 2, orthonormal for evenly spread runs."""
    low, high = ranges
    t = 2 * (np.clip(coordinates, low, high) - low) / np.maximum(high - low, 1e-300) - 1
    return np.column_stack([np.ones(len(t)), 3**0.5 * t, 5**0.5 * (1.5 * t * t - 0.5)])


def _fit_slopes(features: Floats, squares: Floats) -> Floats:
    """Find the posterior mode of the log variance's coefficients, for Gaussian residuals."""
    if not squares.mean() > 0:
        return np.zeros(features.shape[1])
    squares = np.clip(squares / squares.mean(), *_SQUARE_LIMITS)
    precisions = np.append(0, np.full(features.shape[1] - 1, _SLOPE_PRECISION))

    def loss_and_gradient(slopes: Floats) -> tuple[float, Floats]:
        log_variances = features @ slopes
        ratios = squares * np.exp(-log_variances.clip(-50))
        prior_terms = _SLOPE_FREEDOM + precisions * slopes**2
        loss = (log_variances + ratios).sum() + (_SLOPE_FREEDOM + 1) * np.log(prior_terms).sum()
        prior_gradient = (_SLOPE_FREEDOM + 1) * precisions * slopes / prior_terms
        return loss / 2, (1 - ratios) @ features / 2 + prior_gradient

    start = np.zeros_like(precisions)
    bounds = [(None, None)] + [(-_MOST_SLOPE, _MOST_SLOPE)] * (len(precisions) - 1)
    mode = optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    mode[0] -= special.logsumexp(features @ mode, b=1 / len(features))  # for a mean factor of 1
    return mode


# Least-squares fits


@dataclass(frozen=True, eq=False)
class RegressionVariance:
    """The variance of a new run's residual, plus that which residuals leave in the coefficients."""

    basis: Basis
    noise_share: float  # as in `_residual_variances`
    root: Floats  # rootᵀ root is the covariance of the coefficients

    def at(self, points: Floats, predicted: Floats) -> Floats:
        values = self.basis.values(points)
        from_coefficients = np.square(values @ self.root.T).sum(axis=1)
        return _residual_variances(values, self.noise_share) + from_coefficients

    def error_and_noise(self, points: Floats, predicted: Floats) -> tuple[Floats, Floats]:
        noise = np.full(len(points), self.noise_share)
        return self.at(points, predicted) - noise, noise

    def covariance(self, points: Floats, predicted: Floats) -> Floats:
        """What the space lacks is taken to vary over the same distances as the basis does."""
        values = self.basis.values(points)
        truncation = math.sqrt((1 - self.noise_share) / self.basis.dim) * values
        factor = np.hstack([values @ self.root.T, truncation])
        return factor @ factor.T


def _residual_variances(basis_values: Floats, noise_share: float) -> Floats:
    """Model the residual variance, up to a scale, at points with these (n, m) values φ.

    It has two parts: constant noise, and a truncation error that grows with the mean of φ².
    """
    return noise_share + (1 - noise_share) * np.square(basis_values).mean(axis=1)


def fitted_deviations(
    basis: Basis,
    points: Floats,
    weights: Floats,
    table: Floats,
    coefficients: Floats,
    groups: OutputGroups,
    held_back_rows: slice,
) -> PredictiveStd:
    """Work out the deviations of a least-squares fit to (n, k) values: a term for each group."""
    n, k = table.shape
    residuals = table - basis.combine(points, coefficients)
    units = np.nanmax(np.abs(table), axis=0) + 1e-300
    share_present = np.ones(k)
    if len(groups) > _MOST_SEPARATE:
        groups = [(slice(None), slice(None))]
        share_present = np.mean(~np.isnan(table), axis=0)
    terms = []
    held_back = np.full(table.shape, np.nan)
    spare = math.inf
    for has_value, outputs in groups:
        rows = np.arange(n)[has_value]
        rows = rows[np.isfinite(weights[rows]) & (weights[rows] > 0)]
        columns = np.arange(k)[outputs]
        relative = np.nan_to_num(residuals[np.ix_(rows, columns)] / units[columns])
        (profile, trend, sizes), loo_deviations, n_spare = _regression_term(
            basis, points[rows], weights[rows], relative
        )
        if loo_deviations is None:
            sizes = _guess_truncation_error(basis, coefficients[:, columns] / units[columns])
        else:
            held_back[np.ix_(rows, columns)] = loo_deviations * units[columns]
        if sizes.max() > _EXACT:
            spare = min(spare, n_spare)
        scales = np.zeros(k)
        scales[columns] = sizes * units[columns] / np.sqrt(share_present[columns])
        if k <= _MOST_SEPARATE:
            slopes = np.zeros((len(trend.slopes), k))
            slopes[:, columns] = trend.slopes
        else:
            slopes = trend.slopes[:, :1].copy()
        terms.append(VarianceTerm(profile, trend._replace(slopes=slopes), scales))
    floor = _FIT_ROUNDING * units
    return PredictiveStd(basis.inputs, tuple(terms), floor, held_back[held_back_rows], spare)


def _regression_term(
    basis: Basis, points: Floats, weights: Floats, residuals: Floats
) -> tuple[VarianceTerm, Floats | None, int]:
    """Return a fit's term, the deviations of its LOO predictions, and how many runs it can spare.

    The (n, k) `residuals` are each over their output's largest value, and 0 for a failed run. With
    no run to spare, the term has no scales, and the deviations are None.
    """
    # Copies of a run are merged, since they add weight but no evidence.
    keys = np.column_stack([points, residuals[:, :_MOST_SEPARATE].round(13)])
    _, first, run_of_row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(run_of_row.ravel(), weights).astype(float)
    points = points[first]
    residuals = residuals[first]

    values = basis.values(points)
    n = len(values)
    roots = np.sqrt(weights)[:, None]
    padding = np.zeros((max(basis.dim - n, 0), basis.dim))  # needed if most rows were copies
    u, singular_values, vt = linalg.svd(np.vstack([values * roots, padding]), full_matrices=False)
    u = u[:n]
    cutoff = _UNDETERMINED * singular_values[0]
    is_determined = singular_values > cutoff
    n_spare = n - int(is_determined.sum())
    column_space = u[:, is_determined]
    leverages = np.square(column_space).sum(axis=1)
    has_residual = leverages < 1 - 1e-9
    squares = np.square(residuals * roots)[has_residual]

    noise_share = 0.5
    if n_spare:
        shrinkage = (weights * (1 - leverages))[has_residual]
        noise_share = _noise_share(_pooled(squares) / shrinkage, values[has_residual], n_spare)
    # The coefficients' covariance is a sandwich, with these variances in the middle.
    variances = _residual_variances(values, noise_share) * weights
    middle = _triangular_factor(u * np.sqrt(variances)[:, None])
    root = _triangular_factor(middle / np.maximum(singular_values, cutoff) @ vt)
    profile = RegressionVariance(basis, noise_share, root)
    if not n_spare:
        return VarianceTerm(profile, VarianceTrend.flat(basis.inputs), np.empty(0)), None, 0

    fit_variances = np.square(column_space @ middle[:, is_determined].T).sum(axis=1)
    expected_squares = variances * (1 - 2 * leverages) + fit_variances
    expected_squares = np.maximum(expected_squares, variances * np.square(1 - leverages))
    ratios = squares / expected_squares[has_residual, None]
    scales = np.sqrt(ratios.mean(axis=0)) * _student_factor(n_spare)
    if ratios.shape[1] > _MOST_SEPARATE:
        ratios = _pooled(ratios)[:, None]
    trend = VarianceTrend.fit(basis.inputs, points[has_residual], ratios)
    loo_shrinkage = np.where(has_residual, np.square(1 - leverages), np.nan)
    loo_variances = expected_squares / weights / loo_shrinkage
    loo_deviations = np.sqrt(loo_variances[:, None] * trend.at(basis.inputs, points)) * scales
    return VarianceTerm(profile, trend, scales), loo_deviations[run_of_row.ravel()], n_spare


def _pooled(squares: Floats) -> Floats:
    """Average (n, k) squares over the outputs, each relative to its own mean."""
    return (squares / (squares.mean(axis=0) + 1e-300)).mean(axis=1)


def _triangular_factor(matrix: Floats) -> Floats:
    """Return R, with Rᵀ R = matrixᵀ matrix."""
    return linalg.qr(matrix, mode="raw")[1]


def _noise_share(squares: Floats, basis_values: Floats, degrees_of_freedom: int) -> float:
    """Estimate the share of noise in the posterior mean of the variance, from squared residuals."""
    truncation = _residual_variances(basis_values, 0)
    variances = _NOISE_SHARES[:, None] + np.outer(1 - _NOISE_SHARES, truncation)
    log_scales = np.log((squares / variances).mean(axis=1) + 1e-300)
    losses = degrees_of_freedom * (log_scales + np.log(variances).mean(axis=1)) / 2
    return float(special.softmax(log_scales - losses) @ _NOISE_SHARES)


def _guess_truncation_error(basis: Basis, coefficients: Floats) -> Floats:
    """Guess the size of what the space lacks, if the coefficients go on falling as they do."""
    if basis.inputs.support_size <= basis.dim:
        return np.zeros(coefficients.shape[1])
    degrees = np.arange(basis.dim)
    if isinstance(basis, IndexedBasis):
        degrees = basis.inputs.degrees(basis.indices).sum(axis=1)
    # Degrees go in pairs from the top, since an even or an odd function lacks every other one.
    # The constant is in no pair, unless it is all that there is.
    pairs = np.where(degrees > 0, (degrees.max() - degrees) // 2, -1 if basis.dim > 1 else 0)
    last = np.linalg.norm(coefficients[pairs == 0], axis=0)
    before = np.linalg.norm(coefficients[pairs == 1], axis=0)
    return last * np.sqrt(np.minimum(last / (before + 1e-300), 1))


# Learned surrogates


class RunVariances(NamedTuple):
    """A regressor's posterior variance of a run, with its noise."""

    at: Callable[[Floats], Floats]  # at new points
    loo: Floats  # at each run, given the others
    noise: float  # the part of each that is noise
    covariance: Callable[[Floats], Floats]  # among new points, without the noise


class PolynomialPrior(NamedTuple):
    """Independent Gaussian coefficients, and Gaussian noise."""

    basis: ProductBasis
    stds: Floats  # of each coefficient
    noise: float  # a variance

    def conditioned_on(self, points: Floats, share: float) -> RunVariances:
        """Condition on a `share` of the runs. Each point stands for several, so has less noise."""
        rows = np.ascontiguousarray(self.basis.values(points))
        posterior = Posterior(rows, self.stds, share * self.noise, np.zeros((len(points), 1)))

        def at(new: Floats) -> Floats:
            return posterior.function_variance(self.basis.values(new)) + self.noise

        def covariance(new: Floats) -> Floats:
            factor = np.hstack(posterior.covariance_factors(self.basis.values(new)))
            return factor @ factor.T

        loo = 1 / np.square(posterior.inverse_root).sum(axis=0) + (1 - share) * self.noise
        return RunVariances(at, loo, self.noise, covariance)


class KernelPrior(NamedTuple):
    """A Gaussian process, and Gaussian noise."""

    cube: UnitCubeMap
    kernel: Kernel
    variance: float
    noise: float  # a variance, over that of the process

    def conditioned_on(self, points: Floats, share: float) -> RunVariances:
        """Condition on a `share` of the runs. Each point stands for several, so has less noise."""
        centres = self.cube.place(points)
        whitener = inverse_root(self.kernel.matrix(centres, centres), share * self.noise)

        def at(new: Floats) -> Floats:
            whitened = matmul(whitener, self.kernel.matrix(centres, self.cube.place(new)))
            unexplained = np.maximum(1 - np.square(whitened).sum(axis=0), 0)
            return self.variance * (unexplained + self.noise)

        def covariance(new: Floats) -> Floats:
            in_cube = self.cube.place(new)
            whitened = matmul(whitener, self.kernel.matrix(centres, in_cube))
            remaining = self.kernel.matrix(in_cube, in_cube) - whitened.T @ whitened
            # Rounding must not leave the matrix indefinite.
            return self.variance * (remaining + _COVARIANCE_ROUNDING * np.eye(len(new)))

        loo = 1 / np.square(whitener).sum(axis=0) + (1 - share) * self.noise
        return RunVariances(at, self.variance * loo, self.variance * self.noise, covariance)


Prior = PolynomialPrior | KernelPrior


@dataclass(frozen=True, eq=False)
class EnsembleVariance:
    """The posterior variance of a weighted sum of regressors, whose errors are correlated."""

    priors: tuple[Prior, ...]
    points: Floats
    share: float  # of the runs, that these points are
    # A regressor's weight is weights[j, 0] + weights[j, 1] |prediction of `output`|, since one
    # that is fitted to the logarithm errs in proportion to the value.
    weights: Floats
    correlations: Floats
    output: int = 0
    baseline: float = 0.0  # a variance that is subtracted

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_posteriors"}

    def at(self, points: Floats, predicted: Floats) -> Floats:
        variances = [posterior.at(points) for posterior in self._posteriors]
        return self._combine(variances, predicted[:, self.output])

    def error_and_noise(self, points: Floats, predicted: Floats) -> tuple[Floats, Floats]:
        """Split `at`. The noise is given without the allowance for few runs in the term's scale."""
        noises = [np.full(len(points), posterior.noise) for posterior in self._posteriors]
        noise = self._combine(noises, predicted[:, self.output])
        error = np.maximum(self.at(points, predicted) - noise, 0)
        return error, noise / (few_runs_factor(len(self.points)) ** 2 if self.share == 1 else 1)

    def covariance(self, points: Floats, predicted: Floats) -> Floats:
        """Return the covariance of the errors at these points, as if the regressors' were apart."""
        sizes = self.weights[:, :1] + self.weights[:, 1:] * np.abs(predicted[:, self.output])
        pairs = zip(self._posteriors, sizes, strict=True)
        return np.sum([each.covariance(points) * np.outer(size, size) for each, size in pairs], 0)

    def loo(self, loo_predictions: Floats) -> Floats:
        """Return the variance at each of `points` without it, given the predictions of `output`."""
        return self._combine([posterior.loo for posterior in self._posteriors], loo_predictions)

    @functools.cached_property
    def _posteriors(self) -> list[RunVariances]:
        return [prior.conditioned_on(self.points, self.share) for prior in self.priors]

    def _combine(self, variances: list[Floats], values: Floats) -> Floats:
        errors = np.sqrt(variances) * (self.weights[:, :1] + self.weights[:, 1:] * np.abs(values))
        return np.maximum((errors * (self.correlations @ errors)).sum(axis=0) - self.baseline, 0)


class EnsembleSummary(NamedTuple):
    """What the deviations need of one ensemble of regressors, in its standardised units."""

    priors: tuple[Prior, ...]
    weights: Floats  # this field and the next two are as in `EnsembleVariance`
    correlations: Floats
    output: int
    points: Floats
    loo_residuals: Floats | None  # in a few columns; None if the fit is exact
    loo_predictions: Floats  # of `output`
    scales: Floats  # from the standardised units to each output's


def few_runs_factor(n: int) -> float:
    """Return the factor on the deviation that regressors expect, when they have n runs."""
    return 1 + _FEW_RUNS / n


def learned_deviations(
    ensembles: list[EnsembleSummary],
    predictor: Predictor,
    inputs: JointDistribution,
    points: Floats,
    unseen: Floats,
    floor: Floats,
    held_back: Floats | None,
    absent: list[tuple[Floats, Floats]],
) -> PredictiveStd:
    """Work out the deviations of a learned surrogate, with a term for each of its ensembles.

    `unseen` is each output's RMS error from what the runs, at `points`, cannot show. `floor` and
    `held_back` are as in `PredictiveStd`. `absent` has further pairs like `points` and `unseen`,
    for outputs that the runs of some region lack.
    """
    terms = [_ensemble_term(ensemble, inputs) for ensemble in ensembles]
    for known_points, errors in (points, unseen), *absent:
        if errors.any():
            terms.append(_term_away_from_runs(inputs, known_points, errors))
    for k in np.flatnonzero(inputs.is_labelled).tolist():
        if 1 < len(np.unique(points[:, k])) < len(inputs.labels[k]):
            terms.append(_term_at_unseen_labels(predictor, inputs, points, k))
    return PredictiveStd(inputs, tuple(terms), floor, held_back)


def _ensemble_term(ensemble: EnsembleSummary, inputs: JointDistribution) -> VarianceTerm:
    """Scale an ensemble's own variance by how its LOO residuals compare with that."""
    n = len(ensemble.points)
    rows = evenly_spaced(n, _MOST_CONDITIONED)
    points = ensemble.points[rows]
    share = len(rows) / n
    profile = EnsembleVariance(
        ensemble.priors, points, share, ensemble.weights, ensemble.correlations, ensemble.output
    )
    if ensemble.loo_residuals is None:
        return VarianceTerm(profile, VarianceTrend.flat(inputs), ensemble.scales)
    expected = np.maximum(profile.loo(ensemble.loo_predictions[rows]), 1e-300)
    ratios = np.square(ensemble.loo_residuals[rows]).mean(axis=1) / expected
    ratio = max(float(ratios.mean()), 1e-30)
    # Only the residuals know how much better all the runs do than some of them.
    scale = math.sqrt(ratio) if share < 1 else few_runs_factor(n) * ratio ** (_LOO_POWER / 2)
    trend = VarianceTrend.fit(inputs, points, ratios[:, None])
    return VarianceTerm(profile, trend, scale * ensemble.scales)


def _term_away_from_runs(inputs: JointDistribution, points: Floats, errors: Floats) -> VarianceTerm:
    """Make a term that is 0 among the runs, and has these RMS `errors` over the distribution."""
    cube = UnitCubeMap.of(inputs)
    _, distinct = np.unique(inputs.one_hot(points), axis=0, return_index=True)
    points = points[distinct[evenly_spaced(len(distinct), _MOST_CONDITIONED)]]
    profile = _matern_variance(cube, np.full((1, cube.dim), math.log(cube.dim) / 2), points)
    typical = np.quantile(profile.loo(np.zeros(len(points))), _TYPICAL_RUNS, method="lower")
    profile = dataclasses.replace(profile, baseline=float(typical))
    sample = inputs.reference_points
    mean = profile.at(sample, np.zeros((len(sample), 1))).mean()
    return VarianceTerm(profile, VarianceTrend.flat(inputs), errors / math.sqrt(max(mean, typical)))


def _term_at_unseen_labels(
    predictor: Predictor, inputs: JointDistribution, points: Floats, k: int
) -> VarianceTerm:
    """Make a term for the labels of input k that no run has.

    Such a label is one more draw like the others, so it gets Student's prediction interval.
    """
    seen = np.unique(points[:, k])
    compared = points[evenly_spaced(len(points), _MOST_COMPARED)]
    is_input = np.arange(len(inputs)) == k
    values = [predictor.values(np.where(is_input, label, compared)) for label in seen]
    variances = np.var(values, axis=0, ddof=1).mean(axis=0) * (1 + 1 / len(seen))
    scales = np.sqrt(variances) * _student_factor(len(seen) - 1)
    # The kernel sees only those labels' axes, so one run leaves a variance of 1 there, else of 0.
    cube = UnitCubeMap.of(inputs)
    is_unseen = [column == k and label not in seen for column, label in inputs.one_hot_labels]
    log_lengths = np.full((1, cube.dim), 20.0)
    log_lengths[0, -len(is_unseen) :][is_unseen] = -3.0
    profile = _matern_variance(cube, log_lengths, points[:1], baseline=1e-6)
    return VarianceTerm(profile, VarianceTrend.flat(inputs), scales)


def _matern_variance(
    cube: UnitCubeMap, log_lengths: Floats, points: Floats, baseline: float = 0.0
) -> EnsembleVariance:
    """Condition one Matérn process, of variance 1 and next to no noise, on the points."""
    prior = KernelPrior(cube, Matern(log_lengths), 1.0, 1e-10)
    return EnsembleVariance((prior,), points, 1.0, np.eye(1, 2), np.eye(1), baseline=baseline)


# Arrays in a saved surrogate, whose names never change


def deviations_to_arrays(deviations: PredictiveStd) -> dict[str, Any]:
    arrays: dict[str, Any] = {"deviation": deviations.floor, "deviation.spare": [deviations.spare]}
    if deviations.held_back is not None:
        arrays["deviation.held_back"] = deviations.held_back
    for j, (profile, trend, scales) in enumerate(deviations.terms):
        name = f"deviation{j}"
        arrays |= {name: scales, f"{name}.ranges": trend.ranges, f"{name}.slopes": trend.slopes}
        arrays |= _profile_to_arrays(name, profile)
    return {name: np.asarray(array) for name, array in arrays.items()}


def deviations_from_arrays(arrays: Arrays, basis: Basis, k: int) -> PredictiveStd | None:
    """Read the deviations of k outputs, or return None if the file has none."""
    if "deviation" not in arrays:
        return None
    dim = UnitCubeMap.of(basis.inputs).dim
    terms = []
    for name in numbered_names(arrays, "deviation"):
        slopes = read_array(arrays, f"{name}.slopes", 1 + 2 * dim, -1)
        _arguments.choice("the number of trends", str(slopes.shape[1]), ("1", str(k)))
        trend = VarianceTrend(read_array(arrays, f"{name}.ranges", 2, dim), slopes)
        profile = _profile_from_arrays(arrays, name, basis, k)
        terms.append(VarianceTerm(profile, trend, read_array(arrays, name, k)))
    floor = read_array(arrays, "deviation", k)
    held_back = None
    if "deviation.held_back" in arrays:
        held_back = read_array(arrays, "deviation.held_back", len(arrays["held_back"]), k)
    (spare,) = read_array(arrays, "deviation.spare", 1).tolist()
    return PredictiveStd(basis.inputs, tuple(terms), floor, held_back, spare)


def _profile_to_arrays(name: str, profile: EnsembleVariance | RegressionVariance) -> dict[str, Any]:
    if isinstance(profile, RegressionVariance):
        return {f"{name}.even": [profile.noise_share], f"{name}.root": profile.root}
    arrays = {
        f"{name}.numbers": [profile.share, profile.output, profile.baseline],
        f"{name}.points": profile.points,
        f"{name}.sizes": profile.weights,
        f"{name}.correlations": profile.correlations,
    }
    for j, prior in enumerate(profile.priors):
        stem = f"{name}.prior{j}"
        if isinstance(prior, KernelPrior):
            arrays[stem] = [prior.variance, prior.noise]
            arrays |= kernel_to_arrays(f"{stem}.kernel", prior.cube, prior.kernel)
        else:
            arrays[stem] = [prior.noise]
            arrays |= {f"{stem}.sizes": prior.stds, f"{stem}.indices": prior.basis.indices}
    return arrays


def _profile_from_arrays(
    arrays: Arrays, name: str, basis: Basis, k: int
) -> EnsembleVariance | RegressionVariance:
    if f"{name}.root" in arrays:
        root = read_array(arrays, f"{name}.root", -1, basis.dim)
        (noise_share,) = read_array(arrays, f"{name}.even", 1).tolist()
        return RegressionVariance(basis, noise_share, root)
    inputs = basis.inputs
    stems = numbered_names(arrays, f"{name}.prior")
    priors = tuple(_prior_from_arrays(arrays, stem, inputs) for stem in stems)
    share, output, baseline = read_array(arrays, f"{name}.numbers", 3).tolist()
    return EnsembleVariance(
        priors=priors,
        points=inputs.as_points(read_array(arrays, f"{name}.points", -1, len(inputs)), "points"),
        share=share,
        weights=read_array(arrays, f"{name}.sizes", len(priors), 2),
        correlations=read_array(arrays, f"{name}.correlations", len(priors), len(priors)),
        output=_arguments.integer("an output", int(output), 0, k - 1),
        baseline=baseline,
    )


def _prior_from_arrays(arrays: Arrays, name: str, inputs: JointDistribution) -> Prior:
    if f"{name}.kernel" in arrays:
        cube, kernel = kernel_from_arrays(arrays, f"{name}.kernel", inputs)
        return KernelPrior(cube, kernel, *read_array(arrays, name, 2).tolist())
    basis = basis_from_arrays(arrays, name, inputs)
    stds = read_array(arrays, f"{name}.sizes", basis.dim)
    return PolynomialPrior(basis, stds, *read_array(arrays, name, 1).tolist())
