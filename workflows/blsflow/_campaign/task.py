"""What a launch is to learn, checked before any run."""

import math
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blscore import _internal
from blscore._internal import Diagnostic, Floats, point_by_name, position_of, warning_on_error

from .. import _values
from .._errors import InputError
from .._execution.evaluate import checked_limits
from .._problem.built_in_functions import FUNCTIONS
from .._problem.code import Code, code_from
from .._problem.data_files import DataFile, declared_files
from .._problem.earlier_functions import EARLIER_NAMES
from .._problem.problem import Spaces, problem_from_table
from .._problem.program_code import ProgramCode
from .._problem.run_seeds import RunSeeds
from .._study.problem_file import ProblemFile
from .folder import RunFolder, is_run_folder
from .recovery import open_log
from .run_log import FUNCTION

_MAX_BUDGET = 100_000


@dataclass(frozen=True)
class LearningTask:
    """A problem, the simulator that evaluates it, and when to stop."""

    name: str
    problem: ProblemFile
    code: Code
    vectorized: bool
    files: tuple[DataFile, ...]
    timeout: float | None
    retries: int
    budget: float  # infinite if there is none
    tolerance: float | None
    columns: Sequence[str] | None = None  # the results to fit, if not all
    bounds: Any = None  # on the outputs, as `Learner` takes them, in place of the problem's

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.problem.space.input_names

    @property
    def failed_values(self) -> tuple[float, ...]:
        """The numbers by which the simulator marks a failed run."""
        return self.problem.failed_values

    @property
    def python_code(self) -> Code | None:
        """The function, or else the program's reader if that is one."""
        if not isinstance(self.code, ProgramCode):
            return self.code
        return self.code.reader.source if isinstance(self.code.reader.source, Code) else None

    def named(self, point: Floats) -> dict[str, float | str]:
        """Write a point as the journal has it: by the inputs' names, and with labels."""
        return point_by_name(self.inputs, self.problem.space.input_labels, point)

    def point_of(self, named: Mapping[str, float | str]) -> Floats:
        """Read a point of the journal's. NaN stands for a label that its input has lost."""
        labels = self.problem.space.input_labels
        point = []
        for name in self.inputs:
            value = position_of(labels[name], named[name]) if name in labels else named[name]
            point.append(math.nan if value is None or isinstance(value, str) else value)
        return np.array(point, float)

    def may_run(self, named: Mapping[str, float | str]) -> bool:
        """Say whether a point of the journal's still has its labels, and lies within the inputs."""
        point = self.point_of(named)
        if np.isnan(point).any():
            return False
        inputs = _internal.basis_of(self.problem.space).inputs
        if inputs.is_out_of_range(point[None], of_runs=True).any():
            return False
        return inputs.domain is None or bool(inputs.contains(point[None])[0])

    def identity(self) -> dict[str, Any]:
        """All that the runs' results depend on, under the names by which a change is reported.

        The journal stores this, so its keys and their order must not change.
        """
        spaces = self.problem.spaces.describe()
        inputs = {entry["name"]: entry for entry in spaces["inputs"]}
        parts: dict[str, Any] = {"the inputs": [inputs, spaces["correlation"]]}
        if self.problem.spaces.has_domain:
            parts["the inputs"].append(_domain_identity(self.problem.spaces))
        parts |= {file.name: file.digest for file in self.files}
        if not isinstance(self.code, ProgramCode):
            return parts | {"the function": self.code.digest}
        executable = self.code.words[0].text
        if self.code.program is None and shutil.which(executable):
            (file,) = declared_files("problem.command", [executable], Path("/"))
            parts[executable] = file.digest
        return parts | self.code.digests

    def require_program(self) -> None:
        """Refuse a program that this machine lacks, which matters only if the workers are here."""
        code = self.code
        if not isinstance(code, ProgramCode) or code.program is not None:
            return
        executable = code.words[0].text
        is_template = Path(executable).name in [template.name for template in code.templates]
        if not (shutil.which(executable) or is_template):
            raise InputError(
                f"there is no program {executable!r} beside the problem, or on the PATH"
            )

    def rehearsal_point(self) -> Floats:
        """The point of a dry run."""
        return self.problem.space.sample_inputs(1, rng=self.problem.seed)[0]


