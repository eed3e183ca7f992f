"""The file of a saved surrogate: plain arrays, and one JSON header, in an .npz archive."""

import dataclasses
import functools
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats
from .._atomic_write import atomic_write
from .._errors import Diagnostic
from .._inputs.plain_data import (
    MisreadShift,
    from_saved,
    least_saved_version,
    to_saved,
    to_spelling,
)
from .._inputs.restricted import RestrictedDistribution, joint_distribution, unsavable_diagnostics
from .._spaces.basis import Basis, IndexedBasis
from .._spaces.domain_basis import DomainBasis
from .._spaces.polynomial import checked_indices, polynomial_space
from .._spaces.products import ProductBasis
from .._spaces.space import CombinedBasis, Space, Subspace, basis_of
from .accuracy import Accuracy
from .domain_arrays import cloud_from_arrays, domain_from_arrays, domain_to_arrays
from .fitted_model import FittedModel
from .predictive_std import PredictiveStd, deviations_from_arrays, deviations_to_arrays
from .predictor import LinearCombination
from .predictor_arrays import Arrays, predictor_from_arrays, predictor_to_arrays, read_array
from .sampling import ExpandedPredictor, SampledMoments

FORMAT_VERSION = 6
MAX_BYTES = 2 * 10**9
_LEARNED_VERSION = 3  # the first format to hold a predictor beyond the coefficients
_DOMAIN_VERSION = 5
_CHANGED_INPUTS_VERSION = 6
_ORIGINAL = "original/"  # starts the names of the arrays of a surrogate as it was fitted
_ERRORS_OF_A_DAMAGED_FILE = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    EOFError,
    OSError,
    MemoryError,
    RuntimeError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
)
Header = dict[str, Any]


def write_model(
    model: FittedModel, path: str | os.PathLike[str], *, scratch: Path | None = None
) -> None:
    """Save a surrogate by `atomic_write`, so that a full disk does not cost the earlier file."""
    arrays = _model_to_arrays(model)
    if sum(array.nbytes for array in arrays.values()) > MAX_BYTES - 10**4:
        raise ValueError(
            f"this surrogate is above the limit of {MAX_BYTES / 1e9:.0f} GB for a file; fit and "
            "save its outputs in several parts"
        )
    with atomic_write(Path(path), scratch=scratch) as file:
        np.savez_compressed(file, **arrays)


def _model_to_arrays(model: FittedModel) -> dict[str, Any]:
    for diagnostic in unsavable_diagnostics(model.inputs.constraints):
        raise ValueError(diagnostic.message)
    arrays: dict[str, Any] = {"coefficients": model.coefficients}
    arrays |= _accuracy_to_arrays(model.accuracy)
    # The basis is rebuilt on loading. Its values here show whether it came out the same.
    probes = model.space.sample_inputs(4, rng=0)
    arrays |= {"probes": probes, "basis_at_probes": model.space(probes)}
    if model.original:  # which holds the function, and its deviations
        arrays = {name: each for name, each in arrays.items() if not name.startswith("deviation")}
        of_original = _model_to_arrays(model.original)
        arrays |= {_ORIGINAL + name: array for name, array in of_original.items()}
        if model.expanded.sampled:
            arrays["sampled"] = np.array(model.expanded.sampled)
    elif model.learned:
        arrays |= predictor_to_arrays(model.learned)
        arrays["values_at_probes"] = model.predictor.values(probes)
    arrays |= _basis_to_arrays(model.basis)
    arrays["header"] = np.frombuffer(json.dumps(_header(model)).encode(), "u1")
    return arrays


def _accuracy_to_arrays(accuracy: Accuracy) -> dict[str, Any]:
    arrays = {
        "loo_error": accuracy.error,
        "coefficient_errors": accuracy.coefficient_errors,
        "inflation": accuracy.inflation,
        "held_back": accuracy.held_back,
        "run_digests": accuracy.run_digests,
        "run_values": accuracy.run_values,
        "failures": accuracy.failures,
        "limits": accuracy.limits,
        "extrapolated": np.array(accuracy.extrapolated) if accuracy.extrapolated else None,
    }
    if accuracy.deviations:
        arrays |= deviations_to_arrays(accuracy.deviations)
    return {name: array for name, array in arrays.items() if array is not None}


def _basis_to_arrays(basis: Basis) -> dict[str, Any]:
    """Describe a basis of polynomials, or a subspace of one however deeply nested."""
    arrays: dict[str, Any] = {}
    while isinstance(basis, CombinedBasis):
        arrays["combinations"] = basis.combinations @ arrays.get("combinations", np.eye(basis.dim))
        basis = basis.parent
    if isinstance(basis, DomainBasis):
        arrays |= domain_to_arrays(basis)
    if not isinstance(basis, IndexedBasis):
        raise ValueError(
            "a surrogate in a FunctionSpace cannot be saved, since the file holds no "
            "code; keep its coefficients, and build the space again from your functions"
        )
    return arrays | {"indices": basis.indices}


