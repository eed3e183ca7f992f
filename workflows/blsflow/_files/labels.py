"""Labels as people type them: "Steel", "steel " and "steel." are spellings of one label."""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from blscore._internal import Diagnostic, Labels

from .names import name_key

_MAX_SYMBOL_LENGTH = 2  # up to which case tells labels apart, as it does Co and CO
# Signs, primes and stars stay, as in A+, A' and A*. So does a separator between digits, as in 1-2.
_PUNCTUATION = re.compile(
    r"""[\s.,;:!?…。]+$ | ^[\s,;:]+ | ["“”„]
    | (?<=[^\W\d_]) [\s._‐–-]+ (?=[^\W_]) | (?<=\d) [\s_‐–-]+ (?=[^\W\d_])
    """,
    re.VERBOSE,
)


@functools.lru_cache(maxsize=2**12)
def spelling_key(label: str) -> str:
    """Reduce a label to what its spellings share, whatever their case, spacing and punctuation."""
    key = name_key(label)
    return _PUNCTUATION.sub("", key) or key


def position_by_spelling(labels: Labels, text: str) -> int | None:
    """Return the position of the one label that a text is another spelling of, or None."""
    keys = list(map(spelling_key, labels))
    if keys.count(spelling_key(text)) > 1:  # then case tells them apart
        matches = [k for k, label in enumerate(labels) if _cased_key(label) == _cased_key(text)]
    else:
        matches = [k for k, key in enumerate(keys) if key == spelling_key(text)]
    return matches[0] if len(matches) == 1 else None


def with_commonest_spellings(cells: list[str]) -> list[str]:
    """Replace each label by its commonest spelling, or of equally common ones by the shortest."""

    def key_of(label: str) -> str:
        is_symbol = len(spelling_key(label)) <= _MAX_SYMBOL_LENGTH
        return _cased_key(label) if is_symbol else spelling_key(label)

    counts = Counter(cells)
    best_last = sorted(counts, key=lambda label: (counts[label], -len(label), label))
    commonest = {key_of(label): label for label in best_last}
    replacements = {label: commonest[key_of(label)] for label in counts}
    return [replacements[cell] for cell in cells]


def similar_label_diagnostics(labels_by_input: Mapping[str, Labels]) -> list[Diagnostic]:
    """Name each input of which two labels look like spellings of one."""
    diagnostics = []
    for name, labels in labels_by_input.items():
        if similar := _first_similar(labels):
            message = (
                f"{name} has the labels {' and '.join(map(repr, similar))}, which are fitted as "
                "different labels; if they mean the same, keep one spelling"
            )
            diagnostics.append(Diagnostic("similar_labels", message))
    return diagnostics


def _first_similar(labels: Iterable[str]) -> list[str]:
    spellings = defaultdict(list)
    for label in labels:
        spellings[spelling_key(label)].append(label)
    return next((group for group in spellings.values() if len(group) > 1), [])


def _cased_key(label: str) -> str:
    return _PUNCTUATION.sub("", label) or label
