"""The commands that read a store: status and summary. Status also reads a folder of `bls learn`."""

import contextlib
import re
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from blscore._internal import counted, warn, warn_of

from .. import _values
from .._analysis.exceedance import Exceedance
from .._analysis.least_n import compute_least_n, least_n_table
from .._analysis.ranking import (
    PairedResults,
    duplicate_diagnostics,
    main_error,
    ranking,
    ranking_table,
    side_by_side_table,
)
from .._analysis.summary import missed_precision, precision_table, summarize
from .._analysis.tables import (
    Row,
    TextTable,
    as_csv,
    as_json,
    event_tables,
    main_table,
    main_variable,
    render_latex,
    rows_of,
    stability_table,
    statistic_tables,
    variable_table,
)
from .._campaign.folder import RunFolder, is_run_folder
from .._campaign.recovery import open_log
from .._campaign.run_log import RunLog
from .._errors import InputError, printable
from .._store.layout import is_committed, read_root, stored_study
from .._store.location import Location
from .._store.lock import describe_lease, is_alive, read_lease
from .._store.merge import shard_folder
from .._store.results import failure_groups, open_results, read_tally, readable
from .._store.tally import Tally
from .._store.warning_flags import WarningSummary
from .._study.events import STABLE
from .._study.sweep import shard_of
from .._symbols import value_text

_MAX_CELLS = 40  # in a table on the screen
_MAX_MESSAGES = 5  # of failures
_MAX_WARNINGS = 10
_NAMED_EVENT = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)


class _StatusRow(NamedTuple):
    """The status of one store in a folder. The fields' names head the table."""

    store: str
    shard: str
    done: int
    failed: int
    pending: int
    state: str


def status(arguments: Namespace) -> int:
    """Print how far the work has come, and return 1 if any of it is unfinished or has failed."""
    if is_run_folder(arguments.store):
        return _status_of_runs(arguments.store)
    location = Location(arguments.store)
    if not location.stores_inside() and read_root(location) is None:  # the merge has yet to run
        location = Location(shard_folder(location.name))
    if stores := location.stores_inside():
        return _status_of_folder(location, stores)
    return _status_of_store(arguments.store)


def _status_of_store(store: str) -> int:
    tally, warnings, attributes, diagnostics = read_tally(store)
    warn_of(diagnostics)
    study = stored_study(attributes)
    done, failed, pending = (int(counts.sum()) for counts in tally.counts.values())
    missed = missed_precision(tally)
    shard = shard_of(study)
    name = f"{study['name']}, shard {shard}" if shard else study["name"]
    state = _describe_state(store, tally, attributes)
    print(printable(f"{name}: {done:,} done, {failed:,} failed, {pending:,} pending ({state})"))
    rows = [
        [*map(value_text, cell.values()), *(str(counts[place]) for counts in tally.counts.values())]
        for place, cell in tally.cells()
        if tally.counts["failed"][place] or tally.counts["pending"][place]
    ]
    if rows and tally.labels:
        print(TextTable("", [*tally.labels, *tally.counts], rows).shortened(_MAX_CELLS))
    if missed:
        print(printable(missed))
    _print_warnings(warnings)
    if failed:
        _print_failures(store, study["source"])
    return 1 if failed or pending or missed or "damage" in attributes else 0


def _describe_state(store: str, tally: Tally, attributes: dict[str, Any]) -> str:
    lease = read_lease(Location(store))
    if lease and is_alive(lease):
        return f"running as {describe_lease(lease)}"
    if "damage" in attributes:
        return "damaged; run the study again to mend it"
    if tally.counts["pending"].any():
        return "stopped; run the study again to resume"
    return "stopped short of its precision" if missed_precision(tally) else "finished"


def _print_warnings(warnings: WarningSummary) -> None:
    if warnings.counts:
        print(f"\n{warnings.heading}")
    for count in warnings.counts[:_MAX_WARNINGS]:
        print(printable(f"{count.n_trials:,} x {count.message}"))
        if count.places:
            print(printable(f"  {count.places}"))
    if len(warnings.counts) > _MAX_WARNINGS:
        print(f"and {len(warnings.counts) - _MAX_WARNINGS:,} more, which bls report lists")
    if warnings.n_unknown:
        print(warnings.note_on_unknown)


def _print_failures(store: str, source: str | None) -> None:
    groups = failure_groups(store, source)
    for count, message, command in groups[:_MAX_MESSAGES]:
        print(printable(f"\n{count:,} x {message}\n  to debug one: {command}"))
    if len(groups) > _MAX_MESSAGES:
        print(f"\nand {len(groups) - _MAX_MESSAGES:,} other messages: see blsflow.failures")
    print("\nTo run the failed trials again, add --retry-failed to bls run.")


