"""The public `Surrogate`, which hands its work to a `FittedModel` and gives the warnings."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Mask
from .._errors import Diagnostic, warn_of
from .._inputs.changes import changed_distribution
from .._spaces.space import Space
from .accuracy import Accuracy, Validation, failures_of
from .display import table_of_outputs
from .estimate import Estimate
from .fill_values import CAVEAT_START
from .fitted_model import FittedModel
from .limits import Limits, limit_array
from .other_inputs import under_inputs
from .output_distribution import N_SAMPLES, Moments
from .predictor_arrays import predictor_to_arrays
from .sampling import ExpandedPredictor
from .saving import read_model, write_model
from .sobol import Groups, SobolIndices


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A fitted function. Call it on (n, d) points to get (n,) or (n, k) values.

    A surrogate comes from `Design.fit`, `fit`, `learn`, `approximate` or `load`. A call warns if a
    point is outside the inputs' ranges.

    Attributes
    ----------
    space
        The space that the surrogate belongs to.
    coefficients
        The (m,) or (m, k) coordinates in the space's orthonormal basis. A learned surrogate may be
        more than a polynomial. The coefficients are then its polynomial expansion, which is less
        accurate than the surrogate itself.
    z
        Z = ‖G - I‖₂ for the points and weights of the fit. It is infinite for a learned surrogate.
    output_names
        The outputs' names, from the result columns of ``bls fit`` or from values with named
        columns. The tuple is empty if the outputs have no names.

    Examples
    --------
    >>> import blscore as bls
    >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 3}, 2), rng=0)
    >>> surrogate = design.fit(design.points[:, 0] ** 2)
    >>> surrogate([2.0]).round(6), round(float(surrogate.mean), 6)
    (array([4.]), 3.0)
    """

    space: Space
    coefficients: Floats = field(repr=False)
    z: float
    output_names: tuple[str, ...] = field(default=(), repr=False)
    _find_accuracy: Callable[[], Accuracy] | None = field(default=None, repr=False)
    _expanded: ExpandedPredictor | None = field(default=None, repr=False)  # `FittedModel.learned`
    _original: FittedModel | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        coefficients = _arguments.read_only(self.coefficients)
        object.__setattr__(self, "coefficients", coefficients)
        if self._expanded is None:
            return
        # If `dataclasses.replace` has put other coefficients in, they alone are the function.
        if not np.array_equal(self._expanded.expansion.coefficients.ravel(), coefficients.ravel()):
            object.__setattr__(self, "_expanded", None)
            object.__setattr__(self, "_original", None)

    def __call__(self, x: ArrayLike) -> Floats:
        return self._model.values(self._checked_points(x))

    def _repr_html_(self) -> str:
        space = self.space
        accuracy = self._model.accuracy
        inputs = ", ".join(space.input_names) if space.n_inputs <= 8 else f"{space.n_inputs} inputs"
        title = f"Surrogate: {space.dim:,} functions of {inputs}"
        columns = {"mean": self.mean, "std": np.sqrt(self.variance), "RMS error": accuracy.error}
        note = "It has no certificate." if self.z == np.inf else f"Z = {self.z:.3g}."
        note += " The error is an estimate"
        if accuracy.has_too_few_runs:
            note += ", from too few runs to mean much"
        return table_of_outputs(title, self._model.output_labels, columns, f"{note}.")

    @property
    def mean(self) -> Any:
        """The mean over the inputs' distribution: a number, or one for each output."""
        return self._model.mean

    @property
    def variance(self) -> Any:
        """The variance over the inputs' distribution: a number, or one for each output."""
        return self._model.variance

    @property
    def loo_error(self) -> Any:
        """The leave-one-out estimate of the absolute RMS error: a number, or one for each output.

        With fewer than 1.5 points for each of the space's m functions, the estimate can be far too
        high. If some point cannot be left out, as when n = m, the estimate is NaN. Both cases warn.
        """
        warn_of(self._model.error_diagnostics())
        return self._model.accuracy.error.copy()[()]

    def predict(self, x: ArrayLike, *, return_std: bool = False) -> Any:
        """Predict the values at some points, and optionally their standard deviations.

        Parameters
        ----------
        x
            (n, d) points.
        return_std
            Whether to return a pair: the values, and standard deviations of the same shape. About
            95% of new runs lie within 1.96 standard deviations of the prediction, since these
            include any noise in the runs. False by default.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": 0, "high": 1}, 2)
        >>> design = bls.build_design(space, budget=20, rng=0)
        >>> value, std = design.fit(design.points[:, 0] ** 3).predict([0.8], return_std=True)
        >>> bool(abs(value[0] - 0.8**3) < 1.96 * std[0] < 0.06)
        True
        """
        points = self._checked_points(x)
        return_std = _arguments.boolean("return_std", return_std)
        prediction, diagnostics = self._model.predict(points, return_std=return_std)
        warn_of(diagnostics)
        return prediction

    def gradient(self, x: ArrayLike) -> Floats:
        """The derivatives with respect to each input: shape (n, d), or (n, d, k).

        The derivative is 0 for an input with labels.

        Parameters
        ----------
        x
            (n, d) points.

        Examples
        --------
        >>> import blscore as bls
        >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 3}, 2), rng=0)
        >>> design.fit(design.points[:, 0] ** 2).gradient([1.5]).round(6)
        array([[3.]])
        """
        return self._model.gradient(self._checked_points(x))

    def validate(
        self, points: ArrayLike | None = None, values: ArrayLike | None = None
    ) -> Validation:
        """Compare the surrogate with runs that it was not fitted to.

        A warning says so if any of the runs was used in the fit.

        Parameters
        ----------
        points, values
            (n, d) points, best drawn from the inputs' distribution, and their (n,) or (n, k)
            values. NaN marks a failed run. By default, up to 300 of the fit's own runs are used,
            each predicted by a fit without it. They tend to show a larger error than fresh runs.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": 0, "high": 1}, 3)
        >>> design, x = bls.build_design(space, rng=0), space.sample_inputs(50, rng=1)
        >>> bool(design.fit(design.points**4).validate(x, x**4).q2[0] > 0.99)
        True
        """
        if points is None and values is None:
            warn_of(self._model.error_diagnostics())  # first, since it may explain an error
            return self._model.validate_on_held_back_runs()
        validation, diagnostics = self._model.validate(points, values)
        warn_of(diagnostics)
        return validation

    def moments(self, confidence: float = 0.95) -> Moments:
        """The mean, variance and standard deviation, with intervals for those of the function.

        The intervals are computed from `loo_error`, and give the same warnings.

        Parameters
        ----------
        confidence
            The level of the intervals; 0.95 by default.

        Examples
        --------
        >>> import blscore as bls
        >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 1}, 3), "owls", rng=0)
        >>> moments = design.fit(design.points[:, 0] ** 4).moments(0.99)
        >>> round(float(moments.mean_low), 2), round(float(moments.mean_high), 2)
        (0.2, 0.2)
        """
        moments, diagnostics = self._model.moments(confidence)
        warn_of(diagnostics)
        return moments

    def quantile(
        self, q: ArrayLike, *, n_samples: int = N_SAMPLES, return_error: bool = False
    ) -> Any:
        """The value that the output stays at or below with probability `q`.

        The quantile comes from a fixed quasi-random sample of the inputs' distribution, so every
        call gives the same number. With the default `n_samples`, the sampling error in its level
        is below 0.002 √(q (1 - q)), and usually far below. On a `PointCloud`, the sum over all
        rows is exact.

        Only the predictions are counted. A warning says so if the surrogate's error, noise or
        failed runs could change the probability of the tail by a quarter.

        Parameters
        ----------
        q
            A number between 0 and 1, or an array of them. The quantiles have the shape of `q`,
            with a last axis of length k if there are k outputs.
        n_samples
            The size of the sample, rounded up to a power of two; 262144 by default. A warning says
            so if fewer than 25 samples lie beyond the quantile.
        return_error
            Whether to return a pair, with the standard error from the sampling. False by default.

        Examples
        --------
        >>> import blscore as bls
        >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 1}, 2), rng=0)
        >>> value, error = design.fit(design.points[:, 0] ** 2).quantile(0.9, return_error=True)
        >>> round(float(value), 4), bool(error < 1e-4)
        (0.81, True)
        """
        estimate, diagnostics = self._model.quantile(q, n_samples=n_samples)
        warn_of(diagnostics)
        return tuple(estimate) if return_error else estimate.value

    def probability(
        self,
        *,
        above: ArrayLike | None = None,
        below: ArrayLike | None = None,
        n_samples: int = N_SAMPLES,
        return_error: bool = False,
    ) -> Any:
        """The probability p that the output passes a threshold, over the inputs' distribution.

        The probability is counted in the same sample as `quantile`. With the default `n_samples`,
        the sampling error is below 0.002 √(p (1 - p)), and p below about 10⁻⁴ gives a warning.
        Only the predictions are counted, with the same warnings as in `quantile`. For the
        probability that a new run passes a limit, use `exceedance`.

        Parameters
        ----------
        above, below
            A number, or one for each output; None by default. The inequalities are strict. With
            both, p is the probability of lying between them. A dict, a Series, a data frame or a
            labelled array is matched to the outputs by name. An output that has neither threshold
            gets NaN.
        n_samples, return_error
            As for `quantile`: 262144 and False by default.

        Examples
        --------
        >>> import blscore as bls
        >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 1}, 2), rng=0)
        >>> round(float(design.fit(design.points[:, 0] ** 2).probability(above=0.81)), 4)
        0.1
        """
        model = self._model
        estimate, diagnostics = model.probability(above=above, below=below, n_samples=n_samples)
        warn_of(diagnostics)
        return tuple(estimate) if return_error else estimate.value

    def exceedance(self, limits: Any, *, confidence: float = 0.95) -> Estimate:
        """The chance that a new run breaks any of the limits, with an interval.

        The chance includes any noise in the runs, and counts a failed run as breaking the limits.
        The interval allows for the surrogate's own error, for sampling, and for the regions where
        runs failed. Chances of 10⁻⁷ and less take a few seconds. Every call gives the same numbers.

        Parameters
        ----------
        limits
            A pair (low, high) for one output, or a dict of pairs by a result's name or position.
            Either end may be None. A value that equals a limit does not break it.
        confidence
            The level of the interval; 0.95 by default.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"distribution": "norm", "mean": 0, "std": 1}, 1)
        >>> design = bls.build_design(space, n_min=10, rng=0)
        >>> f"{design.fit(design.points[:, 0]).exceedance((None, 5)).value:.1e}"
        '2.9e-07'
        """
        estimate, diagnostics = self._model.exceedance(limits, confidence)
        warn_of(diagnostics)
        return estimate

    def sobol_indices(
        self, *, groups: Groups | None = None, confidence: float | None = None
    ) -> SobolIndices:
        """Divide the variance among the inputs. This needs a learned surrogate, or polynomials.

        The indices of correlated inputs are estimated by sampling, as Kucherenko, Tarantola and
        Annoni (2012) define them. A group that is independent of all other inputs has the usual
        indices. Inputs that constraints tie together are one group. A `PointCloud` has no indices.

        Parameters
        ----------
        groups
            A dict from a name to a list of inputs, by name or position. A group's first-order
            index includes the interactions inside it. By default, each input is a group.
        confidence
            A level, such as 0.95, for intervals on the function's own indices. They are computed
            from `loo_error`, and give the same warnings. By default there are no intervals.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace(dict.fromkeys("abc", {"low": -1, "high": 1}), 2)
        >>> design = bls.build_design(space, rng=0)
        >>> a, b, c = design.points.T
        >>> sobol = design.fit(a * b + c).sobol_indices(groups={"shape": ["a", "b"], "load": ["c"]})
        >>> sobol.names, sobol.first_order.round(3)
        (('shape', 'load'), array([0.25, 0.75]))
        """
        indices, diagnostics = self._model.sobol_indices(groups=groups, confidence=confidence)
        warn_of(diagnostics)
        return indices

    def with_inputs(self, changes: Mapping[str, Any]) -> "Surrogate":
        """Return the same function under other distributions of its inputs, with no new run.

        Predictions stay as they are. All statistics, and `loo_error`, are then over the new
        distribution. If the new distribution reaches beyond the runs, a warning says so, and
        `loo_error` grows.

        Parameters
        ----------
        changes
            A dict from an input's name to a distribution in any spelling, a constant, a label, or
            some of its labels with their probabilities. Correlations and constraints stay.

        Examples
        --------
        >>> import blscore as bls
        >>> design = bls.build_design(bls.PolynomialSpace({"a": {"low": 0, "high": 3}}, 2), rng=0)
        >>> surrogate = design.fit(design.points[:, 0] ** 2)
        >>> round(float(surrogate.with_inputs({"a": {"low": 0, "high": 1}}).mean), 6)
        0.333333
        """
        inputs = changed_distribution(self._model.inputs, changes)
        warn_of(inputs.diagnostics)
        model, diagnostics = under_inputs(self._model, inputs)
        warn_of(diagnostics)
        return surrogate_of(model)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the surrogate to a NumPy ``.npz`` file, without pickle, for `load`.

        Parameters
        ----------
        path
            The file, which is replaced if it exists.

        Examples
        --------
        >>> import blscore as bls
        >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 1}, 2), rng=0)
        >>> design.fit(design.points[:, 0]).save("model.npz")
        """
        write_model(self._model, path)

    @functools.cached_property
    def _model(self) -> FittedModel:
        """Built on first use, since a study may make a million surrogates."""
        return FittedModel(
            space=self.space,
            coefficients=self.coefficients,
            z=self.z,
            output_names=self.output_names,
            find_accuracy=self._find_accuracy,
            learned=self._expanded,
            original=self._original,
        )

    def _checked_points(self, x: ArrayLike) -> Floats:
        points = self._model.inputs.checked(x, "x")
        warn_of(self._model.point_diagnostics(points))
        return points


def model_of(surrogate: Surrogate) -> FittedModel:
    """Return the inside of a surrogate, which never warns and is off the public surface."""
    return surrogate._model  # noqa: SLF001


def load(path: str | os.PathLike[str]) -> Surrogate:
    """Read the surrogate that `Surrogate.save` or ``bls fit`` wrote. No code in the file is run.

    Parameters
    ----------
    path
        A ``.npz`` file, from this release or an earlier one.

    Examples
    --------
    >>> import blscore as bls
    >>> design = bls.build_design(bls.PolynomialSpace({"low": 0, "high": 1}, 2), rng=0)
    >>> design.fit(design.points[:, 0]).save("model.npz")
    >>> bls.load("model.npz")([0.25]).round(6)
    array([0.25])
    """
    surrogate, diagnostics = read_surrogate(path)
    warn_of(diagnostics)
    return surrogate


def read_surrogate(path: str | os.PathLike[str]) -> tuple[Surrogate, list[Diagnostic]]:
    """Do what `load` does, but return the diagnostics."""
    model, diagnostics = read_model(path)
    return surrogate_of(model), diagnostics


def surrogate_of(model: FittedModel) -> Surrogate:
    """Undo `model_of`."""
    return Surrogate(
        space=model.space,
        coefficients=model.coefficients,
        z=model.z,
        output_names=model.output_names,
        _find_accuracy=model.find_accuracy,
        _expanded=model.learned,
        _original=model.original,
    )


def with_failed_runs(surrogate: Surrogate, points: Floats, has_failed: Mask) -> Surrogate:
    """Return a copy that knows which of the runs at these points failed."""
    failures = failures_of(points, has_failed)
    return _with_accuracy(surrogate, failures=failures)


def with_distribution_caveat(surrogate: Surrogate, caveat: str) -> Surrogate:
    """Return a copy whose statistics warn that the inputs' distribution was only assumed."""
    return _with_accuracy(surrogate, distribution_caveat=caveat)


