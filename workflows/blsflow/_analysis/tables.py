"""Tables of text, the tables of a summary, and their output as CSV, JSON and LaTeX.

A *summary* is a dataset from `summarize`. The LaTeX compiles with pdflatex, and needs no package
but booktabs.
"""

import csv
import io
import json
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from blscore._internal import Diagnostic, counted

from .._errors import printable
from .._files.text import escape_formula
from .._study.checked import Description, variables_of
from .._study.events import is_error
from .._study.settings import OPTIONAL_VARIABLES
from .._symbols import symbol, title_with_symbols, value_text

Row = dict[str, Any]
NUMBER = re.compile(r"-?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf)")
SUFFIXES = ("", "_low", "_high")  # of the names of an estimate and of its interval's ends

_ROWS_PER_PAGE = 44
# For each size of type, the characters that fit on a line of the article class.
_LINE_WIDTHS = {r"\small": 72, r"\footnotesize": 78, r"\scriptsize": 86}
_PREAMBLE = r"% For \input, in a document with \usepackage{booktabs}."
_WITHOUT_BOOKTABS = "".join(
    rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom")
)
_LATEX_HEADERS = {
    "m": "$m$",
    "n": "$n$",
    "Z": "$Z$",
    "n_resamples": "$M$",
    "log10 error": r"$\log_{10}$ error",
    "P(Z <= delta)": r"$P(Z \leq \delta)$",
    "P(Z > delta)": r"$P(Z > \delta)$",
}
# How to write characters in text mode, and in maths mode.
_TEXT = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "\n": " ",
    "ł": r"\l{}",
    "Ł": r"\L{}",
}
_TEXT |= {c: c for c in "ßæÆœŒøØ°§©®£€–—‘’“”…‰"}
_MATHS = {c: c for c in "<>|"} | {"−": "-", "′": "'", "ς": r"\varsigma", "ϵ": r"\epsilon"}
_MATHS |= {"ε": r"\varepsilon", "λ": r"\lambda", "Λ": r"\Lambda", "µ": r"\mu", "√": r"\surd"}
_MACROS = "leq geq neq approx sim pm times cdot infty to leftarrow ll gg in partial nabla ell Vert"
_MATHS |= {c: f"\\{name}" for c, name in zip("≤≥≠≈∼±×·∞→←≪≫∈∂∇ℓ‖", _MACROS.split(), strict=True)}
_MATHS |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_COMBINING_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_COMBINING_MARKS, "`'^~=u.\"rHvc", strict=True))
_ADJACENT_SCRIPTS = re.compile(r"\$\{\}([_^])\{.\}\$(?:\$\{\}\1\{.\}\$)+")


class BestCell(str):
    """The text of the best cell of a row: starred in a terminal, and in bold elsewhere."""