def _domain_identity(spaces: Spaces) -> dict[str, Any]:
    """Return what the journal knows a domain by: formulas, and the digests of code and of rows."""
    constraints = [
        each if isinstance(each, str) else each.live_code["live_code"]
        for each in spaces.constraints
    ]
    return {"constraints": constraints, "points": spaces.cloud.digest if spaces.cloud else None}


def build_task(
    name: str,
    problem: ProblemFile,
    document: Mapping[str, Any],
    folder: Path,
    *,
    budget: Any,
    tolerance: Any,
    columns: Sequence[str] | None = None,
    bounds: Any = None,
    output: Path | None = None,
) -> tuple[LearningTask, list[Diagnostic]]:
    """Add the simulator and the goal to a problem, and check them.

    `document` has the keys of a problem file, whose paths are relative to `folder`. `output` is
    the folder of the runs.
    """
    table = document["problem"]
    if table.get("function") is None and "command" not in table:
        raise InputError(
            "problem.command or problem.function is missing, so there is nothing to run"
        )
    simulator, diagnostics = problem_from_table(
        "problem", table, {}, frozenset(), folder, spaces=problem.spaces, output=output
    )
    with warning_on_error(diagnostics):
        code = simulator.function
        if built_in := simulator.built_in:
            if built_in.draws == "space and function":
                raise InputError(f"problem.function: {code} is only for studies")
            function = built_in.function
            if built_in.draws:
                function = function(simulator.spaces.n_inputs, np.random.default_rng(problem.seed))
            if earlier := _earlier_formula(str(code), output):
                function = FUNCTIONS[earlier].function
                message = (
                    f"{output} holds {code} as releases up to 0.3.0 had it, and further runs use "
                    "that formula too. A new folder gets the corrected function"
                )
                diagnostics.append(Diagnostic("earlier_formula", message))
            code = code_from(function, folder)
        assert isinstance(code, Code)
        if budget is None:
            budget = problem.settings.design_options(problem.space.dim)["budget"]
        _check_goal(problem, budget, tolerance)
        timeout, retries = checked_limits(document.get("timeout"), document.get("retries", 0))
        budget = math.inf if budget is None else _values.integer("budget", budget, 1, _MAX_BUDGET)
        tolerance = None if tolerance is None else _values.fraction("tolerance", tolerance)
    if reason := problem.spaces.unsaveable_reason:
        message = f"the runs will be kept, but there will be no model.npz: {reason}"
        diagnostics.append(Diagnostic("unsaveable_model", message))
    task = LearningTask(
        name=name,
        problem=problem,
        code=code.with_seeds(run_seeds(problem.seed)),
        vectorized=simulator.vectorized,
        files=simulator.files,
        timeout=timeout,
        retries=retries,
        budget=budget,
        tolerance=tolerance,
        columns=columns,
        bounds=bounds,
    )
    return task, diagnostics


def _earlier_formula(built_in: str, output: Path | None) -> str | None:
    """Name the earlier formula of a built-in function, if that made the runs in this folder."""
    earlier = EARLIER_NAMES.get(built_in)
    if earlier is None or output is None or not is_run_folder(output.expanduser()):
        return None
    identity = open_log(RunFolder(output.expanduser())).session.get("identity", {})
    digest = code_from(FUNCTIONS[earlier].function, output).digest
    return earlier if identity.get(FUNCTION) == digest else None


def run_seeds(seed: int) -> RunSeeds:
    """Return the series from which the runs of a problem with this seed take theirs."""
    return RunSeeds(f"learn {seed}".encode())


def _check_goal(problem: ProblemFile, budget: Any, tolerance: Any) -> None:
    """Refuse a budget, a tolerance or a design method that does not suit the problem."""
    if problem.is_learned:
        if isinstance(problem.settings.budget, str):
            raise InputError(
                "without problem.degree there is no m; give budget as a number of runs"
            )
        if budget is None and tolerance is None:
            raise InputError("give a budget or a tolerance, which says when to stop")
    elif tolerance is not None:
        raise InputError(
            "a tolerance is for a learned surrogate; remove problem.degree, or the tolerance"
        )
    elif isinstance(budget, int) and budget < problem.space.dim:
        raise InputError(f"the budget must be at least m = {problem.space.dim}, got {budget}")
    elif problem.design_method.has_own_weights:
        raise InputError(
            f"a folder of runs cannot keep the weights of {problem.settings.method!r}; use bls "
            "design and bls fit, or another design.method"
        )
