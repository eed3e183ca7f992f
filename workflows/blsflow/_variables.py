"""The variables of a store."""

from . import _options

PENDING, DONE, FAILED = 0, 1, 2

MEANINGS = {
    "z": "spectral norm of G - I",
    "n": "points in the design",
    "n_drawn": "points before subsampling",
    "rounds": "rounds of resampling",
    "error": "absolute RMS error on the test points",
    "seconds": "computing time",
}
RESERVED_NAMES = {
    *MEANINGS,
    *map(_options.dimension_name, _options.DEFAULTS),
    *("status", "trial", "m", "log", "log10_error", "point", "input"),
    *("done", "failed", "pending", "pairs", "p_stable", "quantile", "message"),
}
