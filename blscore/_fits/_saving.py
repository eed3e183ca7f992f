"""The file of a saved surrogate: plain arrays, and one JSON header, in an .npz archive."""

import json
import os
import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .. import _arguments
from .._arguments import Floats
from .._errors import BlsWarning
from .._inputs import rebuilt
from .._spaces import CombinedBasis, PolynomialSpace, ProductBasis, Space, Subspace, basis_of

FORMAT_VERSION = 1
MAX_BYTES = 2 * 10**9


def write(
    path: str | os.PathLike[str], space: Space, arrays: dict[str, Any], header: dict[str, Any]
) -> None:
    # The basis is rebuilt on loading. Its values here show whether it came out the same.
    probes = space.sample_inputs(4, rng=0)
    arrays = arrays | {"probes": probes, "basis_at_probes": space(probes)}
    basis = basis_of(space)
    while isinstance(basis, CombinedBasis):
        inner = arrays.get("combinations", np.eye(basis.dim))
        arrays["combinations"] = basis.combinations @ inner
        basis = basis.parent
    if not isinstance(basis, ProductBasis):
        raise ValueError(
            "a surrogate in a FunctionSpace cannot be saved, since the file holds no "
            "code; keep its coefficients, and build the space again from your functions"
        )
    inputs = basis.inputs
    for name, measure in zip(inputs.names, inputs.measures, strict=True):
        if measure.source is None:
            raise ValueError(
                f"this surrogate cannot be saved: the file names each distribution by scipy's name "
                f"and numbers, and {name} has none; give {name} as a column of data instead"
            )
    header = header | {
        "format_version": FORMAT_VERSION,
        "inputs": [[n, m.source] for n, m in zip(inputs.names, inputs.measures, strict=True)],
        "correlation": None if inputs.correlation is None else inputs.correlation.tolist(),
    }
    arrays |= {"indices": basis.indices, "header": np.frombuffer(json.dumps(header).encode(), "u1")}
    if sum(array.nbytes for array in arrays.values()) > MAX_BYTES - 10**4:
        raise ValueError(
            f"this surrogate is above the limit of {MAX_BYTES / 1e9:.0f} GB for a file"
        )
    # By way of a temporary file, so that a full disk does not cost the earlier model.
    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        np.savez_compressed(Path(folder, "model.npz"), **arrays)
        os.replace(Path(folder, "model.npz"), path)


def read(path: str | os.PathLike[str]) -> tuple[Space, dict[str, Floats], float, tuple[str, ...]]:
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
                return _surrogate_parts(header, arrays)
        except (
            *(ValueError, KeyError, TypeError, IndexError, AttributeError, EOFError, OSError),
            *(MemoryError, RuntimeError, OverflowError, zipfile.BadZipFile, zlib.error),
        ) as error:
            raise ValueError(f"{path} is not a saved surrogate, or is damaged: {error}") from error
    raise ValueError(
        f"{path} has format_version {header['format_version']}, and this blscore knows up to "
        f"{FORMAT_VERSION}; upgrade blscore"
    )


def _surrogate_parts(
    header: dict[str, Any], arrays: dict[str, Any]
) -> tuple[Space, dict[str, Floats], float, tuple[str, ...]]:
    inputs = {name: rebuilt(source) for name, source in header["inputs"]}
    space: Space
    with warnings.catch_warnings():  # heavy tails were announced when it was fitted
        warnings.simplefilter("ignore", BlsWarning)
        options = {"index_set": arrays["indices"], "correlation": header["correlation"]}
        space = PolynomialSpace(inputs, None, **options)
    if "combinations" in arrays:
        space = Subspace(space, arrays["combinations"])
    if not np.allclose(space(arrays["probes"]), arrays["basis_at_probes"], rtol=1e-5, atol=1e-5):
        raise ValueError("its basis, built again here, differs from the one that was saved")
    coefficients = _arguments.values(arrays["coefficients"], space.dim)
    names = tuple(map(str, header["output_names"]))
    are_names_complete = len(names) in (0, coefficients[0].size)
    if arrays["loo_error"].shape != coefficients.shape[1:] or not are_names_complete:
        raise ValueError("its arrays disagree on the number of outputs")
    parts = {"coefficients": coefficients, "loo_error": arrays["loo_error"].astype(float)}
    return space, parts, float(header["z"]), names
