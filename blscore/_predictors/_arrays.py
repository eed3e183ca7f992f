"""A predictor as named arrays, for a saved model."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .. import _arguments
from .._inputs import Inputs
from .._spaces import ProductBasis
from ._kernel import Cube
from ._predictor import Exponential, Predictor
from ._product import WarpedProduct
from ._radial import Matern, SquaredExponential
from ._sampling import Expanded
from ._sum import KernelSum, Sum

_KERNELS = {each.NAME: each for each in (SquaredExponential, Matern, WarpedProduct)}
Arrays = Mapping[str, Any]


def as_arrays(expanded: Expanded) -> dict[str, Any]:
    """All but the expansion."""
    predictor = expanded.predictor
    arrays = {"bounds": predictor.bounds} | _of_sum("plain", predictor.plain)
    for j, (output, exponent, *numbers) in enumerate(predictor.exponentials):
        arrays |= {f"log{j}": np.array([output, *numbers])} | _of_sum(f"log{j}", exponent)
    sampled = [expanded.variance, expanded.mean_error, expanded.variance_error, expanded.gap]
    return arrays | {"sampled": np.array(sampled)}


def from_arrays(arrays: Arrays, expansion: Sum) -> Expanded:
    """It checks every shape, since compiled code does not."""
    inputs, k, exponentials = expansion.basis.inputs, expansion.coefficients.shape[1], []
    for name in _numbered(arrays, "log"):
        output, *numbers = _shaped(arrays, name, 6).tolist()
        place = _arguments.integer("an output", int(output), 0, k - 1)
        exponentials.append(Exponential(place, _sum(arrays, name, inputs, 1), *numbers))
    plain, bounds = _sum(arrays, "plain", inputs, k), _shaped(arrays, "bounds", 2, k)
    predictor = Predictor(plain, tuple(exponentials), bounds)
    return Expanded(predictor, expansion, *_shaped(arrays, "sampled", 4, k))


def _of_sum(name: str, function: Sum) -> dict[str, Any]:
    arrays: dict[str, Any] = {f"{name}.indices": function.basis.indices}
    arrays[f"{name}.coefficients"] = function.coefficients
    for j, each in enumerate(function.kernels):
        parts = {
            "": np.array(each.kernel.NAME),
            ".cube": np.array([each.cube.low, each.cube.width]),
            ".parameters": each.kernel.parameters,
            ".centres": each.centres,
            ".weights": each.weights,
            ".loading": each.loading,
        }
        arrays |= {f"{name}.kernel{j}{key}": array for key, array in parts.items()}
    return arrays


def _sum(arrays: Arrays, name: str, inputs: Inputs, k: int) -> Sum:
    indices = _shaped(arrays, f"{name}.indices", -1, len(inputs)).astype(np.int64)
    if not ((indices >= 0) & (indices <= 1000)).all():
        raise ValueError(f"its array {name}.indices holds no degrees")
    coefficients = _shaped(arrays, f"{name}.coefficients", len(indices), k)
    kernels = (_kernel_sum(arrays, each, inputs, k) for each in _numbered(arrays, f"{name}.kernel"))
    return Sum(ProductBasis(inputs, indices), coefficients, tuple(kernels))


def _kernel_sum(arrays: Arrays, name: str, inputs: Inputs, k: int) -> KernelSum:
    kind, d = _KERNELS[str(arrays[name])], len(inputs)
    kernel = kind(_shaped(arrays, f"{name}.parameters", len(kind.PARAMETERS), d))
    centres = _shaped(arrays, f"{name}.centres", -1, d)
    weights = _shaped(arrays, f"{name}.weights", len(centres), -1)
    loading = _shaped(arrays, f"{name}.loading", weights.shape[1], k)
    cube = Cube(inputs, *_shaped(arrays, f"{name}.cube", 2, d))
    return KernelSum(cube, kernel, centres, weights, loading)


def _numbered(arrays: Arrays, stem: str) -> Iterator[str]:
    return itertools.takewhile(arrays.__contains__, (f"{stem}{j}" for j in itertools.count()))


def _shaped(arrays: Arrays, name: str, *shape: int) -> Any:
    """-1 stands for any length but 0."""
    array = np.asarray(arrays[name], float)
    pairs = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or not array.size or any(b not in (a, -1) for a, b in pairs):
        raise ValueError(f"its array {name} has the wrong shape, {array.shape}")
    return array
