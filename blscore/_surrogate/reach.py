"""How far a surrogate's runs reach, and the part of another distribution that lies beyond them.

The *reach* is a box in the working coordinates of the fit. It ends at the outermost runs. For a
bounded input it ends at the bound, unless the runs stop short of that by more than chance.
"""

from typing import NamedTuple

import numpy as np

from .._arguments import Floats, Mask
from .._errors import Diagnostic
from .._inputs.discretised import DiscreteFamily
from .._inputs.joint import JointDistribution
from .fitted_model import FittedModel
from .predictive_std import EnsembleVariance
from .sampling import sobol_levels

_N_POINTS = 2**14
_FALSE_GAP_RATE = 1e-4  # the chance that random runs seem to stop short of a bound
_LEAST_GAP = 0.05  # of an input's probability
_LEAST_SHARE = 5e-4  # of the probability beyond the runs, that is worth a warning
_GROWTH = 1.25  # of that share, since a tail reaches beyond any runs
_MAX_NAMED = 4


class Excursions(NamedTuple):
    """A sample of a distribution, and where it leaves the reach of some runs."""

    points: Floats
    is_beyond: Mask  # a column for each input, and a last one for the domain
    nearest: Floats  # within the reach
    is_adrift: Mask  # whether a point has no nearest one, for its label or the domain


class Reach:
    """Where a surrogate has runs."""

    def __init__(self, model: FittedModel) -> None:
        self._inputs = inputs = model.inputs
        self._own_sample = _sample(inputs)
        working = inputs.to_working(self._own_sample)
        self._limits, self._lacks_runs = _extent_of_runs(model)
        n_runs = model.accuracy.n_runs or 1
        least_gap = max(1 - _FALSE_GAP_RATE ** (1 / n_runs), _LEAST_GAP)
        gaps = np.mean([working < self._limits[0], working > self._limits[1]], axis=1)
        is_correlated = np.array([inputs.is_correlated(k) for k in range(len(inputs))])
        is_open = inputs.is_labelled | (inputs.is_bounded & ~is_correlated & (gaps < least_gap))
        self._limits = np.where(is_open, [[-np.inf], [np.inf]], self._limits)

    def left_by(self, inputs: JointDistribution) -> tuple[Excursions, list[Diagnostic]]:
        """Find where a distribution leaves the runs, if it does so more than the fit's own."""
        excursions = self._excursions(_sample(inputs))
        shares = excursions.is_beyond.mean(axis=0)
        own_shares = self._excursions(self._own_sample).is_beyond.mean(axis=0)
        is_notable = shares > _GROWTH * own_shares + _LEAST_SHARE
        is_beyond = excursions.is_beyond & is_notable
        if not is_notable.any():
            return excursions._replace(is_beyond=is_beyond), []
        largest_first = [k for k in np.argsort(-shares, kind="stable") if is_notable[k]]
        parts = [
            f"{_percentage(shares[k])} has {self._describe(excursions, k)}"
            for k in largest_first[:_MAX_NAMED]
        ]
        if len(largest_first) > _MAX_NAMED:
            parts.append(f"and likewise for {len(largest_first) - _MAX_NAMED} more inputs")
        message = (
            f"{_percentage(is_beyond.any(axis=1).mean())} of the probability now lies beyond the "
            f"runs: {'; '.join(parts)}. The surrogate extrapolates there, so its error estimate "
            "is raised, and is only a guess; add runs under these inputs"
        )
        return excursions._replace(is_beyond=is_beyond), [Diagnostic("beyond_runs", message)]

    def _excursions(self, points: Floats) -> Excursions:
        inputs = self._inputs
        inside = np.clip(points, *inputs.bounds.T)
        is_adrift = np.zeros(points.shape, bool)
        for k, marginal in enumerate(inputs.marginals):
            if marginal.labels:
                is_adrift[:, k] = self._lacks_runs[k][points[:, k].astype(int)]
            elif marginal.is_value and isinstance(marginal.family, DiscreteFamily):
                values = marginal.from_standard(marginal.family.values)
                nearest = values[np.searchsorted((values[1:] + values[:-1]) / 2, inside[:, k])]
                inside[:, k] = np.where(marginal.is_value(inside[:, k]), inside[:, k], nearest)
        working = inputs.to_working(inside)
        clipped = np.clip(working, *self._limits)
        is_moved = ~np.isclose(inside, points, rtol=1e-13, atol=0)
        is_moved |= np.abs(clipped - working) > 1e-13 * np.abs(working)
        breaks_domain = inputs.is_outside_domain(points, of_runs=False)
        return Excursions(
            points=points,
            is_beyond=np.column_stack([is_moved | is_adrift, breaks_domain]),
            nearest=inputs.from_working(clipped),
            is_adrift=is_adrift.any(axis=1) | breaks_domain,
        )

    def _describe(self, excursions: Excursions, k: int) -> str:
        """Say where a sample leaves the runs in input k, or for k = d in the domain."""
        inputs = self._inputs
        if k == len(inputs):
            return "points that break the constraints of the fit"
        name = inputs.names[k]
        is_beyond = excursions.is_beyond[:, k]
        values = excursions.points[is_beyond, k]
        if inputs.labels[k]:
            labels = [inputs.labels[k][int(position)] for position in np.unique(values)]
            return f"{name} = {' or '.join(labels)}, which no run has"
        if inputs.is_correlated(k):
            return f"values of {name} that no run has beside the inputs correlated with it"
        nearest = excursions.nearest[is_beyond, k]
        if len(np.unique(nearest)) > 2 or inputs.marginals[k].is_value:
            return f"values of {name} that no run has"
        sides = {"below": nearest[values < nearest], "above": nearest[values > nearest]}
        ends = [f"{word} {limit[0]:.6g}" for word, limit in sides.items() if len(limit)]
        return f"{name} {' or '.join(ends)}"


def _extent_of_runs(model: FittedModel) -> tuple[Floats, dict[int, Mask]]:
    """Return the (2, d) least and largest working coordinates of the runs, and unrun labels.

    The predictive deviations know these. Without them, the runs are taken to fill the distribution.
    """
    inputs = model.inputs
    deviations = model.accuracy.deviations
    extents = []
    for profile, trend, _ in deviations.terms if deviations else ():
        if isinstance(profile, EnsembleVariance):
            extents.append(inputs.one_hot(profile.points, inputs.to_working(profile.points)))
        elif trend.ranges.any():
            extents.append(trend.ranges)
    limits = inputs.working_range.copy()
    lacks_runs = {k: np.zeros(len(labels), bool) for k, labels in enumerate(inputs.labels)}
    if extents:
        coordinates = np.vstack(extents)
        numbers, indicators = np.hsplit(coordinates, [np.count_nonzero(~inputs.is_labelled)])
        limits[:, ~inputs.is_labelled] = numbers.min(axis=0), numbers.max(axis=0)
        for (k, position), column in zip(inputs.one_hot_labels, indicators.T, strict=True):
            lacks_runs[k][position] = not column.any()
    return limits, lacks_runs


def _sample(inputs: JointDistribution) -> Floats:
    (levels,) = sobol_levels(len(inputs), 0, _N_POINTS, _N_POINTS)
    return inputs.from_uniforms(levels)


def _percentage(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
