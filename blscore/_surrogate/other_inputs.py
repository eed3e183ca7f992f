"""A surrogate under another distribution of its inputs, with the error that it has there.

The *original* is the surrogate as it was fitted. Every change starts from it, so changes in a row
lose nothing. Its error is carried over in three steps:

- The RMS error grows or shrinks as the mean square of the predictive deviations does.
- Beyond the runs, all that the predictor adds to its value at their edge counts as error.
- An error that averages out over the old distribution need not do so over the new one. So random
  functions that stand for the error are expanded anew, and give the coefficients' errors.
"""

import dataclasses
import functools
from typing import cast

import numpy as np

from .._arguments import Floats, Ints, evenly_spaced
from .._errors import Diagnostic
from .._inputs.changes import differences
from .._inputs.joint import JointDistribution
from .._spaces.basis import IndexedBasis
from .._spaces.polynomial import polynomial_space
from .._spaces.products import ProductBasis
from .accuracy import Accuracy
from .fitted_model import FittedModel
from .predictor import LinearCombination
from .reach import Excursions, Reach
from .reexpansion import WeightedProjection, reexpanded

_ROUNDING = 1e-12  # of the largest coefficient: a fit's error is not known below about this
_N_ERROR_FUNCTIONS = 64
_MOST_OMITTED_TERMS = 500
_MOST_EXCURSIONS = 1024  # points at which extrapolation is measured
_BLOCK = 128  # points at a time, as there may be very many outputs


def under_inputs(
    model: FittedModel, inputs: JointDistribution
) -> tuple[FittedModel, list[Diagnostic]]:
    """Return the same function under these inputs, and report where they leave its runs."""
    original = model.original or model
    _require_known_effects(original, inputs)
    expanded, projection = reexpanded(original.expanded, inputs)
    excursions, diagnostics = Reach(original).left_by(inputs)
    basis, coefficients, _ = expanded.expansion
    shape = model.output_shape

    growth = _deviation_growth(original, inputs)
    carried = np.ravel(original.accuracy.error) * growth
    extrapolated = _extrapolation_errors(original, excursions)
    variances = _coefficient_variances(original, projection, carried)
    rounding = _ROUNDING * np.abs(coefficients).max(axis=0)
    variances += _worst_case_shares(coefficients) * (np.square(extrapolated) + np.square(rounding))

    caveats = [diagnostic.message for diagnostic in diagnostics]
    assumed = original.accuracy.distribution_caveat
    if assumed and not set(inputs.names) <= set(differences(original.inputs, inputs)):
        caveats.append(assumed)
    find_accuracy = functools.partial(
        dataclasses.replace,
        model.accuracy,
        error=np.hypot(carried, extrapolated).reshape(shape),
        coefficient_errors=np.sqrt(variances).reshape(-1, *shape),
        distribution_caveat=". Also, ".join(caveats) or None,
    )
    changed = FittedModel(
        space=polynomial_space(cast(IndexedBasis, basis)),
        coefficients=coefficients.reshape(-1, *shape),
        z=model.z,
        output_names=model.output_names,
        find_accuracy=find_accuracy,
        learned=expanded,
        original=original,
    )
    return changed, diagnostics


def _require_known_effects(original: FittedModel, inputs: JointDistribution) -> None:
    """Refuse a function that is no polynomial, and values of which the fit could know nothing."""
    if original.basis.polynomials is None:
        raise ValueError(
            "a surrogate in a FunctionSpace cannot take other inputs; call it on a sample of "
            "them, or build the space on those inputs and fit it again"
        )
    for name, old, new in zip(
        inputs.names, original.inputs.marginals, inputs.marginals, strict=True
    ):
        pairs = zip(old.label_probabilities, new.label_probabilities, strict=True)
        for label, (before, after) in zip(old.labels, pairs, strict=True):
            if after and not before:
                raise ValueError(
                    f"{name} = {label} had the probability 0 in the fit, so the surrogate knows "
                    "nothing of it; fit it again with runs that have it"
                )
        if old.low == old.high and not new.low == new.high == old.low:
            raise ValueError(
                f"{name} was the constant {old.low:g} in the fit, so the surrogate knows nothing "
                "of its effect; fit it again with runs that vary it"
            )


