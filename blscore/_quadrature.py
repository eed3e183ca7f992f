"""Gauss rules, from the recurrence."""

import functools
import math

import numpy as np
from scipy import linalg

from . import _checks
from ._checks import Floats
from ._measures import Family, Measure

MAX_NODES, MAX_NODES_PER_INPUT = 2_000_000, 4000
_USUAL_NODES = 250_000


@functools.lru_cache(maxsize=64)
def gauss_rule(family: Family, n: int) -> tuple[Floats, Floats]:
    """Nodes and weights. Weights are 1 / Σ p_k², which keeps even the tiny ones accurate."""
    a, b = family.recurrence(n - 1)
    nodes = linalg.eigvalsh_tridiagonal(a, b[1:]) if n > 1 else a
    with np.errstate(over="ignore", invalid="ignore"):
        total = functools.reduce(
            np.add, map(np.square, family.polynomials(n - 1, nodes, np.ones(n)))
        )
    is_felt = np.isfinite(total)
    return _checks.read_only(nodes[is_felt]), _checks.read_only(1 / total[is_felt])


def tensor_rule(inputs: list[tuple[Measure, int]], n_nodes: int | None) -> tuple[Floats, Floats]:
    """The product of Gauss rules, for inputs given with the degree that each must resolve."""
    if n_nodes is None:
        # With only degree + 1 nodes, an error of the next degree would vanish at all of them.
        share = int(_USUAL_NODES ** (1 / len(inputs)))
        counts = [max(min(2 * degree + 100, share), degree + 3) for _, degree in inputs]
    else:
        least = max(degree for _, degree in inputs) + 1
        counts = [_checks.integer("n_nodes", n_nodes, least, MAX_NODES_PER_INPUT)] * len(inputs)
    if math.prod(counts) > MAX_NODES:
        raise ValueError(
            f"quadrature in {len(inputs)} inputs needs {' x '.join(map(str, counts[:8]))}"
            f"{' x ...' * (len(counts) > 8)} nodes, above the limit of {MAX_NODES:,}; "
            "measure the error on test points instead"
        )
    rules = [gauss_rule(measure.family, n) for (measure, _), n in zip(inputs, counts, strict=True)]
    lines = [measure.place(nodes) for (measure, _), (nodes, _) in zip(inputs, rules, strict=True)]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(inputs))
    return points, np.ravel(functools.reduce(np.multiply.outer, [weights for _, weights in rules]))
