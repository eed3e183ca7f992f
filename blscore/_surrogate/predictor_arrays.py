"""A learned predictor as named arrays, for a saved file. The names and their order never change.

Reading checks every shape, since compiled code does not.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .. import _arguments
from .._inputs.joint import JointDistribution
from .._spaces.products import ProductBasis
from .kernels import Kernel, Matern, SquaredExponential, UnitCubeMap, WarpedProduct
from .predictor import ExponentialBlend, KernelExpansion, LinearCombination, Predictor, unbounded
from .sampling import ExpandedPredictor, SampledMoments

_KERNELS = {kind.NAME: kind for kind in (SquaredExponential, Matern, WarpedProduct)}
Arrays = Mapping[str, Any]


def predictor_to_arrays(expanded: ExpandedPredictor) -> dict[str, Any]:
    """Return the arrays of a predictor and of its sampled moments, without its expansion."""
    plain, blends, bounds = expanded.predictor
    arrays = {"bounds": unbounded(plain.coefficients.shape[1]) if bounds is None else bounds}
    arrays |= _combination_to_arrays("plain", plain)
    for j, (output, exponent, *numbers) in enumerate(blends):
        arrays[f"log{j}"] = np.array([output, *numbers])
        arrays |= _combination_to_arrays(f"log{j}", exponent)
    arrays["sampled"] = np.array(expanded.sampled)
    return arrays


def predictor_from_arrays(arrays: Arrays, expansion: LinearCombination) -> ExpandedPredictor:
    inputs = expansion.basis.inputs
    k = expansion.coefficients.shape[1]
    blends = []
    for name in numbered_names(arrays, "log"):
        output, *numbers = read_array(arrays, name, 6).tolist()
        output = _arguments.integer("an output", int(output), 0, k - 1)
        exponent = _combination_from_arrays(arrays, name, inputs, 1)
        blends.append(ExponentialBlend(output, exponent, *numbers))
    plain = _combination_from_arrays(arrays, "plain", inputs, k)
    predictor = Predictor(plain, tuple(blends), read_array(arrays, "bounds", 2, k))
    sampled = SampledMoments(*read_array(arrays, "sampled", 4, k))
    return ExpandedPredictor(predictor, expansion, sampled)


def _combination_to_arrays(name: str, function: LinearCombination) -> dict[str, Any]:
    arrays = {f"{name}.indices": function.indices, f"{name}.coefficients": function.coefficients}
    for j, term in enumerate(function.kernels):
        stem = f"{name}.kernel{j}"
        arrays[f"{stem}.centres"] = term.centres
        arrays[f"{stem}.weights"] = term.weights
        arrays[f"{stem}.loading"] = term.loading
        arrays |= kernel_to_arrays(stem, term.cube, term.kernel)
    return arrays


def _combination_from_arrays(
    arrays: Arrays, name: str, inputs: JointDistribution, k: int
) -> LinearCombination:
    basis = basis_from_arrays(arrays, name, inputs)
    coefficients = read_array(arrays, f"{name}.coefficients", basis.dim, k)
    terms = []
    for stem in numbered_names(arrays, f"{name}.kernel"):
        cube, kernel = kernel_from_arrays(arrays, stem, inputs)
        centres = read_array(arrays, f"{stem}.centres", -1, cube.dim)
        weights = read_array(arrays, f"{stem}.weights", len(centres), -1)
        loading = read_array(arrays, f"{stem}.loading", weights.shape[1], k)
        terms.append(KernelExpansion(cube, kernel, centres, weights, loading))
    return LinearCombination(basis, coefficients, tuple(terms))


def kernel_to_arrays(name: str, cube: UnitCubeMap, kernel: Kernel) -> dict[str, Any]:
    return {
        name: np.array(kernel.NAME),
        f"{name}.cube": np.array([cube.low, cube.width]),
        f"{name}.parameters": kernel.parameters,
    }


def kernel_from_arrays(
    arrays: Arrays, name: str, inputs: JointDistribution
) -> tuple[UnitCubeMap, Kernel]:
    kind = _KERNELS[str(arrays[name])]
    cube = UnitCubeMap(inputs, *read_array(arrays, f"{name}.cube", 2, len(inputs)))
    return cube, kind(read_array(arrays, f"{name}.parameters", len(kind.PARAMETERS), cube.dim))


def basis_from_arrays(arrays: Arrays, name: str, inputs: JointDistribution) -> ProductBasis:
    indices = read_array(arrays, f"{name}.indices", -1, len(inputs)).astype(np.int64)
    if not ((indices >= 0) & (indices <= 1000)).all():
        raise ValueError(f"its array {name}.indices holds no degrees")
    return ProductBasis(inputs, indices)


def numbered_names(arrays: Arrays, stem: str) -> Iterator[str]:
    """Yield `stem` with 0, 1 and so on appended, for as long as there is such an array."""
    return itertools.takewhile(arrays.__contains__, (f"{stem}{j}" for j in itertools.count()))


def read_array(arrays: Arrays, name: str, *shape: int) -> Any:
    """Return an array of floats, which must have this shape. -1 stands for any length but 0."""
    array = np.asarray(arrays[name], float)
    lengths = zip(array.shape, shape, strict=False)
    lengths_match = all(wanted in (length, -1) for length, wanted in lengths)
    if array.ndim != len(shape) or not array.size or not lengths_match:
        raise ValueError(f"its array {name} has the wrong shape, {array.shape}")
    return array