def _deviation_growth(original: FittedModel, inputs: JointDistribution) -> Floats:
    """Return each output's RMS predictive deviation under `inputs`, over that under its own."""
    if original.accuracy.deviations is None:
        return np.ones(original.n_outputs)

    def rms(points: Floats) -> Floats:
        blocks = np.array_split(points, len(points) // _BLOCK)
        sums = [np.hypot.reduce(cast(Floats, original.deviations(block))) for block in blocks]
        return np.hypot.reduce(sums)

    with np.errstate(invalid="ignore", divide="ignore"):
        growth = rms(inputs.reference_points) / rms(original.inputs.reference_points)
    return np.where(np.isnan(growth), 1.0, growth)


def _extrapolation_errors(original: FittedModel, excursions: Excursions) -> Floats:
    """Return the RMS over the distribution of what the predictor adds beyond the runs.

    Where it has no run to start from, that is taken to be at least its standard deviation.
    """
    is_beyond = excursions.is_beyond.any(axis=1)
    rows = np.flatnonzero(is_beyond)
    squares = np.zeros(original.n_outputs)
    if not len(rows):
        return squares
    rows = rows[evenly_spaced(len(rows), _MOST_EXCURSIONS)]
    values_at = original.predictor.values
    for block in np.array_split(rows, len(rows) // _BLOCK + 1):
        steps = values_at(excursions.points[block]) - values_at(excursions.nearest[block])
        least = np.outer(excursions.is_adrift[block], np.ravel(original.variance))
        squares += np.maximum(np.square(steps), least).sum(axis=0)
    return np.sqrt(is_beyond.mean() * squares / len(rows))


def _worst_case_shares(coefficients: Floats) -> Floats:
    """Put an error wholly on the mean, and again wholly along the fit, as it may be either."""
    sizes = np.abs(coefficients[1:])
    squares = np.square(sizes / np.maximum(sizes.max(axis=0, initial=0), 1e-300))
    along_fit = squares / np.maximum(squares.sum(axis=0), 1)
    return np.vstack([np.ones(coefficients.shape[1]), along_fit])


def _coefficient_variances(
    original: FittedModel, projection: WeightedProjection, errors: Floats
) -> Floats:
    """Return the (m, k) variances of the new coefficients, given the new RMS `errors`.

    One part of the error is in the original's coefficients. The rest is taken to lie in the lowest
    terms that its space omits, although it may be noise, which would do less harm.
    """
    basis = original.basis
    weights, inside = _split_error(original.accuracy, basis.dim)
    of_inside, inside_growth = _spread(
        LinearCombination(basis, _random_coefficients(weights)), projection
    )
    omitted = _omitted_terms(cast(IndexedBasis, basis.polynomials))
    of_outside = of_inside
    outside_growth = inside_growth
    if len(omitted):
        coefficients = _random_coefficients(np.full(len(omitted), 1 / len(omitted)))
        functions = LinearCombination(ProductBasis(basis.inputs, omitted), coefficients)
        of_outside, outside_growth = _spread(functions, projection)
    variances = np.outer(of_inside, inside) + np.outer(of_outside, 1 - inside)
    mean_square = inside * inside_growth + (1 - inside) * outside_growth
    with np.errstate(invalid="ignore"):  # an unknown error stays unknown
        return variances / np.maximum(mean_square, 1e-300) * np.square(errors)


def _split_error(accuracy: Accuracy, m: int) -> tuple[Floats, Floats]:
    """Return the coefficients' shares of their joint variance, and its share of each error²."""
    errors = np.ravel(accuracy.error)
    if accuracy.coefficient_errors is None:
        return np.full(m, 1 / m), np.ones(len(errors))
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = np.square(accuracy.coefficient_errors.reshape(m, -1) / errors)
    shares = np.where(np.isfinite(shares), shares, 1 / m) + 1e-300
    return shares.sum(axis=1) / shares.sum(), np.minimum(shares.sum(axis=0), 1)


def _random_coefficients(variances: Floats) -> Floats:
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(variances), _N_ERROR_FUNCTIONS))
    return np.sqrt(variances)[:, None] * signs


def _spread(functions: LinearCombination, projection: WeightedProjection) -> tuple[Floats, float]:
    """Return the mean square of some functions' new coefficients, and that of their values.

    Both are relative to the mean square of the functions under their own inputs.
    """
    before = np.square(functions.values(functions.basis.inputs.reference_points)).mean()
    after = np.square(functions.values(projection.basis.inputs.reference_points)).mean()
    squares = np.square(projection.coefficients(functions.values)).mean(axis=1)
    return squares / before, float(max(after, squares.sum()) / before)


def _omitted_terms(basis: IndexedBasis) -> Ints:
    """List the lowest terms that a basis lacks, and that are one degree above one of its own."""
    inputs = basis.inputs
    indices = basis.indices[np.argsort(basis.indices.sum(axis=1), kind="stable")]
    caps = inputs.usable_degrees([degree + 1 for degree in basis.degrees])
    seen = set(map(bytes, indices))
    omitted = []
    for index in indices:
        raised = index + np.eye(len(inputs), dtype=np.int64)[index < caps]
        omitted += [term for term in raised if bytes(term) not in seen]
        seen.update(map(bytes, raised))
        if len(omitted) >= _MOST_OMITTED_TERMS:
            break
    return np.array(omitted, np.int64).reshape(-1, len(inputs))
