"""What users may pass, and how it is checked. `blsflow` uses these checks too."""

from ._arrays import (
    Floats,
    Ints,
    finite_array,
    independent_qr,
    points,
    read_only,
    real_array,
    rounded_bounds,
    values,
)
from ._checks import Seed, choice, finite, fraction, generator, integer, point_count
from ._faults import ArgumentError, at_fault, bad_value
from ._keys import boolean, one_of, positive, table, text
from ._labels import (
    in_order_of,
    matching_keys,
    named_columns,
    output_names,
    warn_if_rows_are_shuffled,
)
from ._options import (
    DELTA,
    EFFORT,
    ETA,
    GREEDY,
    METHOD,
    N_RESAMPLES,
    SEARCH,
    DesignArguments,
    DesignOptions,
)
from ._suggestions import nearest, suggestion

__all__ = [
    "DELTA",
    "EFFORT",
    "ETA",
    "GREEDY",
    "METHOD",
    "N_RESAMPLES",
    "SEARCH",
    "ArgumentError",
    "DesignArguments",
    "DesignOptions",
    "Floats",
    "Ints",
    "Seed",
    "at_fault",
    "bad_value",
    "boolean",
    "choice",
    "finite",
    "finite_array",
    "fraction",
    "generator",
    "in_order_of",
    "independent_qr",
    "integer",
    "matching_keys",
    "named_columns",
    "nearest",
    "one_of",
    "output_names",
    "point_count",
    "points",
    "positive",
    "read_only",
    "real_array",
    "rounded_bounds",
    "suggestion",
    "table",
    "text",
    "values",
    "warn_if_rows_are_shuffled",
]
