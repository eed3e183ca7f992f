"""A basis on a domain as named arrays, for a saved surrogate. The names never change.

The file holds the nodes and every step of the basis, so that no later choice of nodes changes what
the coefficients mean. A finite domain is its own nodes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arguments import Ints
from .._inputs.point_cloud import PointCloud
from .._inputs.restricted import RestrictedDistribution
from .._spaces.arnoldi import ArnoldiPolynomials, ArnoldiStep
from .._spaces.domain_basis import DomainBasis, Part
from .._spaces.nodes import OnNodes
from .predictor_arrays import Arrays, basis_from_arrays, numbered_names, read_array


def domain_to_arrays(basis: DomainBasis) -> dict[str, Any]:
    inputs = basis.inputs
    arrays = {"domain.columns": basis.columns, "domain.frame": inputs.frame}
    if inputs.cloud is not None:
        arrays |= {"cloud": inputs.cloud.points, "cloud.weights": inputs.cloud.weights}
    for number, (functions, nodes, weights, error) in enumerate(basis.parts):
        name = f"part{number}"
        arrays[name] = functions.indices
        arrays[f"{name}.error"] = np.array([error])
        arrays[f"{name}.factors.indices"] = functions.factor_basis.indices
        arrays[f"{name}.factors.means"] = functions.factor_means
        arrays[f"{name}.factors.mixing"] = functions.factor_mixing
        if inputs.constrained_part.exact_rule() is None:
            arrays |= {f"{name}.nodes": nodes, f"{name}.weights": weights}
        for j, step in enumerate(functions.steps):
            arrays[f"{name}.step{j}"] = np.array([step.factors, step.parents])
            arrays[f"{name}.step{j}.from_candidates"] = step.from_candidates
            arrays[f"{name}.step{j}.from_earlier"] = step.from_earlier
    return arrays


def cloud_from_arrays(arrays: Arrays, spellings: Mapping[str, Any]) -> PointCloud | None:
    """Read the cloud of a surrogate whose inputs have these spellings, if it has one."""
    if "cloud" not in arrays:
        return None
    points = read_array(arrays, "cloud", -1, len(spellings))
    columns = {}
    for (name, spelling), column in zip(spellings.items(), points.T, strict=True):
        labels = spelling.get("labels")
        columns[name] = np.array(labels)[column.astype(np.int64)] if labels else column
    return PointCloud(columns, weights=read_array(arrays, "cloud.weights", len(points)))


def domain_from_arrays(
    arrays: Arrays, inputs: RestrictedDistribution, indices: Ints
) -> DomainBasis:
    """Read a basis, and give its new `inputs` the frame that its polynomials were made in."""
    inputs.frame = read_array(arrays, "domain.frame", 2, len(inputs))
    constrained = inputs.constrained_part
    constrained.frame = np.ascontiguousarray(inputs.frame[:, inputs.is_constrained])
    parts = [
        _part_from_arrays(arrays, name, constrained) for name in numbered_names(arrays, "part")
    ]
    columns = read_array(arrays, "domain.columns", len(indices)).astype(np.int64)
    return DomainBasis(inputs, indices, parts, columns)


def _part_from_arrays(arrays: Arrays, name: str, inputs: RestrictedDistribution) -> Part:
    steps = []
    n_functions = 1
    for stem in numbered_names(arrays, f"{name}.step"):
        factors, parents = read_array(arrays, stem, 2, -1).astype(np.int64)
        from_candidates = read_array(arrays, f"{stem}.from_candidates", -1, len(factors))
        from_earlier = read_array(arrays, f"{stem}.from_earlier", len(from_candidates), n_functions)
        steps.append(ArnoldiStep(factors, parents, from_candidates, from_earlier))
        n_functions += len(from_candidates)
    indices = read_array(arrays, name, n_functions, len(inputs)).astype(np.int64)
    factor_basis = basis_from_arrays(arrays, f"{name}.factors", inputs)
    factor_means = read_array(arrays, f"{name}.factors.means", factor_basis.dim)
    mixing = read_array(arrays, f"{name}.factors.mixing", factor_basis.dim, factor_basis.dim)
    functions = ArnoldiPolynomials(indices, factor_basis, factor_means, mixing, tuple(steps))
    rule = inputs.exact_rule()
    if rule is None:
        nodes = read_array(arrays, f"{name}.nodes", -1, len(inputs))
        rule = nodes, read_array(arrays, f"{name}.weights", len(nodes))
    (error,) = read_array(arrays, f"{name}.error", 1).tolist()
    return OnNodes(functions, *rule, error)
