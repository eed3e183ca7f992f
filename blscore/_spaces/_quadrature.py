"""Tensor products of Gauss rules."""

import contextlib
import functools
import math

import numpy as np

from .. import _arguments
from .._arguments import Floats
from .._inputs import Inputs

MAX_NODES, MAX_NODES_PER_INPUT = 2_000_000, 4000
_USUAL_NODES = 250_000


def tensor_rule(inputs: Inputs, degrees: list[int], n_nodes: int | None) -> tuple[Floats, Floats]:
    """A rule that resolves polynomials of these degrees. A discrete input uses all its values."""
    families = [measure.family for measure in inputs.measures]
    if n_nodes is None:
        # With only degree + 1 nodes, an error of the next degree would vanish at all of them.
        share = int(_USUAL_NODES ** (1 / len(inputs)))
        counts = [max(min(2 * degree + 100, share), degree + 3) for degree in degrees]
    else:
        most = min(MAX_NODES_PER_INPUT, *(4 * family.max_degree for family in families))
        counts = [_arguments.integer("n_nodes", n_nodes, max(degrees) + 1, most)] * len(inputs)
    counts = [
        int(f.n_values) if f.n_values < math.inf else n
        for f, n in zip(families, counts, strict=True)
    ]
    if math.prod(counts) > MAX_NODES:
        raise ValueError(
            f"quadrature in {len(inputs)} inputs needs {' x '.join(map(str, counts[:8]))}"
            f"{' x ...' * (len(counts) > 8)} nodes, above the limit of {MAX_NODES:,}; "
            "measure the error on test points instead"
        )
    nodes, weights = zip(*(f.rule(n) for f, n in zip(families, counts, strict=True)), strict=True)
    points = inputs.place([grid.ravel() for grid in np.meshgrid(*nodes, indexing="ij")])
    return points, np.ravel(functools.reduce(np.multiply.outer, weights))


def is_tensor_rule(points: Floats, inputs: Inputs, degrees: list[int]) -> bool:
    """Whether these are the nodes of `tensor_rule`, which lie far out by design."""
    families = [measure.family for measure in inputs.measures]
    counts = [int(each.n_values) for each in families if each.n_values < math.inf]
    continuous = max(len(families) - len(counts), 1)
    for n_nodes in None, round((len(points) / math.prod(counts)) ** (1 / continuous)):
        with contextlib.suppress(ValueError):
            if np.array_equal(points, tensor_rule(inputs, degrees, n_nodes)[0]):
                return True
    return False
