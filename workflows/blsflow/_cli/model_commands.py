"""The commands that work on tables of runs and saved surrogates: design, fit, predict and report.

A problem with a degree gets a stable design and a least-squares fit. One without a degree is
*learned*: each command starts a new learner from the tables of runs, which alone carry any state.
"""

import contextlib
import dataclasses
import shlex
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import blscore
from blscore._internal import (
    LOG_WEIGHT_COLUMN,
    METHOD,
    ActiveLearner,
    Diagnostic,
    Floats,
    Ints,
    counted,
    design_from_points,
    fit_design,
    has_enough_runs,
    model_of,
    point_by_name,
    read_surrogate,
    warn,
    warn_of,
    with_extrapolated_outputs,
    with_fill_value_caveat,
    with_limits,
)

from .. import _values
from .._analysis.findings import Findings
from .._analysis.models import is_model_file, read_model_file
from .._analysis.tables import TextTable, as_csv, as_json
from .._campaign.assumptions import AssumedProblem, is_table
from .._campaign.cloud_rows import describe_places
from .._campaign.planner import complete_design, design_of_runs
from .._campaign.run_tables import (
    RunTable,
    WiderRuns,
    listed,
    read_points,
    read_run_sheet,
    run_table,
)
from .._campaign.table_weights import weights_for_fit
from .._errors import InputError, located, printable
from .._files.failed_values import checked_failed_values, failed_value_diagnostics, number_text
from .._files.names import name_key
from .._files.tables import read_table, require_new, save_table, suffix_diagnostics
from .._problem.cloud import Cloud
from .._progress import say
from .._study.problem_file import ProblemFile, load_problem_file
from .._study.settings import checked_setting

_MAX_RESULTS = 20  # rows in the table of moments
_MORE_RESULTS = 4  # rows there, beyond one for each result or series
_MAX_SOBOL_TABLES = 6
_MAX_INPUTS = 10  # rows in a lone table of Sobol indices
_MAX_INPUTS_OF_SEVERAL = 6
_MAX_QUOTED_COLUMNS = 100
_MANY_RUNS = 1000  # from which a learner's matrices are worth several threads


def design(arguments: Namespace) -> int:
    """Write the points at which to run the simulator next, given any runs in --have."""
    require_new(arguments.output)
    problem = _with_flags(read_and_show_problem(arguments.problem), arguments)
    _warn_if_unsaveable(problem)
    runs = None
    if arguments.have:
        runs = read_runs(
            arguments.have,
            problem.space,
            arguments.outputs,
            problem.failed_values,
            uses_weights=not problem.is_learned,
            cloud=problem.spaces.cloud,
            wider_runs=wider_runs_for(problem),
        )
        warn_of(
            failed_value_diagnostics(runs.points, runs.values, runs.names, problem.failed_values)
        )
        if runs.names:
            problem = problem._replace(limits=problem.limits_by_name(runs.names))
        # A column that is mostly empty is not a reason to run everything again.
        runs = runs.only(2 * runs.counts >= runs.counts.max(initial=0))
        if problem.is_learned and runs.names:
            runs = runs.only(has_enough_runs(runs.values))
    weights = None
    if problem.is_learned:
        points = _next_batch(problem, runs if runs and runs.names else None)
        everything = "point of the domain" if problem.spaces.has_domain else "value of the inputs"
        outcome = "the degree will be learned" if len(points) else f"every {everything}"
    else:
        points, weights, outcome = _stable_points(arguments.problem, problem, runs)
    n_runs = _count_runs(problem, runs)
    if not len(points):
        say(f"No more points are needed: the {counted(n_runs, 'run', 'gives', 'give')} {outcome}.")
        return 0
    warn_of(suffix_diagnostics(arguments.output))
    _save_design(arguments.output, problem, points, weights)
    addition = f", to add to {counted(n_runs, 'run')}" if n_runs else ""
    where = "stdout" if arguments.output == "-" else arguments.output
    say(f"Wrote {counted(len(points), 'point')} to {where}{addition}; {outcome}.")
    if problem.spaces.cloud:
        say(printable(describe_places(problem.spaces.cloud)))
    if weights is not None:
        say(f"Keep the column {LOG_WEIGHT_COLUMN} beside the points: the fit needs these weights.")
    files = shlex.join([arguments.problem, *(arguments.have or []), where])
    say(f"Add a column for each result, then: bls fit {files}")
    return 0


