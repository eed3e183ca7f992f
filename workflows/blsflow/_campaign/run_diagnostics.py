"""What a finished launch has to say about its runs, beside what the fit says."""

from blscore._internal import Diagnostic, counted

from .judging import listed_names
from .run_log import GIVEN, RunLog

_MAX_REMARKS = 3


def run_diagnostics(log: RunLog) -> list[Diagnostic]:
    """Diagnose the results and the paid runs that never reached the planner."""
    return _unmodelled_diagnostics(log) + _remark_diagnostics(log) + _unread_diagnostics(log)


def _remark_diagnostics(log: RunLog) -> list[Diagnostic]:
    """Pass on what the reader has said of words that may be numbers, but were left out."""
    results = [run.outcome.result for run in log.with_status("done") if run.outcome]
    remarks = dict.fromkeys(remark for result in results if result for remark in result.remarks)
    return [Diagnostic("words_left_out", remark) for remark in list(remarks)[:_MAX_REMARKS]]


def _unmodelled_diagnostics(log: RunLog) -> list[Diagnostic]:
    """Name the results that were expected and never found, and those that are too rare."""
    judge = log.judge
    unseen = judge.missing_declared + judge.unknown_columns
    diagnostics = []
    if unseen:
        message = (
            "these results were never found in any run, and so are not in the surrogate: "
            f"{listed_names(unseen)}. Check the spelling; after a change to problem.results, "
            "--reread reads the runs again"
        )
        diagnostics.append(Diagnostic("result_never_found", message))
    modelled = set(judge.fitted_names)
    rare = [name for name in judge.names if name not in modelled]
    if rare and not judge.criteria.columns:
        message = f"too few runs have {listed_names(rare)} for a surrogate; runs.csv has the values"
        diagnostics.append(Diagnostic("rare_results", message))
    return diagnostics


def _unread_diagnostics(log: RunLog) -> list[Diagnostic]:
    """Count the paid runs that the surrogate lacks only because of how they were read."""
    diagnostics = []
    refused = [run for run in log.with_status("failed") if run.outcome and run.outcome.is_refused]
    if refused:
        message = (
            f"the results of {counted(len(refused), 'run')} were refused. Correct problem.results, "
            f"and --reread recovers them. In {log.folder.of_run(refused[0].number).name}: "
            f"{refused[0].fault}"
        )
        diagnostics.append(Diagnostic("refused_runs", message))
    stale = log.with_status("stale")
    n_given = sum(run.kind == GIVEN for run in stale)
    kept = "The old values are in log/earlier"
    if n_gone := len(stale) - n_given:
        message = (
            f"{counted(n_gone, 'run', 'is', 'are')} left out, as the results are now read "
            f"differently, and no folder is left to read again. {kept}; --retry-failed runs those "
            "points again"
        )
        diagnostics.append(Diagnostic("stale_runs", message))
    if n_given:
        message = (
            f"{counted(n_given, 'run', 'is', 'are')} left out for coming from --have, as the "
            f"results are now read differently. {kept}. Bring corrected values with --have, or "
            "the same values with --have and --accept-changes"
        )
        diagnostics.append(Diagnostic("stale_runs", message))
    return diagnostics
