"""The values of a function with one output or several: their checks, and their norms.

Values at n points have the shape (n,) for one output, and (n, k) for k. What follows n is the
*output shape*. The size of a value with several outputs is its Euclidean norm.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from blscore import _internal
from blscore._internal import Floats, counted

from .._files.failed_values import is_failed_value

Function = Callable[[Floats], Floats]
OutputShape = tuple[int, ...]


def checked_function(function: Callable[[Floats], Any], failed_values: Sequence[float]) -> Function:
    """Wrap a function so that it raises at a value that is not finite, or marks a failure."""
    checked = functools.partial(_checked_values, function)
    if not failed_values:
        return checked
    return functools.partial(_values_unless_failed, checked, failed_values)


def predictions_of(model: Any, x: Floats, output_shape: OutputShape) -> Floats:
    """Return a surrogate's checked predictions. It gets a copy of `x`, which it may change."""
    predict = getattr(model, "predict", model)
    if not callable(predict):
        raise TypeError(
            f"an estimator must return a callable or an object with predict, got {model!r}"
        )
    values = np.asarray(predict(np.array(x)))
    shape = (len(x), *output_shape)
    if values.shape not in (shape, (len(x), *(output_shape or (1,)))) or not _is_real(values):
        wanted = f"real values of shape {shape}" if output_shape else f"{len(x)} real values"
        raise ValueError(
            f"the estimator's surrogate must return {wanted} for points of shape {x.shape}, "
            f"got shape {values.shape} of {values.dtype}"
        )
    return values.reshape(shape).astype(float, copy=False)


def require_same_outputs(first: OutputShape, second: OutputShape) -> None:
    """Raise unless two calls of a function gave the same number of outputs."""
    if first != second:
        raise ValueError(
            f"the function returned {counted(math.prod(first), 'output')} at some points and "
            f"{math.prod(second):,} at others; it must return the same number at every point"
        )


def rms_norm(residuals: Floats, weights: Floats | None = None) -> float:
    """Return the root mean square of the residuals' sizes, or inf if any is not a number."""
    if weights is not None:
        residuals = (residuals.T * np.sqrt(len(weights) * weights)).T
    flat = residuals.ravel()
    norm = math.sqrt(flat @ flat) / math.sqrt(len(residuals))
    return math.inf if math.isnan(norm) else norm


def max_norm(residuals: Floats) -> float:
    """Return the largest of the residuals' sizes, or inf if any is not a number."""
    sizes = np.abs(residuals) if residuals.ndim == 1 else np.linalg.norm(residuals, axis=1)
    norm = float(sizes.max())
    return math.inf if math.isnan(norm) else norm


def std_of_outputs(test_values: Floats, weights: Floats | None = None) -> Floats:
    """Return each output's standard deviation on the test points. Not all may be constant."""
    if (test_values == test_values[0]).all():
        raise ValueError(
            "the function is constant on the test points, so relative_error and relative_noise "
            "have no scale; use error and noise instead"
        )
    if weights is None:
        return np.std(test_values, axis=0)
    return np.sqrt(weights @ np.square(test_values - weights @ test_values))


def _values_unless_failed(
    function: Function, failed_values: Sequence[float], points: Floats
) -> Floats:
    values = function(points)
    is_failed = is_failed_value(values, failed_values)
    if is_failed.any():
        value, place = _first_marked(values, points, is_failed)
        raise ValueError(f"the function returned {value}, one of failed_values, {place}")
    return values


# Stored digests hold this name, since `Trial.function` is a partial of it.
def _checked_values(function: Callable[[Floats], Any], points: Floats) -> Floats:
    """Return the function's checked values. It gets a copy of the points, which it may change."""
    result = function(np.array(points))
    n = len(points)
    is_plain = type(result) is np.ndarray and result.dtype == float and result.shape == (n,)
    if is_plain and np.isfinite(result).all():
        return result.copy()
    if isinstance(result, list | tuple) and len(result) == n:  # a value for each point
        _require_rows_alike(result)
    values = result if np.ma.isMaskedArray(result) else np.asarray(result)
    if not (values.ndim in (1, 2) and len(values) == n and values.size and _is_real(values)):
        got = "None" if result is None else f"shape {values.shape} of {values.dtype}"
        raise ValueError(
            f"the function must return {n} real values for points of shape {points.shape}, or an "
            f"array of shape ({n}, k) for k outputs, got {got}{_advice_on(values, n)}"
        )
    values = np.array(_internal.real_array("its values", values), order="C")
    if values.shape == (n, 1):
        values = values.reshape(n)
    if not np.isfinite(values).all():
        value, place = _first_marked(values, points, ~np.isfinite(values))
        raise ValueError(f"the function returned {value} {place}")
    return values


def _require_rows_alike(rows: Sequence[Any]) -> None:
    """Name the cause if a list's rows differ in length, which NumPy's own error would not."""
    sizes = [len(row) if isinstance(row, list | tuple) else getattr(row, "size", 1) for row in rows]
    if sizes:
        require_same_outputs((min(sizes),), (max(sizes),))


def _is_real(values: Any) -> bool:
    return values.dtype.kind in "biuf"


def _advice_on(values: Any, n: int) -> str:
    """Say how to mend what a function returned for n points, if the mistake is a usual one."""
    if values.dtype.kind == "c":
        return "; return its real part, or its modulus"
    if values.ndim == 2 and values.shape[1] == n != len(values):
        return "; transpose it, so that each point has a row"
    if values.ndim > 2 and len(values) == n:
        return "; flatten each point's field, with reshape(len(x), -1)"
    return ""


def _first_marked(values: Floats, points: Floats, is_marked: Any) -> tuple[float, str]:
    """Return the first marked value, and words that say where the function gave it."""
    index = tuple(np.argwhere(is_marked)[0])
    place = f"at x = {points[index[0]].tolist()}"
    return values[index], place if values.ndim == 1 else f"in column {index[1]}, {place}"