class TextTable(NamedTuple):
    """A table whose cells are already formatted. `str` aligns it for a terminal."""

    title: str
    header: list[str]
    rows: list[list[str]]
    label: str = ""  # by which a paper may refer to it
    n_keys: int = 0  # the first columns, which name each row

    def __str__(self) -> str:
        lines = [
            [printable(f"*{cell}" if isinstance(cell, BestCell) else cell) for cell in line]
            for line in (self.header, *self.rows)
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = ["  ".join(map(str.rjust, line, widths)) for line in lines]
        return "\n".join([printable(self.title), *aligned])

    def shortened(self, most: int) -> str:
        """Return the text of at most `most` rows, with a count of the rest."""
        text = str(self._replace(rows=self.rows[:most]))
        if len(self.rows) > most:
            text += f"\nand {counted(len(self.rows) - most, 'more cell')}"
        return text

    def numeric_columns(self) -> list[bool]:
        """Mark the columns of numbers and intervals, in which a hyphen is a minus sign."""
        return [
            name not in ("method", "input", "result", "problem", "competitor")
            and not any(NUMBER.sub("", row[k]).strip("[], -") for row in self.rows)
            for k, name in enumerate(self.header)
        ]

    def without_constants(self) -> "TextTable":
        """Move the columns `m` and `done` to the title, if they are the same in every row."""
        columns = list(zip(self.header, *self.rows, strict=True))
        constant = [c for c in columns if c[0] in ("m", "done") and len(set(c[1:])) == 1]
        if len(self.rows) < 2 or not constant:
            return self
        notes = []
        for name, value, *_ in constant:
            noun = "trial" if value == "1" else "trials"
            notes.append(f"m = {value}" if name == "m" else f"{value} {noun} in each row")
        kept = [column for column in columns if column not in constant]
        header, *rows = map(list, zip(*kept, strict=True))
        n_keys = sum(column not in constant for column in columns[: self.n_keys])
        return TextTable(f"{self.title}; {', '.join(notes)}", header, rows, self.label, n_keys)


def rows_of(summary: xr.Dataset) -> Iterator[Row]:
    """Yield one flat row for each cell. A quantile's name ends in its percentage, as in z_q10."""
    cells = summary["done"]
    names = [*cells.dims, *(name for name in ("m", "delta") if name in cells.coords)]
    columns = {str(name): summary.variables[name] for name in names}
    for name, values in summary.data_vars.items():
        if "quantile" not in values.dims:
            columns[str(name)] = values.variable
        elif f"{name}_low" in summary:
            for index, level in enumerate(summary["quantile"].values):
                for suffix in SUFFIXES:
                    at_level = summary[f"{name}{suffix}"].variable.isel(quantile=index)
                    columns[_quantile_name(name, level) + suffix] = at_level
    flat = [column.set_dims(dict(cells.sizes)).values.ravel() for column in columns.values()]
    for row in zip(*(column.tolist() for column in flat), strict=True):
        yield dict(zip(columns, row, strict=True))


def _quantile_name(variable: Any, level: float) -> str:
    return f"{variable}_q{100 * level:.10g}"


def main_variable(summary: xr.Dataset) -> str:
    """Name the variable that tables show first: an error if the study has one, or else Z."""
    errors = ("log10_error", "log10_quadrature_error")
    return next((name for name in errors if name in summary and summary[name].notnull().any()), "z")


def shown_counts(summary: xr.Dataset) -> list[str]:
    return ["done", *(name for name in ("failed", "pending") if summary[name].any())]


def main_table(summary: xr.Dataset, name: str) -> TextTable:
    """Tabulate each cell's median of the error, n and Z, with the lowest and highest quantile."""
    levels = summary["quantile"].values
    variables = [v for v in dict.fromkeys([main_variable(summary), "n", "z"]) if v in summary]
    if len(variables) > 2 and not np.isfinite(summary["z"]).any():  # no design has a space
        variables.remove("z")
    keys = _key_columns(summary)
    counts = shown_counts(summary)
    has_median = 0.5 in levels
    has_range = levels.tolist() != [0.5]

    def format_quantiles(row: Row, variable: str) -> str:
        low, high = (row[_quantile_name(variable, level)] for level in levels[[0, -1]])
        ends = format_range(variable, low, high)
        if not has_median or not ends.startswith("["):
            return ends
        median = format_number(variable, row[f"{variable}_q50"])
        return f"{median} {ends}" if has_range else median

    rows = []
    for row in rows_of(summary):
        cells = [value_text(row[key]) for key in keys] + [str(row[count]) for count in counts]
        rows.append(cells + [format_quantiles(row, variable) for variable in variables])
    statistics = ["medians"] if has_median else []
    if has_range:
        statistics.append(f"[{100 * levels[0]:g}%, {100 * levels[-1]:g}%] quantiles")
    title = f"{name}: {' and '.join(statistics)} over trials{_note_on_gaps(summary, variables[0])}"
    header = [*keys, *counts, *map(variable_heading, variables)]
    return TextTable(title, header, rows, label=name, n_keys=len(keys))


def variable_table(summary: xr.Dataset, variable: str) -> TextTable:
    """Tabulate the quantiles, mean and paired difference of one variable, with their intervals."""
    columns = {}
    for level in summary["quantile"].values:
        columns["median" if level == 0.5 else f"{100 * level:g}%"] = _quantile_name(variable, level)
    columns["mean"] = f"{variable}_mean"
    if "versus" in summary.attrs:
        columns[f"minus {summary.attrs['versus']}"] = f"{variable}_diff"
    table = _estimates_table(summary, variable_heading(variable), variable, columns)
    return table._replace(title=table.title + _note_on_gaps(summary, variable))


def _note_on_gaps(summary: xr.Dataset, variable: str) -> str:
    """Explain the dashes of cells that have finished trials and no value, as where n < m."""
    has_gaps = ((summary["done"] > 0) & summary[variable].isnull()).any()
    missing = "measured error" if is_error(variable) else "value"
    return f"; a dash marks a cell with no {missing}" if has_gaps else ""


def statistic_tables(summary: xr.Dataset, study: Description) -> list[TextTable]:
    """Tabulate what the study records beyond its usual errors, and each event's probability."""
    statistics = [k for k, code in study["record"].items() if code or k not in OPTIONAL_VARIABLES]
    variables = [variable for name in statistics for variable in variables_of(study, name)]
    means = [summary.get(f"{name}_mean") for name in variables]
    tables = [
        variable_table(summary, name)
        for name, mean in zip(variables, means, strict=True)
        if mean is not None and "event" not in mean.attrs
    ]
    return tables + event_tables(summary)


def event_tables(summary: xr.Dataset) -> list[TextTable]:
    """Tabulate the probability of each event but stability, with any trials that it leaves out."""
    tables = []
    for name, variable in summary.data_vars.items():
        if "event" not in variable.attrs or f"{name}_trials" not in summary:
            continue
        columns = {f"P({variable.attrs['event']})": str(name)}
        table = _estimates_table(summary, str(name), str(name), columns)
        left_out = summary["done"] + summary["failed"] - summary[f"{name}_trials"]
        if left_out.any():
            table.header.append("left out")
            for row, count in zip(table.rows, left_out.values.flat, strict=True):
                row.append(str(count))
        tables.append(table)
    return tables


def stability_table(summary: xr.Dataset) -> TextTable:
    """Tabulate P(Z ≤ δ) by counting, and P(Z > δ) by splitting if the study records that."""
    columns = {"P(Z <= delta)": "p_stable"}
    if "instability_mean" in summary and "event" in summary["instability_mean"].attrs:
        columns["P(Z > delta)"] = "instability_mean"
    table = _estimates_table(summary, "stability", "p_stable", columns)
    methods = "; the first by counting, the second by splitting" if len(columns) > 1 else ""
    return table._replace(title=table.title + methods)


def _estimates_table(
    summary: xr.Dataset, subject: str, variable: str, columns: dict[str, str]
) -> TextTable:
    """Tabulate estimates with their intervals. `columns` maps each heading to a key of the rows."""
    keys = _key_columns(summary)
    probabilities = {name for name, values in summary.data_vars.items() if "event" in values.attrs}
    rows = []
    for row in rows_of(summary):
        cells = [value_text(row[key]) for key in keys]
        for name in columns.values():
            estimate = [row[name + suffix] for suffix in SUFFIXES]
            if np.isnan(row[name]):
                cells.append("-")
            elif name in probabilities:
                cells.append(format_probability_estimate(*estimate))
            else:
                value, low, high = (format_number(variable, number) for number in estimate)
                cells.append(f"{value} [{low}, {high}]")
        rows.append(cells)
    title = f"{subject}, with {100 * summary.attrs['confidence']:g}% confidence intervals"
    return TextTable(title, [*keys, *columns], rows, label=subject, n_keys=len(keys))


def _key_columns(summary: xr.Dataset) -> list[str]:
    """List the swept dimensions, with m after the degree, or else after the problem."""
    keys = list(map(str, summary["done"].dims))
    if summary["m"].notnull().any():  # a study of learned spaces has none
        keys.insert(keys.index("degree") + 1 if "degree" in keys else int("problem" in keys), "m")
    return keys


def variable_heading(variable: str) -> str:
    if variable == "z":
        return "Z"
    return variable.replace("log10_", "log10 ").replace("relative_e", "relative e")


def format_number(variable: str, value: float) -> str:
    """Write a value with the digits that suit its variable."""
    if variable in ("n", "n_drawn", "rounds"):
        return f"{value:.1f}".removesuffix(".0")
    if variable.startswith("log10_"):
        return f"{value:z.2f}"
    return f"{value:.3f}" if variable == "z" and abs(value) < 1e3 else f"{value:.3g}"


def format_probability(p: float, resolution: float = 1.0) -> str:
    """Write a probability with two digits of its distance from 0 or 1, and of `resolution`.

    Only a probability that is exactly 0 or 1 is written as that.
    """
    if not 0 < p < 1:
        return f"{p:g}"
    scale = min(p, 1 - p, resolution or 1.0)
    decimals = max(3, 1 - math.floor(math.log10(scale)))
    if p >= 1e-3:
        return f"{p:.{decimals}f}"
    return f"{p:.{decimals + math.floor(math.log10(p))}e}"


def format_probability_estimate(p: float, low: float, high: float) -> str:
    """Write a probability and its interval, with enough digits to tell the ends apart."""
    texts = (format_probability(number, high - low) for number in (p, low, high))
    return "{} [{}, {}]".format(*texts)


def format_range(variable: str, low: float, high: float) -> str:
    if np.isnan(low):
        return "-"
    if variable == "n":
        low = round(low)
        high = round(high)
        if low == high:
            return str(low)
    return f"[{format_number(variable, low)}, {format_number(variable, high)}]"


def as_csv(rows: Iterable[Row], *, keeps_infinities: bool = False) -> str:
    """Write rows as CSV. A number that is not finite leaves its cell empty.

    With `keeps_infinities`, only NaN and the open end of an interval do.
    """

    def cell(name: str, value: Any) -> Any:
        if isinstance(value, str):
            return escape_formula(value)
        is_open_end = name.endswith("_high" if value > 0 else "_low")
        is_kept = keeps_infinities and math.isinf(value) and not is_open_end
        return value if math.isfinite(value) or is_kept else ""

    rows = list(rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(escape_formula, rows[0]))
    writer.writerows(map(cell, row, row.values()) for row in rows)
    return text.getvalue()


def as_json(rows: Iterable[Row]) -> str:
    """Write rows as JSON, which has no NaN or infinity: missing values and open ends are null."""
    cleaned = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in rows
    ]
    return json.dumps(cleaned, indent=1)


