"""Which revisions of `learn` and `approximate` made the trials of each of their cells."""

import json
from collections.abc import Mapping
from typing import Any

FIRST = 1  # of a cell that has trials and no record, as in the stores of 0.2.0
_MOST_NAMED = 10


def recorded_revisions(attributes: Mapping[Any, Any]) -> dict[str, list[int]]:
    """By the cell's text."""
    return json.loads(attributes.get("revisions", "{}"))


def mixed_revisions(attributes: Mapping[Any, Any]) -> str | None:
    """Words on the cells that hold more than one."""
    cells = [cell for cell, each in recorded_revisions(attributes).items() if len(each) > 1]
    if not cells:
        return None
    named = "; ".join(cell or "its only one" for cell in cells[:_MOST_NAMED])
    named += f"; and {len(cells) - _MOST_NAMED:,} more" * (len(cells) > _MOST_NAMED)
    return (
        "holds trials of two revisions of a method, which gives other numbers than it did, in "
        f"these cells: {named}. To compare one revision alone, run the study into a new store"
    )
