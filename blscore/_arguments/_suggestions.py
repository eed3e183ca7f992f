"""The valid spelling that a slip was meant to be."""

import difflib
from collections.abc import Collection


def nearest(word: object, choices: Collection[str]) -> str | None:
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower()[:100], by_lower_case, n=1)
    return by_lower_case[near[0]] if near else None


def suggestion(word: object, choices: Collection[str]) -> str:
    """The nearest valid spelling, or else the valid ones."""
    near = nearest(word, choices)
    if near is not None:
        return f"did you mean {near!r}?"
    return f"choose from {', '.join(list(choices)[:30])}" + (", ..." if len(choices) > 30 else "")