def render_latex(tables: Iterable[TextTable]) -> tuple[str, list[Diagnostic]]:
    """Return tables as LaTeX floats, with a diagnostic for each character that pdflatex lacks.

    A long or wide table goes on in further floats. No two floats get the same label.
    """
    renderer = _LatexRenderer()
    parts = [_PREAMBLE]
    uses = Counter[str]()
    for table in tables:
        name = re.sub(r"[^a-z0-9]+", "-", (table.label or table.title).lower()).strip("-")
        for number, page in enumerate(_split_into_pages(table.without_constants())):
            uses[name] += 1
            label = f"tab:{name}:{uses[name]}" if uses[name] > 1 else f"tab:{name}"
            title = page.title.partition(". Notes:")[0] + " (continued)" if number else page.title
            parts.append(renderer.table(page._replace(title=title, label=label)))
    return "\n\n".join(parts), renderer.diagnostics


def _split_into_pages(table: TextTable) -> Iterator[TextTable]:
    """Cut a table into parts that fit on a page. Each has the columns that name the rows."""
    widths = _column_widths(table)
    keys = list(range(table.n_keys))
    groups: list[list[int]] = [[]]
    for column in range(table.n_keys, len(widths)):
        width = sum(widths[k] for k in (*keys, *groups[-1], column))
        if groups[-1] and width > max(_LINE_WIDTHS.values()):
            groups.append([])
        groups[-1].append(column)
    for group in groups:
        header, *rows = ([line[k] for k in keys + group] for line in (table.header, *table.rows))
        for first in range(0, max(len(rows), 1), _ROWS_PER_PAGE):
            yield table._replace(header=header, rows=rows[first : first + _ROWS_PER_PAGE])


