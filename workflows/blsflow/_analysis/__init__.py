"""Statistics of a store's cells, as datasets and as tables."""

from ._findings import Findings
from ._latex import as_latex
from ._precision import missed_precision, precision_table
from ._published import RULE, VERDICTS, Comparison, compare, is_from_paper, side_by_side
from ._summary import overview, summarize
from ._table import NUMBER, Table
from ._tables import as_csv, as_json, detail, main_table, main_variable, rows_of, stability

__all__ = [
    "NUMBER",
    "RULE",
    "VERDICTS",
    "Comparison",
    "Findings",
    "Table",
    "as_csv",
    "as_json",
    "as_latex",
    "compare",
    "detail",
    "is_from_paper",
    "main_table",
    "main_variable",
    "missed_precision",
    "overview",
    "precision_table",
    "rows_of",
    "side_by_side",
    "stability",
    "summarize",
]