def _header(model: FittedModel) -> Header:
    """Write the header, in the earliest format that will do, so that older releases can read it."""
    inputs = model.inputs
    version = _LEARNED_VERSION if model.learned else 1
    saved_inputs = []
    for k, (name, marginal) in enumerate(zip(inputs.names, inputs.marginals, strict=True)):
        if marginal.plain is None:
            raise ValueError(
                "this surrogate cannot be saved: a file holds each distribution as a scipy name "
                f"and parameters, and the distribution of {name} has no such name; give {name} as "
                "a column of data instead"
            )
        saved_inputs.append([name, to_saved(marginal.plain)])
        version = max(version, least_saved_version(marginal.plain, inputs.is_correlated(k)))
    of_domain = {}
    if inputs.domain is not None:
        version = max(version, _DOMAIN_VERSION)
        of_domain["constraints"] = [constraint.text for constraint in inputs.constraints]
    if model.original:
        version = _CHANGED_INPUTS_VERSION
    accuracy = model.accuracy
    return {
        "z": model.z,
        "output_names": model.output_names,
        "loo_is_weak": accuracy.has_too_few_runs,
        "freedom": accuracy.degrees_of_freedom,
        "caveats": accuracy.caveats,
        "tail_caveat": accuracy.tail_caveat,
        "law_caveat": accuracy.distribution_caveat,
        "n_runs": accuracy.n_runs,
        "format_version": version,
        "inputs": saved_inputs,
        "correlation": None if inputs.correlation is None else inputs.correlation.tolist(),
        **of_domain,
    }