def _status_of_folder(folder: Location, stores: list[str]) -> int:
    """Print a row for each store, and for each shard of their studies that has no store yet."""
    rows: dict[tuple[str, int, int], _StatusRow] = {}  # by name, count of shards, and shard
    listed = set()
    n_warned = n_unknown = 0
    for store in stores:
        root = read_root(Location(store))
        if root is None or not is_committed(root):
            continue
        tally, warnings, attributes, diagnostics = read_tally(store)
        n_warned += warnings.n_warned
        n_unknown += warnings.n_unknown
        warn_of(diagnostics)
        study = stored_study(attributes)
        shard = shard_of(study)
        name = store.rstrip("/").rpartition("/")[2]
        done, failed, pending = (int(counts.sum()) for counts in tally.counts.values())
        state = _describe_state(store, tally, attributes)
        key = (study["name"], shard.count, shard.number) if shard else (name, 0, 0)
        rows[key] = _StatusRow(name, str(shard or "-"), done, failed, pending, state)
        if shard and (study["name"], shard.count) not in listed:
            listed.add((study["name"], shard.count))
            for number, size in shard.sizes().items():
                absent = _StatusRow("-", f"{number}/{shard.count}", 0, 0, size, "not started")
                rows.setdefault((study["name"], shard.count, number), absent)
    if not rows:
        raise InputError(f"{folder} holds no results yet")
    ordered = [rows[key] for key in sorted(rows)]
    done = sum(row.done for row in ordered)
    failed = sum(row.failed for row in ordered)
    pending = sum(row.pending for row in ordered)
    title = f"{folder}: {done:,} done, {failed:,} failed, {pending:,} pending"
    texts = [[item if isinstance(item, str) else f"{item:,}" for item in row] for row in ordered]
    print(TextTable(title, list(_StatusRow._fields), texts))
    if n_warned:
        print(f"\n{counted(n_warned, 'trial')} in these stores gave warnings: see bls status STORE")
    if n_unknown:
        print(WarningSummary([], n_warned, n_unknown).note_on_unknown)
    if failed:
        print("\nFor the messages of a store's failed trials: bls status STORE")
    return 1 if failed or any(row.state != "finished" for row in ordered) else 0


def _status_of_runs(path: str) -> int:
    """Print the status of a folder of `bls learn`."""
    log = open_log(RunFolder(Path(path)))
    lines = [_describe_run_counts(log, path), *(f"{each.message}." for each in log.damage)]
    if error := log.fit.get("error"):
        runs = counted(log.fit["runs"], "run")
        lines.append(f"The error is about {error:.2g} of the standard deviation, from {runs}.")
    if exceedance := log.fit.get("exceedance"):
        lines.append(str(Exceedance(**exceedance)))
    if tolerance := log.session.get("tolerance"):
        is_met = log.test.get("error") is not None and log.test["tolerance"] <= tolerance
        is_met = is_met and log.test["names"] == log.fitted_names
        lines.append(f"The tolerance of {tolerance:g} is {'' if is_met else 'not '}confirmed.")
    faulty = [run for run in log.with_status("failed", "pending") if run.fault]
    lines += [f"{log.folder.of_run(run.number)}: {run.fault}" for run in faulty[-_MAX_MESSAGES:]]
    if len(faulty) > _MAX_MESSAGES:
        lines.append(f"and {len(faulty) - _MAX_MESSAGES:,} more, in {log.folder.table}")
    print(printable("\n".join(lines)))
    return 0 if log.is_finished else 1


def _describe_run_counts(log: RunLog, path: str) -> str:
    counts = [f"{log.count('done'):,} done", f"{log.count('failed'):,} failed"]
    if n_stale := log.count("stale"):
        counts.append(f"{n_stale:,} stale")
    lease = read_lease(Location(path))
    if lease and is_alive(lease):
        counts.append(f"{log.count('running'):,} running")
        state = f"running as {describe_lease(lease)}"
    else:
        n_ended = len(log.finished_meanwhile())
        n_unfinished = log.count("running", "pending") - n_ended
        if n_ended:
            counts.append(f"{n_ended:,} ended after the driver stopped")
        if n_unfinished > 0:
            counts.append(f"{n_unfinished:,} unfinished")
        state = "finished" if log.is_finished else "stopped; run the same command to resume"
    if budget := log.session.get("budget"):
        counts.append(f"of a budget of {budget:,}")
    return f"{log.session.get('name', path)}: {', '.join(counts)} ({state})"