def fit(arguments: Namespace) -> int:
    """Fit a surrogate to tables of runs, print its findings, and save it."""
    try:
        read_surrogate(arguments.output)  # an earlier surrogate may be replaced
    except (ValueError, OSError):
        require_new(arguments.output)
    file = arguments.problem
    tables = arguments.results or []
    assumed = None
    flagged = checked_failed_values("--failed-values", arguments.failed_values or [])
    if is_table(file):
        tables = [file, *tables]
        assumed = AssumedProblem(tables, arguments.outputs, Path(arguments.output).parent, flagged)
        warn_of(assumed.diagnostics)
        file = str(assumed.path)
        problem = assumed.problem
    elif not tables:
        raise InputError(f"give the tables of runs after {file}, which is a problem file")
    else:
        problem = read_and_show_problem(file)
        _warn_if_unsaveable(problem)
    failed_values = sorted({*problem.failed_values, *flagged})
    runs = read_runs(
        tables,
        problem.space,
        arguments.outputs,
        failed_values,
        uses_weights=not problem.is_learned,
        cloud=problem.spaces.cloud,
        wider_runs=wider_runs_for(problem),
    )
    if not runs.names:
        raise InputError(
            f"{tables[0]}: no column beside the inputs holds a number; add a column for each result"
        )
    columns = ["--columns", *arguments.outputs] if arguments.outputs else []
    if len(columns) > _MAX_QUOTED_COLUMNS:  # the commands that are suggested would fill the screen
        columns = [*columns[:2], "...", columns[-1]]
    get_more = shlex.join(["bls", "design", file, "--have", *tables, *columns, "-o", "more.csv"])
    if not problem.is_learned and (runs.is_weighted or _needs_second_design(problem)):
        seed = str(problem.seed + len(runs.points))
        get_more = shlex.join(["bls", "design", file, "--seed", seed, "-o", "more.csv"])
    runs = _with_enough_rows(runs, problem, get_more, are_named=bool(arguments.outputs))
    problem = problem._replace(limits=problem.limits_by_name(runs.names))
    suspects = failed_value_diagnostics(
        runs.points, runs.values, runs.names, flagged, remedy="flag"
    )
    warn_of(suspects)
    if problem.is_learned:
        surrogate, headline = _learned_fit(problem, runs)
        if assumed:
            surrogate, diagnostics = assumed.judge(surrogate, runs)
            warn_of(diagnostics)
    else:
        surrogate, headline = _least_squares_fit(tables[0], problem, runs)
    for suspect in suspects:
        surrogate = with_fill_value_caveat(surrogate, suspect.message)
    surrogate = with_limits(surrogate, problem.limits or {})
    print_findings(surrogate, headline, arguments.format, f"run: {get_more} --n-min 2m")
    has_users_weights = runs.is_weighted and not problem.design_method.has_own_weights
    if not suspects and (problem.is_learned or not has_users_weights):  # no design would match them
        _advise_more_runs(problem, surrogate, get_more, failed_values)
    with located(arguments.output):
        surrogate.save(arguments.output)
    if assumed:
        assumed.offer(shlex.join(["bls", "fit", file, *tables, *columns]))
    get_report = shlex.join(["bls", "report", arguments.output])
    say(f"Saved the surrogate to {arguments.output}. For plots and intervals: {get_report}")
    return 0


def predict(arguments: Namespace) -> int:
    """Write a table of points again, with a saved surrogate's values at them."""
    require_new(arguments.output)
    surrogate, diagnostics = read_model_file(arguments.model)
    warn_of(diagnostics)
    space = surrogate.space
    names = model_of(surrogate).output_labels
    sheet = read_table(Path(arguments.points), space.input_names, space.input_labels)
    warn_of(sheet.diagnostics)
    points, outside = read_points(sheet, space)
    model = model_of(surrogate)
    with located(arguments.model):
        points = model.inputs.as_points(points, "x")
        warn_of(outside or model.point_diagnostics(points, of_runs=model.inputs.domain is not None))
        values, diagnostics = model.predict(points, return_std=arguments.std)
    warn_of(diagnostics)
    if arguments.std:  # each beside its result
        values = np.stack(values, axis=-1)
        names = _with_std_names(names, space.input_names)
    value_rows = values.reshape(len(points), -1).tolist()
    pairs = zip(_labelled_rows(space, points), value_rows, strict=True)
    rows = [inputs + results for inputs, results in pairs]
    warn_of(suffix_diagnostics(arguments.output))
    save_table(arguments.output, [*space.input_names, *names], rows)
    return 0