def read_model(path: str | os.PathLike[str]) -> tuple[FittedModel, list[Diagnostic]]:
    """Read a saved surrogate of any format so far. Any other file raises ValueError."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES / 1e9:.0f} GB")
            file.seek(0)
            with np.load(file, allow_pickle=False) as loaded:
                arrays = dict(loaded)
            header = json.loads(arrays["header"].tobytes())
            if header["format_version"] <= FORMAT_VERSION:
                return _restore_model(header, arrays)
        except _ERRORS_OF_A_DAMAGED_FILE as error:
            raise ValueError(f"{path} is not a saved surrogate, or is damaged: {error}") from error
    raise ValueError(
        f"{path} has format_version {header['format_version']}, and this blscore knows up to "
        f"{FORMAT_VERSION}; upgrade blscore"
    )


def _restore_model(header: Header, arrays: Arrays) -> tuple[FittedModel, list[Diagnostic]]:
    space, diagnostics = _restore_space(header, arrays)
    basis = basis_of(space)
    coefficients = _arguments.values(arrays["coefficients"], space.dim)
    names = tuple(map(str, header["output_names"]))
    are_names_complete = len(names) in (0, coefficients[0].size)
    if arrays["loo_error"].shape != coefficients.shape[1:] or not are_names_complete:
        raise ValueError("its arrays disagree on the number of outputs")
    learned = None
    original = _restore_original(basis, coefficients, arrays)
    if original:
        expansion = LinearCombination(basis, coefficients.reshape(basis.dim, -1))
        sampled = None
        if "sampled" in arrays:
            sampled = SampledMoments(*read_array(arrays, "sampled", 4, original.n_outputs))
        learned = ExpandedPredictor(original.predictor, expansion, sampled)
    elif header["format_version"] == _LEARNED_VERSION or "sampled" in arrays:
        learned = _restore_predictor(basis, coefficients, arrays)
    z = float(header["z"])
    accuracy = _restore_accuracy(basis, header, arrays)
    if original:
        accuracy = dataclasses.replace(accuracy, find_deviations=original.accuracy.find_deviations)
    find_accuracy = functools.partial(dataclasses.replace, accuracy)  # a lambda would not pickle
    diagnostics += basis.inputs.tail_diagnostics(only_missing_moments=True)
    diagnostics += [Diagnostic("runs", caveat) for caveat in accuracy.caveats]
    return FittedModel(space, coefficients, z, names, find_accuracy, learned, original), diagnostics


def _restore_original(basis: Basis, coefficients: Floats, arrays: Arrays) -> FittedModel | None:
    """Read the surrogate as it was fitted, if the file holds it under other inputs."""
    names = [name for name in arrays if name.startswith(_ORIGINAL)]
    if not names:
        return None
    own = {name.removeprefix(_ORIGINAL): arrays[name] for name in names}
    original, _ = _restore_model(json.loads(own["header"].tobytes()), own)
    has_same_inputs = original.inputs.labels == basis.inputs.labels
    if not has_same_inputs or original.output_shape != coefficients.shape[1:]:
        raise ValueError("it disagrees with its original on the inputs or the outputs")
    return original


def _restore_space(header: Header, arrays: Arrays) -> tuple[Space, list[Diagnostic]]:
    version = header["format_version"]
    inputs = {
        name: to_spelling(from_saved(name, entry, version)) for name, entry in header["inputs"]
    }
    # The inputs' own diagnostics were given when the surrogate was fitted.
    cloud = cloud_from_arrays(arrays, inputs)
    texts = [_arguments.text("a constraint", text) for text in header.get("constraints", [])]
    joint = joint_distribution(cloud or inputs, header["correlation"], texts)
    indices = checked_indices(joint, None, arrays["indices"])
    basis: IndexedBasis = ProductBasis(joint, indices)
    if isinstance(joint, RestrictedDistribution):
        basis = domain_from_arrays(arrays, joint, indices)
    space: Space = polynomial_space(basis)
    if "combinations" in arrays:
        space = Subspace(space, arrays["combinations"])
    if not np.allclose(space(arrays["probes"]), arrays["basis_at_probes"], rtol=1e-5, atol=1e-5):
        raise ValueError("its basis, built again here, differs from the one that was saved")
    diagnostics = []
    for name, spelling in inputs.items():
        distribution = spelling.get("distribution")
        if isinstance(distribution, MisreadShift) and distribution.lost_mass() > 1e-9:
            message = (
                f"this surrogate was fitted without some values of {name}, which hold "
                f"{distribution.lost_mass():.2g} of its probability, so its moments are off; "
                "fit it again"
            )
            diagnostics.append(Diagnostic("lost_values", message))
    return space, diagnostics


def _restore_predictor(basis: Basis, coefficients: Floats, arrays: Arrays) -> ExpandedPredictor:
    expansion = LinearCombination(basis, coefficients.reshape(basis.dim, -1))
    learned = predictor_from_arrays(arrays, expansion)
    values = learned.predictor.values(arrays["probes"])
    tolerance = 1e-3 * np.sqrt(learned.variance)
    if not np.isclose(values, arrays["values_at_probes"], rtol=1e-5, atol=tolerance).all():
        raise ValueError("its predictions, made again here, differ from those that were saved")
    return learned


def _optional_array(arrays: Arrays, name: str, n_columns: int) -> Floats | None:
    return read_array(arrays, name, -1, n_columns) if name in arrays else None


def _restore_accuracy(basis: Basis, header: Header, arrays: Arrays) -> Accuracy:
    """Read a surrogate's accuracy. Older files lack all of it but the error."""
    shape = arrays["coefficients"].shape
    coefficient_errors = arrays.get("coefficient_errors")
    if coefficient_errors is not None and coefficient_errors.shape != shape:
        raise ValueError("its coefficients and their errors disagree in shape")
    inflation = arrays.get("inflation")
    if inflation is not None and inflation.size not in (1, math.prod(shape[1:])):
        raise ValueError("its errors disagree on the number of outputs")
    held_back = arrays.get("held_back")
    if held_back is not None and held_back.shape[1:] != (2, *shape[1:]):
        raise ValueError("its runs disagree on the number of outputs")
    error = arrays["loo_error"].astype(float)
    freedom = _arguments.positive("freedom", header.get("freedom", Accuracy.degrees_of_freedom))
    n_runs = _arguments.integer("n_runs", header["n_runs"], 0) if header.get("n_runs") else None
    limits = arrays.get("limits")
    if limits is not None and limits.shape != (2, error.size):
        raise ValueError("its limits disagree on the number of outputs")
    deviations = deviations_from_arrays(arrays, basis, error.size)
    return Accuracy(
        error=error,
        has_too_few_runs=bool(header.get("loo_is_weak")),
        coefficient_errors=coefficient_errors,
        inflation=inflation,
        degrees_of_freedom=freedom,
        held_back=held_back,
        run_digests=arrays.get("run_digests"),
        caveats=tuple(map(str, header.get("caveats", ()))),
        tail_caveat=str(header["tail_caveat"]) if header.get("tail_caveat") else None,
        distribution_caveat=str(header["law_caveat"]) if header.get("law_caveat") else None,
        n_runs=n_runs,
        run_values=_optional_array(arrays, "run_values", error.size),
        failures=_optional_array(arrays, "failures", len(basis.inputs) + 1),
        limits=limits,
        extrapolated=tuple(
            _arguments.integer("an extrapolated output", k, 0, error.size - 1)
            for k in arrays.get("extrapolated", np.empty(0)).tolist()
        ),
        find_deviations=functools.partial(PredictiveStd, *deviations) if deviations else None,
    )
