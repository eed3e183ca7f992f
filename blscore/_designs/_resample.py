"""Resampling: the best of many candidate samples."""

import math

from .._fits import z_of_rows
from .._spaces import Basis, Stream

_POINTS_PER_BATCH = 2**16
# The screen rounds differently from z_of_rows. Near ties pass it, and z_of_rows alone decides.
_MARGIN = 1e-9


def best_candidate(
    basis: Basis, stream: Stream, n: int, start: int, stop: int
) -> tuple[float, int]:
    """The least Z among candidates start to stop - 1, and the first candidate that has it."""
    best_z, best = math.inf, start
    batch = max(1, _POINTS_PER_BATCH // (n * len(basis.inputs)))
    batch = 1 << (batch.bit_length() - 1)  # a power of two leaves no vector lane idle
    for first in range(start, stop, batch):
        candidates = basis.candidates(stream, n, first, min(first + batch, stop))
        next_contender = basis.screen(candidates)
        i = 0 if first == start else next_contender(0, best_z + _MARGIN)
        while i < len(candidates):
            z = z_of_rows(basis.rows(candidates[i]))
            if z < best_z:
                best_z, best = z, first + i
            if best_z == 0:
                return best_z, best
            i = next_contender(i + 1, best_z + _MARGIN)
    return best_z, best