def write_report(arguments: Namespace) -> int:
    """Write a report on stores and saved surrogates, and print its path."""
    from .._report.report import report  # which the other commands should not wait for

    held_out = _held_out_runs(arguments.validate, arguments.stores) if arguments.validate else None
    report(arguments.stores, arguments.output, held_out=held_out)
    print(arguments.output)
    return 0


def read_and_show_problem(file: str) -> ProblemFile:
    """Read a problem file, and say how its inputs were understood."""
    problem, diagnostics = load_problem_file(Path(file))
    warn_of(diagnostics)
    say(printable(problem.spaces.describe_inputs()))
    return problem


def read_runs(
    files: list[str],
    space: blscore.Space,
    outputs: list[str] | None,
    failed_values: Sequence[float] = (),
    *,
    uses_weights: bool = False,
    cloud: Cloud | None = None,
    wider_runs: WiderRuns = "drop",
) -> RunTable:
    """Read tables of runs. Each one's warnings come at once, as they may explain a later error.

    Unless the caller `uses_weights`, a design's own weights in the tables give a warning.
    """
    sheets = []
    for file in files:
        sheet = read_run_sheet(file, space)
        warn_of(sheet.diagnostics)
        sheets.append(sheet)
    runs = run_table(sheets, space, outputs, failed_values, cloud, wider_runs=wider_runs)
    warn_of(runs.diagnostics)
    if runs.is_weighted and not uses_weights:
        warn(
            f"{LOG_WEIGHT_COLUMN} is not used: only bls fit uses weights, and only if the problem "
            "has a degree"
        )
    return runs


def wider_runs_for(problem: ProblemFile) -> WiderRuns:
    return "keep" if problem.is_learned else "explain"


def describe_stability(problem: ProblemFile, z: float) -> str:
    verdict = "stable" if z <= problem.settings.delta else "NOT stable"
    return f"m = {problem.space.dim}, Z = {z:.4g}: {verdict}"


def print_findings(
    surrogate: blscore.Surrogate, headline: list[str], form: str, advice: str
) -> None:
    """Print the moments and indices, and any remarks. `advice` says how to get 2m runs.

    With CSV or JSON, stdout gets nothing else. The command must itself warn of any fill values.
    """
    findings = Findings(surrogate)
    if findings.exceedance:
        headline = [*headline, printable(str(findings.exceedance))]
    remarks = [*findings.on_sobol, *findings.remarks(advice, has_warned_of_fill_values=True)]
    if form == "table":
        if findings.sobol:
            for_all = "For the indices of every result, give bls fit --format csv."
            remarks = findings.on_families(_MAX_SOBOL_TABLES, for_all) + remarks
        print("\n".join(headline), *_screen_tables(findings), sep="\n\n", flush=True)
    else:
        say("\n".join(headline))
        rows = findings.rows()
        print(as_csv(rows).rstrip("\n") if form == "csv" else as_json(rows), flush=True)
    for remark in remarks:
        say(printable(remark))


def _warn_if_unsaveable(problem: ProblemFile) -> None:
    if problem.spaces.unsaveable_reason:
        reason = problem.spaces.unsaveable_reason
        warn(f"bls fit can print the findings, but cannot save the surrogate: {reason}")


def _needs_second_design(problem: ProblemFile) -> bool:
    """Say whether --have cannot add to the method's runs, as their weights are not the optimal."""
    method = problem.design_method
    return method.has_own_weights or method.fit_weights != "auto"


def _advise_more_runs(
    problem: ProblemFile, surrogate: blscore.Surrogate, get_more: str, failed_values: list[float]
) -> None:
    """Give the command for more runs if they would help, and any setting that it needs."""
    if problem.is_learned:
        say(f"For the next batch: {get_more}")
    elif model_of(surrogate).accuracy.extrapolated:  # no design can be stable for such a result
        return
    elif surrogate.z > problem.settings.delta and _needs_second_design(problem):
        say(f"For a second design, to fit together with these runs: {get_more}")
    elif surrogate.z > problem.settings.delta:
        say(f"The fit is not stable. To get the points that make it stable: {get_more}")
    else:
        return
    if len(failed_values) > len(problem.failed_values):
        numbers = ", ".join(map(number_text, failed_values))
        say(f"Before that, set failed_values = [{numbers}] under [problem].")


