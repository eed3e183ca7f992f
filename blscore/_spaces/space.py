"""`Space`, the public face of every approximation space, and `Subspace`, a part of another."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments
from .._arguments import Floats, Seed
from .._errors import Diagnostic, warn_of
from .._inputs.restricted import RestrictedDistribution
from .basis import Basis, IndexedBasis


class Space(ABC):
    """An m-dimensional space of functions, with a basis orthonormal for the inputs' measure μ.

    This is the base of `PolynomialSpace`, `Subspace` and `FunctionSpace`; do not subclass it.
    Calling a space on (n, d) points gives the (n, m) values of its basis.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> space.dim, space.input_names, space([0.0, 1.0]).shape
    (3, ('x1',), (2, 3))
    """

    @abstractmethod
    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._inputs = basis.inputs

    def __repr__(self) -> str:
        is_short = self.n_inputs <= 8
        inputs = ", ".join(self._inputs.variables()) if is_short else f"{self.n_inputs} inputs"
        if isinstance(self._inputs, RestrictedDistribution):
            inputs += f", {self._inputs.describe_domain()}"
        return f"<{type(self).__name__}: {self.dim} functions of {inputs}>"

    @property
    def dim(self) -> int:
        """The number m of basis functions."""
        return self._basis.dim

    @property
    def n_inputs(self) -> int:
        """The number d of inputs."""
        return len(self._inputs)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The keys of `inputs` if it was a dict; otherwise x1, x2 and so on."""
        return self._inputs.names

    @property
    def input_labels(self) -> dict[str, tuple[str, ...]]:
        """The labels of each input that has them. An array holds a label's position among them."""
        pairs = zip(self._inputs.names, self._inputs.labels, strict=True)
        return {name: labels for name, labels in pairs if labels}

    @property
    def support(self) -> Floats:
        """The (d, 2) lowest and highest declared value of each input, which may be infinite."""
        return self._inputs.bounds.copy()

    @property
    def orthonormality_error(self) -> float:
        """‖G - I‖₂ on a second, independent set of nodes. Z is uncertain by about this much.

        Nodes are the weighted points on which a basis is made orthonormal. Polynomials without
        constraints or a cloud need no nodes, and have the error 0.
        """
        return self._basis.orthonormality_error

    def __call__(self, x: ArrayLike) -> Floats:
        """Return the (n, m) values of the orthonormal basis at the (n, d) points `x`."""
        return self._basis.values(self._inputs.checked(x, "x"))

    def weight(self, x: ArrayLike) -> Floats:
        """Return the optimal weights m / Σ φ_j(x)², one for each point.

        Parameters
        ----------
        x
            (n, d) points.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
        >>> space.weight([1.0]).round(4)
        array([0.3333])
        """
        return self._basis.weights(self._inputs.checked(x, "x"))

    def sample_optimal(self, n: int, rng: Seed = None) -> Floats:
        """Return (n, d) independent draws from the optimal measure, dμ / weight.

        Parameters
        ----------
        n
            The number of points.
        rng
            A seed or a ``numpy.random.Generator``. By default, each call draws afresh.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
        >>> space.sample_optimal(5, rng=0).shape
        (5, 1)
        """
        return self._basis.draw_optimal(_arguments.integer("n", n, 0), _arguments.generator(rng))

    def sample_inputs(self, n: int, rng: Seed = None) -> Floats:
        """Return (n, d) independent draws from μ.

        Parameters
        ----------
        n
            The number of points.
        rng
            A seed or a ``numpy.random.Generator``. By default, each call draws afresh.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
        >>> space.sample_inputs(5, rng=0).shape
        (5, 1)
        """
        return self._inputs.draw(_arguments.integer("n", n, 0), _arguments.generator(rng))

    def quadrature(self, n_nodes: int | None = None) -> tuple[Floats, Floats]:
        """Return the points and weights of a tensor Gauss rule for μ.

        The rule is accurate for smooth functions of few inputs. For the error of any other
        function, use `best_approximation`. There is a warning if a `FunctionSpace` is not
        orthonormal on the rule. On a domain, the constrained inputs use the nodes on which the
        basis is orthonormal.

        Parameters
        ----------
        n_nodes
            The number of nodes for each input, which must exceed its degree. By default the rule
            is well beyond exact for polynomials, as far as 250,000 points allow. For a
            `FunctionSpace`, the default is doubled until the basis is orthonormal to 1%.

        Examples
        --------
        >>> import blscore as bls
        >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
        >>> x, weights = space.quadrature(3)
        >>> round(float(weights @ x[:, 0] ** 2), 4)
        0.3333
        """
        points, weights, diagnostics = self._basis.gauss_rule(n_nodes)
        warn_of(diagnostics)
        return points, weights


