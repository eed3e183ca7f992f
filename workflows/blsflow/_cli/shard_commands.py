"""A study in shards: merging them, and sending them as a job array."""

import shlex
from argparse import Namespace

from blscore._internal import counted, warn_of

from .. import _values
from .._errors import InputError, printable
from .._execution.cluster_file import ClusterFile
from .._execution.job_arrays import SHARD, ArraySubmission, number_ranges, require_arrays_ended
from .._execution.receipts import Receipts
from .._progress import say
from .._store.comparison import differences
from .._store.layout import is_committed, read_root, stored_study
from .._store.location import Location
from .._store.merge import merge, shard_folder, shard_path, shard_path_around
from .._study.checked import CheckedStudy
from .._study.sweep import MAX_SHARDS

Studies = list[tuple[CheckedStudy, Location]]  # each with the store of the whole
_MAX_NAMED = 40  # missing shards, in a message


def merge_shards(arguments: Namespace) -> int:
    """Merge stores into one, and return 1 if that one is incomplete or has failures."""
    output = Location(arguments.output)
    receipts = Receipts.of_this_job()
    stores = arguments.stores
    if arguments.overwrite and receipts.folder:
        stores = _without_unerased_shards(stores, receipts)
    overwrite = arguments.overwrite and not receipts.has(output)
    outcome = merge(stores, output, overwrite=overwrite, on_opened=lambda: receipts.add(output))
    warn_of(outcome.diagnostics)
    pending = counted(outcome.pending, "cell") if outcome.precision else f"{outcome.pending:,}"
    counts = f"{outcome.done:,} done, {outcome.failed:,} failed, {pending} pending"
    print(printable(f"Merged {counted(outcome.sources, 'store')} into {output}: {counts}"))
    advice = f"see: bls status {shlex.quote(output.name)}"
    messages = []
    if outcome.missing:
        named = ", ".join(f"{k}/{outcome.count}" for k in sorted(outcome.missing)[:_MAX_NAMED])
        if len(outcome.missing) > _MAX_NAMED:
            named += ", and more"
        messages.append(
            f"missing or unfinished: {counted(len(outcome.missing), 'shard')}, {named}. Run or "
            "submit the study again, and merge again"
        )
    elif outcome.pending:
        messages.append(f"the study is not finished; {advice}")
    if outcome.failed:
        messages.append(f"some trials failed; {advice}")
    elif outcome.missed:
        messages.append(f"some cells reached the cap on trials before their precision; {advice}")
    for message in messages:
        say(printable(f"bls: {message}"))
    return 1 if messages else 0


def _without_unerased_shards(shards: list[str], receipts: Receipts) -> list[str]:
    """Leave out the shards that --overwrite was to replace, but whose jobs never came to it."""
    unstarted = [shard for shard in shards if not receipts.has(Location(shard))]
    if len(unstarted) == len(shards):
        raise InputError("no shard's job has started, so nothing was replaced; submit again")
    unerased = [shard for shard in unstarted if read_root(Location(shard)) is not None]
    for shard in unerased:
        why = "its job never started, so it still holds the trials from before --overwrite"
        say(printable(f"bls: left out {shard}: {why}. Delete it before you submit again"))
    return [shard for shard in shards if shard not in unerased]


def submit_array(
    arguments: Namespace, file: ClusterFile, studies: Studies, flags: list[str]
) -> None:
    """Queue the unfinished shards as an array, each with these `flags`, and a job that merges."""
    count = _values.integer("--array", arguments.array, 1, MAX_SHARDS)
    _, first_store = studies[0]
    at_once = arguments.at_once
    if at_once is not None:
        at_once = _values.integer("--at-once", at_once, 1, MAX_SHARDS)
    require_arrays_ended(file, first_store.path)
    missing: set[int] = set()
    merges = []
    for study, location in studies:
        numbers, is_lacking = _missing_shards(study, location, count, arguments)
        missing.update(numbers)
        if numbers or is_lacking:
            output = shlex.quote(f"--output={location}")
            overwrite = " --overwrite" if arguments.overwrite else ""
            paths = _quoted_shard_path(location, count, f"{{1..{count}}}")
            merges.append(f"merge {output}{overwrite} -- {paths}")
    if not merges:
        say(f"Nothing was submitted: no trial of {first_store} is pending.")
        return
    if len(studies) > 1:
        output = shlex.quote(f"--output={first_store.name.rpartition('/')[0]}")
    else:
        output = f"--output={_quoted_shard_path(first_store, count, SHARD)}"
    rest = shlex.join([f"--workers={file.runs_per_job}", *flags, "--", arguments.study])
    shard_arguments = f"run --shard={SHARD}/{count} {output} {rest}"
    shards = sorted(missing)
    submission = ArraySubmission(
        file=file,
        shards=shards,
        shard_arguments=shard_arguments,
        merges=merges,
        at_once=at_once,
        erases=arguments.overwrite,
        receipts=Receipts.for_submission(file.logs, flags),
    )
    if arguments.dry_run:
        print(*submission.scripts(), sep="\n", end="")
        return
    submission.submit(first_store.path)
    what = f"a job that merges into {first_store}"
    if shards:
        what = f"{counted(len(shards), 'shard')} of {count} ({number_ranges(shards)}), and {what}"
    advice = f"follow the progress with: bls status {shlex.quote(shard_folder(first_store.name))}"
    say(printable(f"Submitted {what}. Logs go to {file.logs}; {advice}"))


def _missing_shards(
    study: CheckedStudy, whole: Location, count: int, arguments: Namespace
) -> tuple[list[int], bool]:
    """Return the shards that have to run, and whether the whole study's store lacks any trial."""
    from .._execution.forecast import read_state

    options = {"retry_failed": arguments.retry_failed, "overwrite": arguments.overwrite}
    whole_state = read_state(study, whole, **options)
    warn_of(whole_state.diagnostics)
    described = study.describe()
    missing = []
    for number in range(1, count + 1):
        shard = study.as_shard(number, count)
        location = Location(shard_path(whole.name, number, count))
        root = read_root(location)
        is_wanted = whole_state.is_lacking & shard.share()
        if root is not None and is_committed(root):
            state = read_state(shard, location, **options)
            warn_of(state.diagnostics)
            is_wanted &= state.is_lacking
            stored = stored_study(root.attrs)
            # A merge would refuse an outdated shard as it is.
            is_wanted |= arguments.overwrite or bool(differences(stored, shard.describe()))
            is_wanted |= stored["record"].keys() != described["record"].keys()
            is_wanted |= stored.get("precision") != described["precision"]
        if is_wanted.any():
            missing.append(number)
    return missing, bool(whole_state.is_lacking.any())


def _quoted_shard_path(whole: Location, count: int, number: str) -> str:
    """Quote a shard's path for the shell, all but `number`, which the shell is to expand."""
    return number.join(map(shlex.quote, shard_path_around(whole.name, count)))
