"""Statistics of a store's cells, as datasets and as tables."""

from ._precision import missed_precision, precision_table
from ._published import RULE, VERDICTS, Comparison, compare, is_from_paper, side_by_side
from ._summary import summarize
from ._tables import Table, as_csv, as_json, detail, main_variable, overview, rows_of, stability

__all__ = [
    "RULE",
    "VERDICTS",
    "Comparison",
    "Table",
    "as_csv",
    "as_json",
    "compare",
    "detail",
    "is_from_paper",
    "main_variable",
    "missed_precision",
    "overview",
    "precision_table",
    "rows_of",
    "side_by_side",
    "stability",
    "summarize",
]
