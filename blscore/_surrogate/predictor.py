"""The function that a surrogate computes, apart from the distribution that it is judged under.

A least-squares fit is a linear combination of basis functions. A learned predictor may add the
means of Gaussian processes, blend an output with a fit of its logarithm, and clip it to bounds.
Its bases and kernels refer to a `JointDistribution` only for their coordinates.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Ints
from .._inputs.joint import JointDistribution
from .._spaces.basis import Basis, IndexedBasis
from .._spaces.products import ProductBasis
from .kernels import Kernel, UnitCubeMap

_BLOCK = 2**15  # entries of a kernel's matrix at a time, which stay in the cache
_OUTPUTS_AT_ONCE = 1024


class Predictor(NamedTuple):
    """A function from (n, d) points to k outputs."""

    plain: "LinearCombination"  # the fit on the outputs' own scale
    exponentials: tuple["ExponentialBlend", ...] = ()
    bounds: Floats | None = None  # (2, k); an infinite entry bounds nothing

    @property
    def is_polynomial(self) -> bool:
        """Whether the predictor is just a combination of basis functions."""
        is_bounded = self.bounds is not None and np.isfinite(self.bounds).any()
        return not (self.plain.kernels or self.exponentials or is_bounded)

    @property
    def cost(self) -> int:
        """The time that one point takes, very roughly in nanoseconds."""
        return self.plain.cost + sum(blend.exponent.cost for blend in self.exponentials)

    def values(self, points: Floats) -> Floats:
        """Return the (n, k) values."""
        return self.clip(self._blend_in_place(points, self.plain.values(points)))

    def gradient(self, points: Floats) -> Floats:
        """Return the (n, d, k) derivatives, which are 0 where a value is clipped."""
        gradient = self.plain.gradient(points)
        if self.is_polynomial:
            return gradient
        plain = self.plain.values(points)
        for blend in self.exponentials:
            k = blend.output
            gradient[:, :, k] = blend.gradient(points, plain[:, k], gradient[:, :, k])
        values = self._blend_in_place(points, plain)
        return gradient * (self.clip(values) == values)[:, None]

    def clip(self, values: Floats) -> Floats:
        """Bring values of the outputs within the bounds."""
        return values if self.bounds is None else np.clip(values, *self.bounds)

    def blocks(self) -> Iterator[tuple[slice, "Predictor"]]:
        """Yield each of the `output_blocks`, with the predictor of those outputs."""
        for outputs in output_blocks(self.plain.coefficients.shape[1]):
            yield outputs, self.of_outputs(outputs.start, outputs.stop - outputs.start)

    def of_outputs(self, first: int, count: int) -> "Predictor":
        """Return the predictor of `count` consecutive outputs."""
        outputs = slice(first, first + count)
        basis, coefficients, kernels = self.plain
        if self.is_polynomial:
            return Predictor(LinearCombination(basis, coefficients[:, outputs]))
        kernels = tuple(term._replace(loading=term.loading[:, outputs].copy()) for term in kernels)
        plain = LinearCombination(basis, coefficients[:, outputs].copy(), kernels)
        shifted = (blend._replace(output=blend.output - first) for blend in self.exponentials)
        blends = tuple(blend for blend in shifted if 0 <= blend.output < count)
        return Predictor(plain, blends, None if self.bounds is None else self.bounds[:, outputs])

    def in_coordinates(self, inputs: JointDistribution) -> "Predictor":
        """Return the same function, of the working coordinates that `inputs` draws."""
        of_points = inputs.of_points
        assert of_points is not None
        # A kernel finds a label by its position, which a working coordinate does not show.
        if of_points is not self.plain.basis.inputs or of_points.is_labelled.any():
            predictor = _ByWayOfPoints(*self)
            predictor.inputs = of_points
            return predictor
        blends = tuple(
            blend._replace(exponent=blend.exponent.in_coordinates(inputs))
            for blend in self.exponentials
        )
        return Predictor(self.plain.in_coordinates(inputs), blends, self.bounds)

    def _blend_in_place(self, points: Floats, plain: Floats) -> Floats:
        for blend in self.exponentials:
            plain[:, blend.output] = blend.blend(points, plain[:, blend.output])
        return plain


class _ByWayOfPoints(Predictor):
    """A predictor whose `values` takes the working coordinates of `inputs`."""

    inputs: JointDistribution

    def values(self, points: Floats) -> Floats:
        return super().values(self.inputs.from_working(points.copy()))


class LinearCombination(NamedTuple):
    """basis(x) @ coefficients, plus any kernel expansions: a function with k outputs.

    The learner's bases are products of polynomials, and start with the constant.
    """

    basis: Basis
    coefficients: Floats  # (m, k)
    kernels: tuple["KernelExpansion", ...] = ()

    @classmethod
    def constant(cls, inputs: JointDistribution, values: Floats) -> "LinearCombination":
        return cls(ProductBasis(inputs, np.zeros((1, len(inputs)), np.int64)), values[None])

    @classmethod
    def of(cls, parts: Sequence["LinearCombination"]) -> "LinearCombination":
        """Add up combinations of products, in the union of their bases."""
        return cls.of_mapped(parts, [None] * len(parts))

    @classmethod
    def of_mapped(
        cls, parts: Sequence["LinearCombination"], matrices: Sequence[Floats | None]
    ) -> "LinearCombination":
        """Return the function whose values are the sum of each part's values @ its matrix.

        None stands for the identity, which the first part must have.
        """
        n_outputs = parts[0].coefficients.shape[1]
        stacked = np.vstack([part.indices for part in parts])
        indices, rows = np.unique(stacked, axis=0, return_inverse=True)
        ends = np.cumsum([part.basis.dim for part in parts])
        rows_by_part = np.split(rows.ravel(), ends[:-1])
        coefficients = np.zeros((len(indices), n_outputs))
        kernels: list[KernelExpansion] = []
        for part, matrix, terms in zip(parts, matrices, rows_by_part, strict=True):
            if matrix is None:
                coefficients[terms] += part.coefficients
                kernels += part.kernels
                continue
            for outputs in output_blocks(n_outputs):
                coefficients[terms, outputs] += part.coefficients @ matrix[:, outputs]
            kernels += [term._replace(loading=term.loading @ matrix) for term in part.kernels]
        return cls(ProductBasis(parts[0].basis.inputs, indices), coefficients, tuple(kernels))

    @property
    def indices(self) -> Ints:
        """The (m, d) degrees of the basis, which must be one of polynomials."""
        assert isinstance(self.basis, IndexedBasis)
        return self.basis.indices

    @property
    def cost(self) -> int:
        """The time that one point takes, very roughly in nanoseconds."""
        polynomial = self.basis.dim * (1 + self.coefficients.shape[1] // 16)
        return polynomial + sum(len(k.centres) * (k.centres.shape[1] + 8) for k in self.kernels)

    def values(self, points: Floats) -> Floats:
        values = self.basis.combine(points, self.coefficients)
        for term in self.kernels:
            values += term.values(points)
        return values

    def gradient(self, points: Floats) -> Floats:
        gradient = self.basis.gradient(points, self.coefficients)
        for term in self.kernels:
            gradient += term.gradient(points)
        return gradient

    def scaled(self, factor: float) -> "LinearCombination":
        kernels = tuple(term._replace(loading=term.loading * factor) for term in self.kernels)
        return LinearCombination(self.basis, self.coefficients * factor, kernels)

    def in_coordinates(self, inputs: JointDistribution) -> "LinearCombination":
        """Return the same formula, applied to the working coordinates that `inputs` computes."""
        kernels = (term._replace(cube=term.cube._replace(inputs=inputs)) for term in self.kernels)
        basis = ProductBasis(inputs, self.indices)
        return LinearCombination(basis, self.coefficients, tuple(kernels))


class KernelExpansion(NamedTuple):
    """kernel(x, centres) @ weights @ loading: the mean of a Gaussian process."""

    cube: UnitCubeMap
    kernel: Kernel
    centres: Floats  # in the cube
    weights: Floats
    loading: Floats  # from the columns of the weights to the outputs

    def values(self, points: Floats) -> Floats:
        blocks = [self.kernel.matrix(a, self.centres) @ self.weights for a in self._blocks(points)]
        return np.concatenate(blocks) @ self.loading

    def gradient(self, points: Floats) -> Floats:
        blocks = [self.kernel.gradient(a, self.centres, self.weights) for a in self._blocks(points)]
        return self.cube.pull_back(points, np.concatenate(blocks)) @ self.loading

    def _blocks(self, points: Floats) -> Iterator[Floats]:
        """Map the points into the cube, and split them into at least one block."""
        in_cube = self.cube.place(points)
        size = max(512, _BLOCK // len(self.centres))
        return (in_cube[start : start + size] for start in range(0, max(len(in_cube), 1), size))


class ExponentialBlend(NamedTuple):
    """One output as sign · exp(exponent), fitted to its logarithm, and blended with its plain fit.

    The plain fit's error does not shrink with the value. So its weight fades where the value is
    small, which then keeps its sign and its digits. Saved files hold the numbers in this order.
    """

    output: int
    exponent: LinearCombination
    sign: float
    min_exponent: float
    max_exponent: float
    weight: float  # of the exponential where the value is large
    fade_size: float  # the size at which the plain fit has half of its weight

    def blend(self, points: Floats, plain: Floats) -> Floats:
        """Return the output's (n,) values, given those of its plain fit."""
        exponential, fade = self._exponential_and_fade(self.exponent.values(points)[:, 0])
        return exponential + (1 - self.weight) * fade * (plain - exponential)

    def gradient(self, points: Floats, plain: Floats, plain_gradient: Floats) -> Floats:
        """Return the output's (n, d) derivatives, given its plain fit's values and derivatives."""
        logs = self.exponent.values(points)
        exponential, fade = self._exponential_and_fade(logs)
        plain_weight = (1 - self.weight) * fade
        through_fade = 2 * plain_weight * (1 - fade) * (plain[:, None] - exponential)
        by_log = exponential * (1 - plain_weight) + through_fade
        by_log *= (self.min_exponent < logs) & (logs < self.max_exponent)
        return by_log * self.exponent.gradient(points)[:, :, 0] + plain_weight * plain_gradient

    def _exponential_and_fade(self, logs: Floats) -> tuple[Floats, Floats]:
        """Return the exponential, and a factor that goes from 0 to 1 as it outgrows `fade_size`."""
        size = np.exp(np.clip(logs, self.min_exponent, self.max_exponent))
        return self.sign * size, np.square(size / np.hypot(size, self.fade_size))


def output_blocks(k: int) -> list[slice]:
    """Split k outputs into blocks, so that an array of terms or points by outputs stays small."""
    starts = range(0, k, _OUTPUTS_AT_ONCE)
    return [slice(start, min(start + _OUTPUTS_AT_ONCE, k)) for start in starts]


def unbounded(k: int) -> Floats:
    """Return (2, k) bounds that are all infinite."""
    return np.tile([[-np.inf], [np.inf]], k)