def _held_out_runs(files: list[str], sources: list[str]) -> tuple[Floats, Floats]:
    """Read the points and values of runs, for the one surrogate among a report's `sources`."""
    models = [path for path in sources if is_model_file(path)]
    if len(models) != 1:
        raise InputError("--validate needs exactly one surrogate, as in: bls report model.npz")
    surrogate, _ = read_model_file(models[0])  # the report reads it again, and warns
    runs = read_runs(files, surrogate.space, list(surrogate.output_names) or None)
    count = surrogate.coefficients[0].size
    if len(runs.names) != count:
        columns = counted(len(runs.names), "column")
        raise InputError(
            f"{files[0]} has {columns} of results, but the surrogate has {count}; give a table "
            "with just the surrogate's inputs and results"
        )
    warn_of(failed_value_diagnostics(runs.points, runs.values, runs.names, remedy="blank"))
    return runs.points, runs.values


def _screen_tables(findings: Findings) -> list[TextTable]:
    """Return the moments, and the Sobol indices of each of the first results or series."""
    n_rows = min(len(findings.families) + _MORE_RESULTS, _MAX_RESULTS)
    families = findings.shown_families(_MAX_SOBOL_TABLES) if findings.sobol else []
    n_inputs = _MAX_INPUTS if len(families) == 1 else _MAX_INPUTS_OF_SEVERAL
    indices = [findings.sobol_table(family, n_inputs) for family in families]
    return [findings.moments_table(n_rows), *indices]


def _with_flags(problem: ProblemFile, arguments: Namespace) -> ProblemFile:
    """Return the problem with --budget, --n-min and --seed in place of the file's values."""
    sizes = {}
    for name, flag in ("budget", "--budget"), ("n_min", "--n-min"):
        if (text := getattr(arguments, name)) is not None:
            sizes[name] = checked_setting(flag, "budget", int(text) if text.isdecimal() else text)
    seed = problem.seed if arguments.seed is None else _values.seed("--seed", arguments.seed)
    return problem._replace(settings=dataclasses.replace(problem.settings, **sizes), seed=seed)


def _stable_points(
    file: str, problem: ProblemFile, runs: RunTable | None
) -> tuple[Floats, Floats | None, str]:
    """Return the points that a design lacks, any weights of its own, and how stable it is."""
    if runs is not None:
        problem = _able_to_keep_runs(file, problem, runs)
    complete = None if runs is None else runs.points[~np.isnan(runs.values).any(axis=1)]
    tried = None if runs is None else runs.points
    with located(file):
        whole, diagnostics = complete_design(problem, complete, tried)
        warn_of(diagnostics)
    points = whole.points[_count_runs(problem, runs) :]
    n_repeats = len(whole.points) - len(np.unique(whole.points, axis=0))
    if n_repeats and len(points):
        repeats = counted(n_repeats, "row", "is a repeat", "are repeats")
        say(
            f"{repeats}. Keep them, since repeated rows act as weights. Run each point once, and "
            "copy its results to the repeats."
        )
    weights = whole.weights if problem.design_method.has_own_weights else None
    return points, weights, describe_stability(problem, whole.z)


def _able_to_keep_runs(file: str, problem: ProblemFile, runs: RunTable) -> ProblemFile:
    """Return the problem with a method that adds points to runs, if their weights allow that."""
    method = problem.design_method
    if runs.is_weighted or method.has_own_weights:
        raise InputError(
            f"{file}: --have cannot add to a design with weights of its own. Make a second design "
            "with another --seed, and give both tables to bls fit. Or switch to the optimal "
            f'weights: delete the column {LOG_WEIGHT_COLUMN}, and set design.method = "{METHOD}"'
        )
    if method.removes_points:
        return problem
    if method.fit_weights != "auto":
        raise InputError(
            f"{file}: --have cannot add to runs with the method {method.name!r}, whose fit is "
            f"unweighted. Remove design.method: {METHOD} then adds points, and bls fit chooses "
            "weights that suit all the runs"
        )
    say(
        f"{method.name} cannot add to runs, so {METHOD} chooses the new points. The guarantee of "
        f"{method.name} then does not apply; judge the fit by Z."
    )
    return problem._replace(settings=dataclasses.replace(problem.settings, method=METHOD, n=None))


def _save_design(path: str, problem: ProblemFile, points: Floats, weights: Floats | None) -> None:
    """Write a table of points, with their places in any cloud, and any weights of their own."""
    space = problem.space
    added = {}
    if cloud := problem.spaces.cloud:
        name, places = cloud.places()
        added[name] = places[cloud.points.rows(points)].tolist()
    if weights is not None:
        added[LOG_WEIGHT_COLUMN] = np.log(weights).tolist()
    rows = _labelled_rows(space, points)
    for name, column in added.items():
        if name in map(name_key, space.input_names):
            raise InputError(f"the design needs the column {name}; rename that input")
        for row, cell in zip(rows, column, strict=True):
            row.append(cell)
    save_table(path, [*space.input_names, *added], rows)


