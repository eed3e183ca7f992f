"""What the commands and reports say of a surrogate: its moments, Sobol indices and errors."""

from __future__ import annotations  # evaluating them would import the core

import math

import numpy as np

import blscore
from blscore import _internal
from blscore._internal import Floats, Ints, counted

from .exceedance import exceedance_of
from .tables import SUFFIXES, Row, TextTable

_CONFIDENCE = 0.95
_LAST_DIGIT = 1e-4  # of a printed Sobol index
_WITH_INTERVALS = ", with 95% intervals"


class Findings:
    """A surrogate's statistics, as tables and as rows of numbers.

    `names` and `errors` have each output's name and RMS error. `sobol` is None if the surrogate has
    no Sobol indices. `on_sobol` has any sentence on what a domain does to them. `exceedance` is
    None unless the surrogate has limits. Nothing here warns: `remarks` gives the caveats as text.
    """

    def __init__(self, surrogate: blscore.Surrogate) -> None:
        self.surrogate = surrogate
        self._model = _internal.model_of(surrogate)
        self.names = self._model.output_labels
        self.families = self._model.output_families
        self.errors = np.ravel(self._model.accuracy.error)
        self._is_error_unreliable = self._model.diagnostics.is_error_unreliable
        self._moments, _ = self._model.moments(_CONFIDENCE)
        self.exceedance, self.exceedance_diagnostics = exceedance_of(self._model)
        self.sobol: blscore.SobolIndices | None = None
        self._why_no_sobol = ""
        inputs = self._model.inputs
        self.on_sobol = _sobol_on_domain(inputs)
        is_one_group = len(inputs) > 1 and inputs.is_constrained.all()
        if is_one_group or not inputs.has_sobol_indices:
            return
        try:
            confidence = None if self._is_error_unreliable else _CONFIDENCE
            self.sobol, _ = self._model.sobol_indices(confidence=confidence)
        except ValueError as error:
            self._why_no_sobol = f"{error}."

    def shown_families(self, most: int) -> list[_internal.OutputFamily]:
        """The first few results or series that vary, which each get their own indices and plots."""
        return [family for family in self.families if not self._is_constant(family)][:most]

    def on_families(self, most: int, advice: str) -> list[str]:
        """Say which results `shown_families` leaves out, with `advice`, and which lack a unit."""
        shown = self.shown_families(most)
        sentences = []
        if constant := list(filter(self._is_constant, self.families)):
            listed = _internal.listed_families(constant)
            sentences.append(f"The surrogate is constant for {listed}, so no input matters there.")
        if left_out := self.shown_families(len(self.families))[most:]:
            sentences.append(
                f"There is no room for {_internal.listed_families(left_out)}. {advice}"
            )
        if numbered := [family for family in shown if not family.has_one_unit]:
            sentences.append(
                f"The names of {_internal.listed_families(numbered)} do not say whether they have "
                "one unit, so each counts equally, whatever its scale. To mark results as a series "
                "in one unit, give them names such as t=0.5."
            )
        return sentences

    def _is_constant(self, family: _internal.OutputFamily) -> bool:
        return bool(self._model.is_constant[family.outputs].all())

    def remarks(self, advice: str, *, has_warned_of_fill_values: bool = False) -> list[str]:
        """List the caveats, as sentences. `advice` says how to get twice as many runs as m."""
        diagnostics = self._model.diagnostics
        caveats = list(diagnostics.caveats)
        has_fill_values = any(caveat.code == "fill_value" for caveat in caveats)
        if has_fill_values:  # they explain a large error and heavy tails, and more runs do not help
            caveats = [caveat for caveat in caveats if caveat.code != "tails"]
        if has_warned_of_fill_values:
            caveats = [caveat for caveat in caveats if caveat.code != "fill_value"]
        caveats += self.exceedance_diagnostics
        remarks = [f"{caveat.message[:1].upper()}{caveat.message[1:]}." for caveat in caveats]
        if not has_fill_values:
            remarks += self._remarks_on_the_error(advice)
        if self._why_no_sobol:
            remarks.append(self._why_no_sobol)
        return remarks

    def _remarks_on_the_error(self, advice: str) -> list[str]:
        diagnostics = self._model.diagnostics
        remarks = []
        if not diagnostics.has_error_estimate:
            remarks.append(
                "No error estimate: the fit needs every run, so none can be left out to test it. "
                f"To get an estimate, {advice}"
            )
        elif diagnostics.has_too_few_runs:
            remarks.append(
                "The error estimate means little, and can be many times too high: there are hardly "
                f"more runs than the m = {self.surrogate.space.dim} basis functions. For a useful "
                f"estimate, {advice}"
            )
        else:
            remarks += self._remarks_on_large_errors()
        return remarks

    def _remarks_on_large_errors(self) -> list[str]:
        model = self._model
        is_extrapolated = np.isin(np.arange(len(self.names)), model.accuracy.extrapolated)
        remarks = []
        if len(outputs := np.flatnonzero(model.has_large_error & ~is_extrapolated)):
            remedy = "add runs" if model.diagnostics.is_learned else "raise the degree"
            indices = ", and the Sobol indices are rough" if self.sobol else ""
            which = f" This applies to {self._listed(outputs)}." if len(self.names) > 1 else ""
            remarks.append(
                "The error is large compared with the standard deviation. The standard deviation "
                f"is therefore too low{indices}.{which} Unless the results are noisy, {remedy}."
            )
        # A learned surrogate has a caveat of its own on every such result.
        if model.diagnostics.is_learned:
            is_extrapolated &= model.has_large_error
        if len(outputs := np.flatnonzero(is_extrapolated)):
            remarks.append(
                f"The findings for {self._listed(outputs)} are a guess, as they extend into a "
                "region where runs give no value. More runs will not help. Narrow the inputs to "
                "where there are values, or name only the other results in --columns."
            )
        return remarks

    def _listed(self, outputs: Ints) -> str:
        """Name some outputs. Those of one series are counted together."""
        is_listed = np.isin(np.arange(len(self.names)), outputs)
        descriptions = []
        for family in self.families:
            members = family.outputs[is_listed[family.outputs]]
            if len(members) == 1:
                descriptions.append(self.names[members[0]])
            elif len(members):
                descriptions.append(f"{counted(len(members), 'result')} of {family.name}")
        return _internal.listed_results(descriptions)

    def moments_table(self, most_rows: int, *, intervals: bool = False) -> TextTable:
        """Tabulate the outputs; of too many, some that represent them, and the least accurate."""
        n_outputs = len(self.names)
        shown = list(range(n_outputs))
        title = "Moments"
        if self._model.inputs.domain is not None:
            title += " over the domain" if self._model.inputs.cloud is None else " over the cloud"
        if n_outputs > most_rows:
            representatives = _internal.representative_outputs(self.families, most_rows - 1)
            shown = sorted({*representatives, self._least_accurate()})
            title += f" of {len(shown)} of the {n_outputs:,} results, including the least accurate"
        intervals = intervals and not self._is_error_unreliable
        if intervals:
            title += _WITH_INTERVALS
        mark = " (means little)" if self._is_error_unreliable else ""
        rows = []
        for k in shown:
            moments = [self._format_moment(name, k, intervals) for name in ("mean", "std")]
            error = "-" if math.isnan(self.errors[k]) else f"{self.errors[k]:.3g}{mark}"
            if self._model.is_exactly_constant[k]:
                moments = [f"{self._model.rounded_means[k]:.6g}", "0"]
                error = "0"
            rows.append([self.names[k], *moments, error])
        is_learned = self._model.diagnostics.is_learned
        heading = "estimated RMS error" if is_learned else "leave-one-out RMS error"
        return TextTable(title, ["result", "mean", "std", heading], rows, label="moments", n_keys=1)

    def _least_accurate(self) -> int:
        """Find the largest error, over the output's deviation or its series' largest one."""
        stds = _internal.series_maxima(self.families, self._moment("std"))
        errors = np.where(self._model.is_exactly_constant, 0, self.errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            return int(np.nan_to_num(errors / stds).argmax())

    def sobol_table(
        self, family: _internal.OutputFamily, most_rows: int, *, intervals: bool = False
    ) -> TextTable:
        """Tabulate the largest Sobol indices of one output, or their averages over a family."""
        assert self.sobol is not None
        sobol = _internal.indices_of_family(self.sobol, family)
        subject = family.sobol_subject
        d = len(sobol.names)
        intervals = intervals and bool(sobol.confidence)

        def estimates(name: str) -> Floats:
            """Return a row for each input: its index, and any ends of the interval."""
            suffixes = SUFFIXES if intervals else [""]
            return np.column_stack([getattr(sobol, name + suffix) for suffix in suffixes])

        first = estimates("first_order")
        total = estimates("total_order")
        largest_first = np.argsort(-np.maximum(first, total)[:, 0], kind="stable")
        shown = np.sort(largest_first[:most_rows])
        title = f"Sobol indices of {subject}"
        if intervals:
            title += _WITH_INTERVALS
        if len(shown) < d:
            title += f"; the largest {len(shown)} of {d}"
        inputs = self._model.inputs
        error = max(sobol.first_order_error.max(), sobol.total_order_error.max())
        if inputs.correlation is not None or (inputs.domain is not None and error > _LAST_DIGIT):
            title += f", with sampling errors up to {error:.1g}"
        if inputs.correlation is not None:
            title += ". The inputs are correlated, so a total index may be below a first-order one"
        form = "{:.3f} [{:.3f}, {:.3f}]" if intervals else "{:.4f}"
        rows = [[sobol.names[k], form.format(*first[k]), form.format(*total[k])] for k in shown]
        header = ["input", "first order", "total"]
        return TextTable(title, header, rows, label=f"sobol {subject}", n_keys=1)

    def rows(self) -> list[Row]:
        """Return a row for each output, with every number. An unreliable interval is NaN."""
        unknown = np.full(len(self.names), np.nan)
        columns = {}
        for name in "mean", "std":
            for suffix in SUFFIXES:
                is_unknown = suffix != "" and self._is_error_unreliable
                columns[name + suffix] = unknown if is_unknown else self._moment(name + suffix)
        columns["rms_error"] = self.errors
        columns["z"] = np.full(len(self.names), self.surrogate.z)
        for i, name in enumerate(self.sobol.names if self.sobol else ()):
            for order in "first_order", "total_order":
                for suffix in SUFFIXES:
                    indices = getattr(self.sobol, order + suffix)
                    key = f"{order}{suffix}:{name}"
                    columns[key] = unknown if indices is None else np.ravel(indices[i])
        return [
            {"result": name} | {key: float(column[k]) for key, column in columns.items()}
            for k, name in enumerate(self.names)
        ]

    def _moment(self, name: str) -> Floats:
        return np.ravel(getattr(self._moments, name))

    def _format_moment(self, name: str, output: int, with_interval: bool) -> str:
        """Write a moment. With its interval, the digits are enough to tell the ends apart."""
        value, low, high = (self._moment(name + suffix)[output] for suffix in SUFFIXES)
        if not with_interval or not 0 < high - low < math.inf:
            return f"{value:.6g}"
        digits = int(np.clip(2 + math.log10(max(abs(value), high - low) / (high - low)), 3, 8))
        texts = (f"{number:#.{digits}g}".removesuffix(".") for number in (value, low, high))
        return "{} [{}, {}]".format(*texts)


def _sobol_on_domain(inputs: _internal.JointDistribution) -> list[str]:
    """Say why a domain joins some inputs into one group, or leaves no Sobol indices."""
    if inputs.cloud is not None:
        return ["A point cloud has no Sobol indices, since no input varies apart from the others."]
    tied = [inputs.names[k] for k in np.flatnonzero(inputs.is_constrained)]
    if len(tied) < 2:
        return []
    if len(tied) == len(inputs):
        return [
            "There are no Sobol indices: the constraints tie all inputs together, so the variance "
            "cannot be divided among them."
        ]
    return [
        f"The Sobol indices treat {', '.join(tied[:-1])} and {tied[-1]} as one group: the "
        "constraints tie them together, so their share of the variance cannot be divided."
    ]