def _column_widths(table: TextTable) -> list[int]:
    """Return widths in characters, with the gap between columns. A heading may break at spaces."""
    return [
        2 + max(map(len, symbol(name).split() + [row[k] for row in table.rows]))
        for k, name in enumerate(table.header)
    ]


class _LatexRenderer:
    """Writes tables as LaTeX, and notes in `diagnostics` the characters that it cannot write."""

    def __init__(self) -> None:
        self.diagnostics: list[Diagnostic] = []

    def table(self, table: TextTable) -> str:
        is_numeric = table.numeric_columns()
        widths = _column_widths(table)
        size = next((s for s, most in _LINE_WIDTHS.items() if sum(widths) <= most), r"\scriptsize")
        lines = [list(map(self._heading, table.header, widths))]
        for row in table.rows:
            cells = zip(row, is_numeric, strict=True)
            lines.append([_latex_numbers(c) if numeric else self._cell(c) for c, numeric in cells])
        head, *body = (" & ".join(line) + r" \\" for line in lines)
        title = self._escape(title_with_symbols(table.title))
        title = re.sub(r"; m = (\d+)", r"; $m = \1$", title)
        alignment = "".join("r" if numeric else "l" for numeric in is_numeric)
        opening = [
            r"\begin{table}[htbp]",
            _WITHOUT_BOOKTABS,
            rf"\centering{size}\setlength{{\tabcolsep}}{{0.5em}}",
            rf"\caption{{{title}}}\label{{{table.label}}}\smallskip",
            rf"\begin{{tabular}}{{{alignment}}}",
        ]
        closing = [r"\bottomrule", r"\end{tabular}", r"\end{table}"]
        return "\n".join([*opening, r"\toprule", head, r"\midrule", *body, *closing])

    def _heading(self, name: str, width: int) -> str:
        if name in _LATEX_HEADERS:
            return _LATEX_HEADERS[name]
        if len(symbol(name)) <= width - 2:
            return self._cell(symbol(name))
        words = (_LATEX_HEADERS.get(word) or self._cell(word) for word in name.split())
        return r"\begin{tabular}[b]{@{}r@{}}" + r"\\".join(words) + r"\end{tabular}"

    def _cell(self, text: str) -> str:
        escaped = self._escape(text)
        # The braces keep a row that starts with [ or * from being read as an option of \\.
        return f"{{{escaped}}}" if text.lstrip().startswith(("[", "*")) else escaped

    def _escape(self, text: str) -> str:
        """Write any text as LaTeX. What pdflatex has no letter for appears as its code point."""
        latex = ""
        for character in unicodedata.normalize("NFC", text):
            spelling = _latex_character(character)
            if spelling is None:
                code = f"U+{ord(character):04X}"
                message = f"pdflatex has no letter {character!r}, so the tables show it as {code}"
                self.diagnostics.append(Diagnostic("no_latex_letter", message))
                spelling = f"({code})"
            latex += spelling
        latex = _ADJACENT_SCRIPTS.sub(_join_scripts, latex).replace("log${}_{10}$", r"$\log_{10}$")
        return re.sub(r"(?<!\\)\$\$", " ", latex).replace("--", "-{}-")