def _least_squares_fit(
    file: str, problem: ProblemFile, runs: RunTable
) -> tuple[blscore.Surrogate, list[str]]:
    """Fit the problem's space to the runs. Return the surrogate, and lines that describe it."""
    sample = _design_of_table(file, problem, runs)
    with located(file):
        surrogate, diagnostics = fit_design(sample, runs.values)
        warn_of(_without_fill_values(diagnostics))
    surrogate = dataclasses.replace(surrogate, output_names=tuple(runs.names))
    surrogate = with_extrapolated_outputs(surrogate, sample.points, runs.values)
    if runs.is_weighted:
        weights = f"the design's own, from the column {LOG_WEIGHT_COLUMN}"
    elif (sample.weights == 1).all():
        weights = "uniform, as the points follow the inputs' own distribution"
    elif np.array_equal(sample.weights, sample.space.weight(sample.points)):
        weights = "optimal, as the points may well come from a design"
    else:
        weights = "mixed, as some points are designed and others follow the inputs' distribution"
    stability = describe_stability(problem, surrogate.z)
    return surrogate, [f"{counted(runs.counts.max(), 'run')}, {stability}", f"Weights: {weights}."]


def _design_of_table(file: str, problem: ProblemFile, runs: RunTable) -> blscore.Design:
    """Make a design of the runs, with their own weights or else with ones that suit the points."""
    if runs.is_weighted:
        weights = weights_for_fit(runs.weights, runs.is_failed, runs.places)
        with located(file):
            delta = problem.settings.delta
            sample, diagnostics = design_from_points(problem.space, runs.points, weights, delta)
    elif problem.design_method.has_own_weights:
        raise InputError(
            f"{file}: the weights of {problem.settings.method!r} are missing. Copy the column "
            f"{LOG_WEIGHT_COLUMN} from the table that bls design wrote. To fit with other "
            "weights instead, without that method's guarantee, remove design.method"
        )
    else:
        with located(file):
            sample, diagnostics = design_of_runs(problem, runs.points)
    warn_of(diagnostics)
    return sample


