"""Saved surrogates as the commands, plots and reports meet them."""

from __future__ import annotations  # evaluating them would import the core

import os
import zipfile

import numpy as np

import blscore

from ._errors import InputError


def is_model_file(path: str | os.PathLike[str]) -> bool:
    """By its name or its members, since a store may be a zip file too."""
    name = os.fspath(path)
    return name.endswith(".npz") or (os.path.isfile(name) and _has_coefficients(name))


def load_model(path: str | os.PathLike[str]) -> blscore.Surrogate:
    try:
        return blscore.load(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(str(error)) from None


def output_names(surrogate: blscore.Surrogate) -> list[str]:
    count = surrogate.coefficients[0].size
    return list(surrogate.output_names) or [f"y{k + 1}" if count > 1 else "y" for k in range(count)]


def evenly_spaced(count: int, most: int) -> list[int]:
    """At most `most` of 0 to count - 1, with both ends."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def _has_coefficients(file: str) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "coefficients.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False
