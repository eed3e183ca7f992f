"""The variables of a store."""

from ._settings import DEFAULTS, dimension_name

PENDING, DONE, FAILED = 0, 1, 2

MEANINGS = {
    "z": "spectral norm of G - I",
    "n": "points in the design",
    "n_drawn": "points before subsampling",
    "rounds": "rounds of resampling",
    "error": "absolute RMS error on the test points",
    "seconds": "computing time",
}
OPTIONAL = {
    "quadrature_error": "absolute RMS error by quadrature",
    "best_error": "least RMS error in the space",
    "points": "the design's points, sorted",
}
RESERVED_NAMES = {
    *MEANINGS,
    *OPTIONAL,
    "error_ratio",
    *map(dimension_name, DEFAULTS),
    *("status", "trial", "m", "log", "log10_error", "point", "input"),
    *("done", "failed", "pending", "pairs", "p_stable", "quantile", "message"),
}
