"""Stores that hold the earlier formula of a built-in function, and go on with it."""

import dataclasses

from .._problem.earlier_functions import EARLIER_NAMES, name_in_study
from .._study.checked import CheckedStudy, Description, problems_of


def with_stored_formulas(study: CheckedStudy, stored: Description) -> CheckedStudy:
    """Give each problem the earlier formula of its function, if the store has that."""
    problems = dict(study.spec.problems)
    for label, earlier in _earlier_formulas(stored).items():
        function = problems[label].function if label in problems else None
        if isinstance(function, str) and EARLIER_NAMES.get(function) == earlier:
            problems[label] = dataclasses.replace(problems[label], function=earlier)
    return dataclasses.replace(study, spec=dataclasses.replace(study.spec, problems=problems))


def describe_earlier_formulas(study: Description) -> str | None:
    """Say which problems have an earlier formula, in a sentence without its subject, if any do."""
    labels = list(_earlier_formulas(study))
    if not labels:
        return None
    where = f", in problem {', '.join(labels)}" if any(labels) else ""
    return (
        f"holds franke as releases up to 0.3.0 had it{where}, with (9y + 1) squared. Further "
        "trials use that formula too. A new store gets the usual function, unless its study asks "
        'for function = "franke_squared"'
    )


def _earlier_formulas(study: Description) -> dict[str, str]:
    """Return, by problem, the name in a study of each function that is an earlier formula."""
    names = {label: name_in_study(each["function"]) for label, each in problems_of(study).items()}
    return {label: name for label, name in names.items() if name in EARLIER_NAMES.values()}
