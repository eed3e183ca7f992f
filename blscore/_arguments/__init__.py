"""What users may pass, and how it is checked. It is the one folder that `blsflow` may import."""

from ._arrays import Floats, Ints, finite_array, independent_qr, points, read_only, values
from ._checks import Seed, choice, finite, fraction, generator, integer, point_count
from ._faults import ArgumentError, at_fault, bad_value
from ._given_inputs import GivenInput, given_inputs, is_stock, parameters_of, shape_names
from ._options import (
    DELTA,
    EFFORT,
    ETA,
    GREEDY,
    METHOD,
    N_RESAMPLES,
    DesignArguments,
    DesignOptions,
)

__all__ = [
    "DELTA",
    "EFFORT",
    "ETA",
    "GREEDY",
    "METHOD",
    "N_RESAMPLES",
    "ArgumentError",
    "DesignArguments",
    "DesignOptions",
    "Floats",
    "GivenInput",
    "Ints",
    "Seed",
    "at_fault",
    "bad_value",
    "choice",
    "finite",
    "finite_array",
    "fraction",
    "generator",
    "given_inputs",
    "independent_qr",
    "integer",
    "is_stock",
    "parameters_of",
    "point_count",
    "points",
    "read_only",
    "shape_names",
    "values",
]
