"""One HTML page, or LaTeX tables, about some stores."""

from ._report import report

__all__ = ["report"]