def basis_of(space: Any, name: str = "space") -> Basis:
    """Check the argument `name`, and return the `Basis` that its space keeps private."""
    if not isinstance(space, Space):
        raise TypeError(f"{name} must be a Space, such as PolynomialSpace(...), got {space!r}")
    return space._basis  # noqa: SLF001


class Subspace(Space):
    """The span of m combinations of the basis of `parent`.

    Sampling is exact, by rejection from the parent's optimal measure. A point takes
    parent.dim / m draws on average.

    Parameters
    ----------
    parent
        Any space.
    combinations
        A (parent.dim, m) array, whose column j holds the coefficients of function j. The
        columns are orthonormalised in order, so orthonormal ones stay as they are.

    Examples
    --------
    >>> import blscore as bls
    >>> space = bls.PolynomialSpace({"low": -1, "high": 1}, 2)
    >>> bls.Subspace(space, [[1, 0], [0, 1], [0, 1]])
    <Subspace: 2 functions in <PolynomialSpace: 3 functions of x1>>
    """

    def __init__(self, parent: Space, combinations: ArrayLike) -> None:
        parent_basis = basis_of(parent, "parent")
        matrix = _arguments.finite_array("combinations", combinations)
        if matrix.ndim != 2 or len(matrix) != parent.dim or not 1 <= matrix.shape[1] <= parent.dim:
            raise ValueError(
                f"combinations must have shape ({parent.dim}, m), with m from 1 to {parent.dim}, "
                f"got {matrix.shape}"
            )
        orthonormal, _ = _arguments.independent_qr("combinations", matrix)
        super().__init__(CombinedBasis(parent_basis, orthonormal))
        self._parent = parent

    def __repr__(self) -> str:
        return f"<Subspace: {self.dim} functions in {self._parent!r}>"


class CombinedBasis(Basis):
    """A basis whose coefficients in `parent` are the orthonormal columns of `combinations`."""

    def __init__(self, parent: Basis, combinations: Floats) -> None:
        self.parent = parent
        self.inputs = parent.inputs
        self.orthonormality_error = parent.orthonormality_error
        self.combinations = _arguments.read_only(combinations)

    @property
    def dim(self) -> int:
        return self.combinations.shape[1]

    @property
    def degrees(self) -> list[int]:
        return self.parent.degrees

    @property
    def means(self) -> Floats:
        return self.parent.means @ self.combinations

    @functools.cached_property
    def sampled_degrees(self) -> list[int]:
        return self.parent.sampled_degrees

    def values(self, points: Floats) -> Floats:
        return self.parent.values(points) @ self.combinations

    def gradient(self, points: Floats, coefficients: Floats) -> Floats:
        return self.parent.gradient(points, self.combinations @ coefficients)

    def gauss_rule(self, n_nodes: int | None) -> tuple[Floats, Floats, list[Diagnostic]]:
        return self.parent.gauss_rule(n_nodes)

    def as_products(self, coefficients: Floats) -> tuple[IndexedBasis, Floats] | None:
        return self.parent.as_products(self.combinations @ coefficients)

    def draw_optimal(self, n: int, rng: np.random.Generator) -> Floats:
        """Draw by rejection from the optimal measure of the parent."""
        parent = self.parent
        missing = n
        accepted = [np.empty((0, len(self.inputs)))]
        while missing > 0:
            count = math.ceil((missing + 2 * math.sqrt(missing)) * parent.dim / self.dim)
            points = parent.draw_optimal(min(count, max(64, 2**20 // parent.dim)), rng)
            # A projection is never longer than the vector, so this is a probability.
            chance = np.square(parent.rows(points) @ self.combinations).sum(axis=1) / parent.dim
            accepted.append(points[rng.random(len(points)) < chance])
            missing -= len(accepted[-1])
        return np.concatenate(accepted)[:n]