def _next_batch(problem: ProblemFile, runs: RunTable | None) -> Floats:
    """Return the points that a learner asks for after these runs."""
    n_runs = _count_runs(problem, runs)
    budget = problem.settings.budget
    if problem.settings.n_min is not None or isinstance(budget, str):
        raise InputError(
            "without problem.degree there is no m (the number of basis functions), so n_min and "
            "sizes such as 2m do not apply; give --budget as a number of runs"
        )
    if budget is None:
        budget = n_runs + max(n_runs // 2, 4) if n_runs else max(2 * problem.space.n_inputs + 2, 10)
    if budget <= n_runs:
        raise InputError(
            f"--budget counts the {counted(n_runs, 'run')} that you have; for {budget} more, give "
            f"{n_runs + budget}"
        )
    learner = _new_learner(problem, runs)
    with located("--budget"), _fitting(learner):
        return learner.ask(budget - n_runs)


def _learned_fit(problem: ProblemFile, runs: RunTable) -> tuple[blscore.Surrogate, list[str]]:
    """Learn from the runs. Return the surrogate, and lines that describe it."""
    learner = _new_learner(problem, runs)
    if n_failed := runs.is_failed.sum():
        rows = f"{n_failed} of {len(runs.points)} rows"
        say(f"{rows} lack a result. The error is unknown where runs fail.")
    if n_partial := np.count_nonzero(np.isnan(runs.values).any(axis=1) & ~runs.is_failed):
        rows = counted(n_partial, "row", "lacks", "lack")
        say(f"{rows} only some results. Each result is fitted to the rows that have it.")
    with _fitting(learner):
        outliers = learner.outliers
    for row in np.sort(_canonical_order(runs)[outliers]):
        warn(f"{runs.places[row]}: this run is set aside as an outlier; check its values")
    if learner.surrogate is None:
        raise RuntimeError("there is no surrogate yet: tell the learner of a run that succeeded")
    # The learner's caveats get no warning, since the findings' remarks state them.
    surrogate = dataclasses.replace(learner.surrogate, output_names=tuple(runs.names))
    has_caveats = bool(model_of(surrogate).accuracy.caveats)
    region = "the domain" if problem.spaces.has_domain else "the declared inputs"
    basis = f"over {region}" if has_caveats else "judging by runs held back"
    terms = counted(surrogate.space.dim, "learned term")
    return surrogate, [
        f"{counted(runs.counts.max(), 'run')}, {terms}, no certificate",
        f"The error is about {learner.error:.2g} of the standard deviation, {basis}.",
    ]


def _new_learner(problem: ProblemFile, runs: RunTable | None) -> ActiveLearner:
    bounds, diagnostics = (None, []) if runs is None else problem.output_bounds(runs.names)
    warn_of(diagnostics)
    rng = np.random.default_rng([problem.seed, 0 if runs is None else len(runs.points)])
    names = runs.names if runs else []
    limits = {name: ends for name, ends in (problem.limits or {}).items() if name in names}
    learner = ActiveLearner.for_space(problem.space, bounds, rng, limits or None)
    if runs is not None:
        order = _canonical_order(runs)
        with located("the table"):
            new_runs = learner.runs.check(
                runs.points[order], runs.values[order], is_partial=~runs.is_failed[order]
            )
            warn_of(new_runs.diagnostics)
            learner.tell(new_runs)
        learner.runs.output_names = tuple(runs.names)
    return learner


@contextlib.contextmanager
def _fitting(learner: ActiveLearner) -> Iterator[None]:
    """Warn of the diagnostics of the learner's fit in this block, even if the block raises."""
    try:
        # On small matrices, more BLAS threads only wait for each other.
        with threadpool_limits(1 if len(learner.runs.points) < _MANY_RUNS else None):
            yield
    finally:
        warn_of(_without_fill_values(learner.pop_diagnostics()))


def _without_fill_values(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    """Drop the core's warning of fill values, which the commands give in their own terms."""
    return [diagnostic for diagnostic in diagnostics if diagnostic.code != "fill_value"]


def _canonical_order(runs: RunTable) -> Ints:
    """Return the indices that sort the runs, so that the order of a table's rows has no effect."""
    return np.lexsort([*runs.values.T, *runs.points.T])


def _count_runs(problem: ProblemFile, runs: RunTable | None) -> int:
    """Count the runs that have a result, or for a stable design those that have every result."""
    if runs is None:
        return 0
    is_lacking = runs.is_failed if problem.is_learned else np.isnan(runs.values).any(axis=1)
    return int(np.count_nonzero(~is_lacking))


def _labelled_rows(space: blscore.Space, points: Floats) -> list[list[float | str]]:
    """Return the points as a table's rows, with labels in place of their positions."""
    names = space.input_names
    labels = space.input_labels
    return [list(point_by_name(names, labels, point).values()) for point in points.tolist()]


def _with_std_names(names: list[str], inputs: tuple[str, ...]) -> list[str]:
    """Follow each name by an unused one for its deviation. A result may be called drag_std."""
    taken = set(map(name_key, [*names, *inputs]))
    suffix = "_std"
    while any(name_key(name + suffix) in taken for name in names):
        suffix = f"_predicted{suffix}"
    return [column for name in names for column in (name, name + suffix)]


def _with_enough_rows(
    runs: RunTable, problem: ProblemFile, get_more: str, *, are_named: bool
) -> RunTable:
    """Leave out the results with too few rows, but refuse if those are all or were asked for."""
    m = problem.space.dim
    counts = runs.counts
    is_enough = counts >= m
    if problem.is_learned:
        is_enough &= has_enough_runs(runs.values)
    if not is_enough.any() or (are_named and not is_enough.all()):
        k = np.where(is_enough, -1, counts).argmax()
        rows_have = f"{counted(counts[k], 'row', 'has', 'have')} a value of {runs.names[k]}"
        if problem.is_learned and not counts[k]:
            raise InputError(f"no row has a value of {runs.names[k]}")
        if problem.is_learned:
            raise InputError(f"only {rows_have}, too few to fit; leave it out of --columns")
        raise InputError(
            f"{rows_have}, but the space has m = {m} functions. Lower the degree, or get the "
            f"missing points with: {get_more}"
        )
    if not is_enough.all():
        lack = f"fewer than m = {m} values"
        if problem.is_learned:
            lack = "too few values" if counts[~is_enough].any() else "no value"
        say(printable(f"Left out, as they have {lack}: {listed(runs.only(~is_enough).names)}"))
    return runs.only(is_enough)