def summary(arguments: Namespace) -> int:
    """Print each cell's statistics, a ranking or the least n. Return 2 for a damaged store."""
    has_least_n = arguments.least_n is not None
    if arguments.rank and (arguments.event or has_least_n):
        raise InputError("--rank cannot be combined with --event or --least-n")
    if arguments.higher_is_better and not (arguments.rank and arguments.of):
        raise InputError("--higher-is-better needs --rank, and a score in --of")
    results = open_results(arguments.store)
    describe = _ranking_text if arguments.rank else _least_n_text if has_least_n else _summary_text
    print(describe(results, arguments))
    return 2 if "damage" in results.attrs else 0


def _events(options: list[str] | None) -> dict[str, str]:
    """Read each --event, which is NAME=FORMULA. One without a name is event, event2 and so on."""
    events: dict[str, str] = {}
    for number, option in enumerate(options or [], 1):
        name = "event" if number == 1 else f"event{number}"
        text = option
        if named := _NAMED_EVENT.fullmatch(option):
            name, text = named.groups()
        if name in events:
            raise InputError(f"--event: two events are called {name!r}")
        events[name] = text.strip()
    return events


def _summary_text(results: xr.Dataset, arguments: Namespace) -> str:
    with readable(arguments.store):
        statistics = summarize(
            results,
            quantiles=arguments.quantiles,
            confidence=arguments.confidence,
            versus=arguments.versus,
            events=_events(arguments.event),
        )
    if missed := missed_precision(Tally.of(results)):
        warn(missed)
    variables = [str(name) for name in statistics.data_vars if f"{name}_mean" in statistics]
    chosen = [_values.choice("--of", name, variables) for name in arguments.of or []]
    if arguments.format in ("csv", "json"):
        dropped = [
            f"{name}{kind}{end}"
            for name in set(variables) - set(chosen or variables)
            for kind in ("", "_mean", "_diff")
            for end in ("", "_low", "_high")
        ]
        rows = rows_of(statistics.drop_vars(dropped, errors="ignore"))
        return _rows_text(rows, arguments.format)
    study = stored_study(results.attrs)
    tables = [main_table(statistics, study["name"])]
    details = [variable_table(statistics, name) for name in chosen or [main_variable(statistics)]]
    details += event_tables(statistics) if chosen else statistic_tables(statistics, study)
    details += filter(None, [stability_table(statistics), precision_table(Tally.of(results))])
    tables += [table._replace(label=f"{study['name']} {table.label}") for table in details]
    if arguments.format == "latex":
        with contextlib.suppress(InputError):  # there is nothing to set side by side
            paired = PairedResults(results, chosen[0] if chosen else main_error(results))
            tables.append(side_by_side_table(paired, study["name"]))
    return _tables_text(tables, arguments.format)


def _ranking_text(results: xr.Dataset, arguments: Namespace) -> str:
    if len(arguments.of or ()) > 1:
        raise InputError("--rank takes one variable in --of")
    confidence = _values.fraction("--confidence", arguments.confidence)
    variable = arguments.of[0] if arguments.of else main_error(results)
    name = stored_study(results.attrs)["name"]
    paired = PairedResults(results, variable, arguments.higher_is_better)
    warn_of(duplicate_diagnostics(results) + paired.diagnostics())
    ranked = ranking(paired, results, confidence)
    if arguments.format in ("csv", "json"):
        return _rows_text(ranked.reset_index().to_dict("records"), arguments.format)
    tables = [ranking_table(paired, ranked, name, confidence), side_by_side_table(paired, name)]
    return _tables_text(tables, arguments.format)


def _least_n_text(results: xr.Dataset, arguments: Namespace) -> str:
    event, *others = _events(arguments.event).values() or [STABLE]
    if others or arguments.of:
        raise InputError("--least-n takes one --event, and no --of")
    probability = _values.fraction("--least-n", arguments.least_n)
    confidence = _values.fraction("--confidence", arguments.confidence)
    table, diagnostics = compute_least_n(results, event, probability, confidence)
    warn_of(diagnostics)
    if arguments.format in ("csv", "json"):
        flat = table.reset_index(drop=table.index.names == [None])
        return _rows_text(flat.to_dict("records"), arguments.format)
    return _tables_text([least_n_table(table, event, probability, confidence)], arguments.format)


def _rows_text(rows: Iterable[Row], form: str) -> str:
    return as_csv(rows, keeps_infinities=True).rstrip("\n") if form == "csv" else as_json(rows)


def _tables_text(tables: list[TextTable], form: str) -> str:
    if form != "latex":
        return "\n\n".join(map(str, tables))
    text, diagnostics = render_latex(tables)
    warn_of(diagnostics)
    return text
