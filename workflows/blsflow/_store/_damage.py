"""Finding trials that are marked as finished, and yet lack their values.

A lost or cut file, a copy made during a run, and a write by a driver that had lost its lease all
leave that trace. None can leave a wrong value, since a trial's values depend only on the study.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from .._study import Description
from .._trial import DONE, FAILED, MEANINGS, PENDING
from ._layout import MESSAGE, array, dimensions

_SLAB_VALUES = 2**20


def sound_status(root: zarr.Group, study: Description) -> tuple[NDArray[np.int8], int]:
    """The status, with such trials set back to pending; and their number."""
    stored = array(root, "status")
    status = np.asarray(stored[...])  # before the values, which are written first
    finished = np.count_nonzero(status)
    has_error = cells_with_error(root, study)
    for name in [*MEANINGS, *study["record"]] + [MESSAGE] * (MESSAGE in root):
        values, code = array(root, name), FAILED if name == MESSAGE else DONE
        for slab in _slabs(values, status.ndim):
            is_claimed = status[slab] == code
            if name == "error":
                is_claimed &= has_error[..., None][slab[:-1]]
            if is_claimed.any():
                where: Any = (*slab, 0, 0) if name == "points" else slab
                found = np.asarray(values[where])
                is_gap = found == "" if name == MESSAGE else np.isnan(found)
                status[slab][is_claimed & is_gap] = PENDING
    return status, int(finished - np.count_nonzero(status))


def cells_with_error(root: zarr.Group, study: Description) -> NDArray[np.bool_]:
    status = array(root, "status")
    dims = list(dimensions(status))[:-1]
    has_error = np.full(status.shape[:-1], study.get("function") is not None)
    if "n_test" in dims:
        np.moveaxis(has_error, dims.index("n_test"), 0)[
            np.asarray(array(root, "n_test")[:]) == 0
        ] = False
        return has_error
    return np.asarray(has_error & (study["fixed"].get("n_test") != 0))


def _slabs(values: "zarr.Array[Any]", ndim: int) -> Iterator[tuple[slice, ...]]:
    """Runs of whole chunks, so that each is read once, and memory stays small."""
    steps = list(values.chunks[:ndim])
    steps[-1] *= max(1, _SLAB_VALUES // math.prod(values.chunks))
    starts = [range(0, size, step) for size, step in zip(values.shape, steps, strict=False)]
    for corner in itertools.product(*starts):
        yield tuple(slice(start, start + step) for start, step in zip(corner, steps, strict=True))
