"""Stopping a cell once a quantile, a mean or a probability is known well enough.

An *interim analysis* checks the interval from a cell's first n trials, for each n of a fixed
schedule. It needs all of those trials, which makes their order of arrival irrelevant. Names in this
file call it a *look*, as statisticians do. The *cap* is the most trials that a cell may have.

Under the proved rule, every analysis gets an equal share of the error probability, so all the
intervals hold at once. But a cell stops by an interval's width, which says little about whether
the interval is right. The calibrated rule only widens it by what simulation shows to be needed.
The exception is a quantile between two modes, whose interval is narrow just when it lies in one of
them. So an end that has a gap beyond it is taken from the proved rule.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import NDArray

from blscore._internal import Floats

from . import intervals
from .events import Event, has_no_fit
from .intervals import IntervalEstimate, VariableReader, values_of, with_derived
from .settings import OPTIONAL_VARIABLES, STANDARD_VARIABLES

# The same for every study, so that raising the cap on trials moves no earlier decision.
LOOKS = [math.ceil(32 * 1.5**k) for k in range(37)]  # to 70 million
CLOSE_LOOKS = [math.ceil(50 * 1.12**k) for k in range(128)]  # to 89 million
RULES = ("proved", "calibrated")
# The calibrated rule, whose coverage benchmarks/stopping.py measures.
_WIDENING = 1.12  # the factor on an interval's normal quantile
_GAP_FACTOR = 1.45  # a proved end this many times further out than expected lies beyond a gap
_MIN_VALUES_FOR_MEAN = 200  # fewer may have seen too little of a long tail
_MIN_REPLICATES = 20  # of instability, whose interval allows for its tail

INSTABILITY = "instability"  # the built-in record, whose mean estimates P(Z > δ)
CELL_CONSTANTS = ("m", "delta")  # which an event's formula may use beside the variables
_OF_SOME_METHODS = {INSTABILITY, "lambda_min", "lambda_max", "condition"}  # other cells lack these
_NEVER_BOOLEAN = set(with_derived({*STANDARD_VARIABLES, *OPTIONAL_VARIABLES, "lambda_min"}))
# Stands for a finished trial that cannot have a value. NaN stands for a failed or pending one.
_NO_VALUE = np.finfo(float).max
# Stands for a trial that counts as 0 since it has no fit. No relative precision waits for those.
_ZERO_WITHOUT_FIT = -_NO_VALUE


class StoppingVerdict(NamedTuple):
    """Where a cell stands after some trials. If neither field holds, it has met its precision."""

    is_open: bool  # it needs more trials
    is_missed: bool  # it has reached the cap without meeting the precision


@dataclass(frozen=True)
class Precision:
    """The [precision] table of a study, as a stopping rule. A store keeps its fields."""

    # With a quantile: a variable. Without: a variable with _mean or _diff; the built-in
    # instability; or an event, as a formula or as p_NAME.
    of: str
    quantile: float | None
    within: float
    confidence: float
    rule: str = "proved"
    versus: str | None = None  # for a difference: the label of the baseline
    along: str | None = None  # and the dimension that has that label
    relative: bool = False  # whether `within` is a share of the estimate

    @property
    def variable(self) -> str:
        """The stored or derived variable that the rule reads, unless it reads an `event`."""
        if self.is_mean:
            return self.of.removesuffix("_diff" if self.versus else "_mean")
        return "z" if self.of == "p_stable" else self.of

    @functools.cached_property
    def event(self) -> Event | None:
        """The event whose outcomes the rule reads, if any. For p_stable, the rule reads Z."""
        if not self.is_event or self.of == "p_stable":
            return None
        text = self.of.removeprefix("p_") if self.of.isidentifier() else self.of
        return Event("precision.of", text)

    @property
    def variables(self) -> tuple[str, ...]:
        """All the names that the target uses."""
        return self.event.names if self.event else (self.variable,)

    @property
    def is_mean(self) -> bool:
        """Whether the target is a mean, of values or of their differences."""
        is_named_so = self.of.endswith(("_mean", "_diff")) or self.of == INSTABILITY
        return self.quantile is None and self.of.isidentifier() and is_named_so

    @property
    def is_event(self) -> bool:
        """Whether the target is the probability of an event."""
        return self.quantile is None and not self.is_mean

    @property
    def is_instability(self) -> bool:
        return self.is_mean and self.of == INSTABILITY

    @property
    def needs_format_4(self) -> bool:
        """Whether a reader of an older format would misread this precision."""
        return self.relative or self.is_instability or self.event is not None

    @property
    def target_text(self) -> str:
        """The quantity to be estimated, as a message names it."""
        if self.is_event:
            return f"P({self.event.text})" if self.event else "P(Z <= delta)"
        if self.is_instability:
            return "P(Z > delta)"
        if self.quantile is not None:
            return f"the {100 * self.quantile:g}% quantile of {self.of}"
        difference = f" minus {self.versus}'s" if self.versus else ""
        return f"the mean of {self.variable}{difference}"

    def describe(self) -> dict[str, Any]:
        fields = dataclasses.asdict(self)
        if not self.versus:
            del fields["versus"], fields["along"]
        if not self.relative:
            del fields["relative"]
        return fields

    def values_from(self, read: VariableReader) -> Floats | None:
        """Read what the rule observes of each trial. Return None if no trial has been stored.

        `read` must also give the `CELL_CONSTANTS`, in arrays that broadcast against the trials.
        """
        values = self.event.outcomes(read) if self.event else values_of(self.variable, read)
        n = read("n")
        if n is None:
            return None
        values = np.broadcast_to(np.nan if values is None else values, n.shape)
        cannot_have_one = np.isnan(values) & ~np.isnan(n)
        if cannot_have_one.any() and _OF_SOME_METHODS.isdisjoint(self.variables):
            cannot_have_one &= has_no_fit(read)
        values = np.where(cannot_have_one, _NO_VALUE, values)
        if self.relative and self.quantile is None and not self.versus:
            is_zero = self.of == "p_stable" or values == 0  # with n < m, no design is stable
            values[has_no_fit(read) & is_zero] = _ZERO_WITHOUT_FIT
        return values

    def is_futile(self, values: Floats) -> NDArray[np.bool_]:
        """Mark the cells whose finished trials can have no value, or are 0 as they have no fit."""
        is_marked = (values == _NO_VALUE) | (values == _ZERO_WITHOUT_FIT)
        return np.asarray(is_marked.any(axis=-1) & (is_marked | np.isnan(values)).all(axis=-1))

    def is_probability(self, values: Floats) -> bool:
        """Return whether one cell's estimate is a probability, as the mean of booleans is."""
        is_share = self.is_mean and not self.versus and self._are_booleans(_numbers(values))
        return self.is_event or self.is_instability or bool(is_share)

    def baselines(self, labels: Mapping[str, Sequence[Any]]) -> NDArray[np.intp] | None:
        """Return the number of each cell's baseline in this grid, if the target is a difference."""
        if self.along is None:
            return None
        shape = [len(values) for values in labels.values()]
        cells = np.arange(math.prod(shape)).reshape(shape)
        position = labels[self.along].index(self.versus)
        axis = list(labels).index(self.along)
        return np.broadcast_to(cells.take([position], axis), shape).ravel()

    def observed(self, values: Floats, baselines: NDArray[np.intp] | None) -> Floats:
        """Subtract any baselines from the result of `values_from`, with a row for each cell."""
        return values if baselines is None else _differences(values, values[baselines])

    def stops(
        self,
        observed: Floats,
        is_pending: NDArray[np.bool_],
        deltas: Floats,
        baselines: NDArray[np.intp] | None,
        after: NDArray[np.intp] | None = None,
    ) -> NDArray[np.intp]:
        """Return `trials_wanted` for each row. A baseline goes on while any cell needs it."""
        n_cells, cap = is_pending.shape
        rows = np.arange(n_cells)
        after = np.zeros(n_cells, np.intp) if after is None else after
        if baselines is not None:
            is_pending = is_pending | is_pending[baselines]
            rows = rows[baselines != rows]
        stops = np.zeros(n_cells, np.intp)
        for k in rows:
            stops[k] = self.trials_wanted(observed[k], is_pending[k], cap, deltas[k], after[k])
        if baselines is not None:
            np.maximum.at(stops, baselines, stops.copy())
        return stops

    def verdict(
        self, values: Floats, baseline: Floats | None, cap: int, delta: float
    ) -> StoppingVerdict:
        """Judge one cell by the values of its leading finished trials, and of its baseline's."""
        observed = values if baseline is None else _differences(values, baseline)
        count = len(observed)
        is_pending = np.arange(count + 1) == count
        stop = self.trials_wanted(observed, is_pending, cap, delta)
        is_missed = stop == count == cap and not self.is_met(observed, delta)
        return StoppingVerdict(is_open=stop > count, is_missed=is_missed)

    def trials_wanted(
        self, values: Floats, is_pending: Any, cap: int, delta: float = math.nan, after: int = 0
    ) -> int:
        """Return the n at which a cell stops, or else the first analysis with a pending trial.

        The analyses before `after` are known not to have stopped it.
        """
        for n in self.looks():
            if after <= n < cap and (is_pending[:n].any() or self.is_met(values[:n], delta)):
                return n
        return cap

    def is_met(self, values: Floats, delta: float = math.nan) -> bool:
        return bool(self.excess(values, delta) <= 1)

    def excess(self, values: Floats, delta: float) -> Floats:
        """Return the interval's longer side over what is asked. The precision is met at 1 or less.

        A futile cell has nothing to wait for, and gets 0.
        """
        value, low, high = self.estimate(values, delta)
        asked = self.within * np.abs(value) if self.relative else self.within
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            longer_side = np.maximum(value - low, high - value)
            ratio = np.nan_to_num(longer_side / asked, nan=np.inf, posinf=np.inf)
        # A quantile's interval is valid even as one point. A mean's [0, 0] only shows 0s so far.
        is_exact = (low == high) & (np.isinf(value) | (self.quantile is not None))
        ratio = np.where(is_exact, 0, ratio)
        n_values = np.count_nonzero(~np.isnan(_numbers(values)), axis=-1)
        is_too_few = n_values < self._min_values(values.shape[-1])
        ratio = np.where(is_too_few, np.maximum(ratio, 1.01), ratio)
        return np.where(self.is_futile(values), 0, ratio)

    def _min_values(self, trials: int) -> int:
        """Return the fewest values that may stop a cell. Proved intervals hold for any number."""
        if self.is_mean:
            return _MIN_REPLICATES if self.is_instability else _MIN_VALUES_FOR_MEAN
        return min(CLOSE_LOOKS[0], trials) if self.rule == "calibrated" else 0

    def estimate(self, values: Floats, delta: float) -> IntervalEstimate:
        """Estimate the target from `observed` values, along their last axis."""
        if self.of == "p_stable":
            is_stable = (values <= delta) & (values != _ZERO_WITHOUT_FIT)
            values = np.where(np.isnan(values), np.nan, is_stable)
        values = _numbers(values)
        level = self.level(self.confidence)
        if self.is_event:
            return intervals.share_of_ones(values, level)
        if self.quantile is None:
            return self.estimate_mean(values, level)
        value, low, high = intervals.quantiles(values, [self.quantile], level)
        if self.rule == "calibrated":
            strict = per_look(self.confidence)
            _, proved_low, proved_high = intervals.quantiles(values, [self.quantile], strict)
            ratio = scipy.special.ndtri((1 + strict) / 2) / scipy.special.ndtri((1 + level) / 2)
            low = _end_beyond_gap(value, low, proved_low, ratio)
            high = _end_beyond_gap(value, high, proved_high, ratio)
        return value[..., 0], low[..., 0], high[..., 0]

    def estimate_mean(self, values: Floats, level: float) -> IntervalEstimate:
        """Estimate a target that is a mean. That of booleans has an exact interval."""
        if self.is_instability:
            return intervals.replicated_probability(values, level)
        exact = intervals.binary_difference if self.versus else intervals.share_of_ones
        approximate = intervals.skewed_mean(values, level)
        value, low, high = np.where(self._are_booleans(values), exact(values, level), approximate)
        return value, low, high

    def _are_booleans(self, values: Floats) -> NDArray[np.bool_]:
        """Mark the cells whose values could be a statistic's booleans, or differences of those."""
        is_binary = intervals.is_binary(np.abs(values) if self.versus else values)
        return is_binary & (self.variable not in _NEVER_BOOLEAN)

    def level(self, confidence: float) -> float:
        """Return the level of each analysis that gives `confidence` where a cell stops."""
        if self.rule == "proved":
            return per_look(confidence)
        normal_quantile = scipy.special.ndtri((1 - confidence) / 2)
        return float(1 - 2 * scipy.special.ndtr(_WIDENING * normal_quantile))

    def looks(self) -> list[int]:
        return LOOKS if self.rule == "proved" else CLOSE_LOOKS

    def needed(self, values: Floats, delta: float) -> float:
        """Forecast the trials that a cell will take, as an interval narrows like 1 / √n."""
        excess = float(self.excess(values, delta)) if len(values) else math.inf
        return len(values) * (excess**2 if math.isfinite(excess) else 2)

    def look_from(self, trials: float, cap: int) -> int:
        """Return the first analysis with at least this many trials, or the cap if it is sooner."""
        return min(next((n for n in self.looks() if n >= trials), cap), cap)


def _numbers(values: Floats) -> Floats:
    """Replace the two stand-ins by what they count as."""
    return np.select([values == _NO_VALUE, values == _ZERO_WITHOUT_FIT], [np.nan, 0], values)


def _differences(values: Floats, baseline: Floats) -> Floats:
    """Subtract a baseline. Two finished trials have no difference if either has no value."""
    with np.errstate(invalid="ignore"):
        differences = _numbers(values) - _numbers(baseline)
    are_finished = ~np.isnan(values) & ~np.isnan(baseline)
    return np.where(are_finished & np.isnan(differences), _NO_VALUE, differences)


def _end_beyond_gap(value: Floats, end: Floats, proved_end: Floats, normal_ratio: float) -> Floats:
    """Take the proved end where it lies much further out than it would for normal values."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(end - value)
        proved_distance = np.abs(proved_end - value)
        is_far = proved_distance > _GAP_FACTOR * normal_ratio * distance
    return np.where(np.isfinite(proved_distance) & is_far, proved_end, end)


def per_look(confidence: float) -> float:
    """Return the proved rule's level for each analysis. One more share is kept for the cap."""
    return 1 - (1 - confidence) / (len(LOOKS) + 1)
