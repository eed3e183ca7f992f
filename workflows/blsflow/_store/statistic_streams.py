"""What a study takes over from its store: which statistics share one `trial.rng`, and formulas.

In a store of release 0.3.0 or earlier, all statistics drew from one stream, in the order of
`record`. They go on doing so, in that order. Any other statistic has a stream of its own.
`earlier_formulas` has the built-in functions that such a store keeps.
"""

from collections.abc import Iterable, Sequence

from blscore._internal import Diagnostic

from .._errors import InputError
from .._study.checked import CheckedStudy, Description, sharing_rng
from .earlier_formulas import with_stored_formulas
from .layout import read_root, stored_study
from .location import Location


def with_stored_behaviour(study: CheckedStudy, stores: Iterable[Location]) -> CheckedStudy:
    """Give a study the random streams and the formulas of the first store that exists."""
    for location in stores:
        try:
            root = read_root(location)
        except InputError:  # the path holds something else
            continue
        if root is not None:
            stored = stored_study(root.attrs)
            return with_stored_formulas(study, stored).with_shared_rng(sharing_rng(stored))
    return study


def mixed_stream_diagnostics(studies: Sequence[Description]) -> list[Diagnostic]:
    """Name the statistics that would draw other random numbers in one store than in another."""
    # A shared stream is fixed by the statistics that draw from it first. None is a stream by name.
    streams: dict[str, set[tuple[str, ...] | None]] = {}
    for study in studies:
        sharing = sharing_rng(study)
        for name in study["record"]:
            stream = tuple(sharing[: sharing.index(name)]) if name in sharing else None
            streams.setdefault(name, set()).add(stream)
    mixed = [name for name in streams if len(streams[name]) > 1]
    if not mixed:
        return []
    message = (
        f"the stores give different random streams to {', '.join(mixed)}, since in a store from "
        "0.3.0 or earlier the statistics share one trial.rng. The values have the right "
        "distribution, but a single launch would not reproduce them all. To avoid that, run the "
        "older store's study again with --overwrite"
    )
    return [Diagnostic("mixed_streams", message)]