def _join_scripts(scripts: re.Match[str]) -> str:
    """Put several raised or lowered characters in a row into one superscript or subscript."""
    characters = "".join(re.findall(r"{(.)}", scripts[0]))
    return f"${{}}{scripts[1]}{{{characters}}}$"


def _latex_numbers(cell: str) -> str:
    """Write a cell of numbers and intervals in maths mode."""

    def typeset(number: re.Match[str]) -> str:
        mantissa, _, exponent = number[0].partition("e")
        if not exponent:
            return mantissa.replace("inf", r"\infty")
        power = f"10^{{{int(exponent)}}}"
        return power if mantissa == "1" else rf"{mantissa} \times {power}"

    if cell in ("", "-"):
        return cell.replace("-", "--")
    maths = "$" + NUMBER.sub(typeset, cell).replace(" [", r"\ [") + "$"
    return rf"\textbf{{\boldmath{maths}}}" if isinstance(cell, BestCell) else maths


def _latex_character(character: str) -> str | None:
    """Spell one character, or return None if pdflatex has no letter for it."""
    if character in _TEXT:
        return _TEXT[character]
    if character in _MATHS:
        is_relation = character in "≤≥≠≈∼→←≪≫∈"  # which is spaced only between two things
        return f"${{}}{_MATHS[character]}{{}}$" if is_relation else f"${_MATHS[character]}$"
    if " " <= character <= "~":
        return character
    if character.isspace():
        return " "
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek and "Α" <= character <= "ω":
        return f"$\\{greek[2].lower() if greek[1] == 'SMALL' else greek[2].title()}$"
    kind = unicodedata.decomposition(character).partition(" ")[0]
    base, *marks = list(unicodedata.normalize("NFKD", character).replace("−", "-"))
    if kind in ("<super>", "<sub>") and re.fullmatch(r"[A-Za-z0-9+()-]", base):
        return f"${{}}{'^' if kind == '<super>' else '_'}{{{base}}}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return None