def with_limits(surrogate: Surrogate, limits: Limits) -> Surrogate:
    """Return a copy that holds limits on its outputs, so that a report can judge it by them."""
    if not limits:
        return surrogate
    model = model_of(surrogate)
    ends = limit_array(limits, model.output_labels)
    return _with_accuracy(surrogate, limits=ends)


def with_fill_value_caveat(surrogate: Surrogate, details: str) -> Surrogate:
    """Return a copy whose statistics warn that it was fitted to what look like fill values."""
    return with_caveat(surrogate, f"{CAVEAT_START}: {details}")


def with_caveat(surrogate: Surrogate, caveat: str) -> Surrogate:
    """Return a copy that has this caveat before its others."""
    accuracy = model_of(surrogate).accuracy
    caveats = (caveat, *accuracy.caveats)
    return _with_accuracy(surrogate, caveats=caveats)


def _with_accuracy(surrogate: Surrogate, **changes: Any) -> Surrogate:
    """Return a copy in which these fields of the `Accuracy` are replaced."""
    find_accuracy = functools.partial(dataclasses.replace, model_of(surrogate).accuracy, **changes)
    return dataclasses.replace(surrogate, _find_accuracy=find_accuracy)


def arrays_of_predictor(surrogate: Surrogate) -> dict[str, Any]:
    """Return what a surrogate holds beyond its coefficients, which for a polynomial is nothing.

    Stored digests depend on the keys, their order and the dtypes.
    """
    model = model_of(surrogate)
    if model.original:
        of_original = arrays_of_predictor(surrogate_of(model.original))
        return of_original | {"original.coefficients": model.original.coefficients}
    return predictor_to_arrays(model.learned) if model.learned else {}
