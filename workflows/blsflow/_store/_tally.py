"""How far each cell of a study has come. Plain arrays, since xarray is slow to start."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from blscore._arguments import Floats

from .._statistics import Precision
from .._trial import DONE, FAILED, PENDING, Cell
from ._layout import stored_study


class Tally:
    """Its arrays have an axis for each key of `labels`. A cell that met its precision is complete.

    `values` are those of the precision's variable, and `stops` the trials that each cell wants.
    """

    def __init__(
        self,
        labels: dict[str, list[Any]],
        status: NDArray[np.int8],
        precision: Precision | None,
        values: Floats,
        deltas: Floats,
    ) -> None:
        self.labels, self.precision, self.values, self.deltas = labels, precision, values, deltas
        is_pending, cap = status == PENDING, status.shape[-1]
        self.stops = np.full(status.shape[:-1], cap)
        if precision:
            for place in np.ndindex(self.stops.shape):
                delta = float(deltas[place])
                stop = precision.trials_wanted(values[place], is_pending[place], cap, delta)
                self.stops[place], is_pending[place][stop:] = stop, False
        flags = {"done": status == DONE, "failed": status == FAILED, "pending": is_pending}
        self.counts = {name: flag.sum(axis=-1) for name, flag in flags.items()}

    @classmethod
    def of(cls, results: xr.Dataset) -> "Tally":
        status, precision = results["status"].transpose(..., "trial"), precision_of(results.attrs)
        sizes = {str(dim): status.sizes[dim] for dim in status.dims[:-1]}
        values = deltas = np.empty(0)
        if precision:
            values = results[precision.variable].transpose(*status.dims).values
            deltas = results["delta"].variable.set_dims(sizes).values
        labels = {dim: results[dim].values.tolist() for dim in sizes}
        return cls(labels, status.values, precision, values, deltas)

    def cells(self) -> Iterator[tuple[tuple[int, ...], Cell]]:
        for place in np.ndindex(self.stops.shape):
            pairs = zip(self.labels.items(), place, strict=True)
            yield place, {key: labels[k] for (key, labels), k in pairs}


def counts(results: xr.Dataset) -> xr.Dataset:
    """Done, failed and pending trials of each cell."""
    tally = Tally.of(results)
    coordinates = {
        k: v.variable for k, v in results["status"].coords.items() if "trial" not in v.dims
    }
    found = xr.Dataset({name: (list(tally.labels), each) for name, each in tally.counts.items()})
    return found.assign_coords(coordinates)


def precision_of(attributes: Mapping[Any, Any]) -> Precision | None:
    asked = "study" in attributes and stored_study(attributes).get("precision")
    return Precision(**asked) if asked else None
