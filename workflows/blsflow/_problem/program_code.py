"""A checked program, and its runs, each in a folder of its own."""

import json
import math
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blscore._internal import Diagnostic, Floats, Labels, UnrecordedWarning, point_by_name, warn_of

from .._errors import FatalRunError, RunError
from .._files.failed_values import is_failed_value
from .._readers.results import AmbiguousResultsError, Result
from .._readers.run_paths import STDERR
from .._templates.templates import Template
from .code import Code
from .data_files import DataFile
from .program_process import ProgramError, quote_ending, run_command
from .result_reader import ResultReader
from .run_tree import RunTree

RUN_RECORD = "bls-run.json"  # tells the user a run's number, seed and point


class FinishedRun(NamedTuple):
    """A run that gave a result."""

    result: Result
    folder: Path
    diagnostics: list[Diagnostic]


@dataclass(frozen=True)
class ProgramCode(Code):
    """A checked program, whose inputs are known."""

    inputs: tuple[str, ...]
    labels: tuple[tuple[str, Labels], ...]  # with the name of each input that has them
    program: str | None  # the path to start, if the first word names a file of the user's
    words: tuple[Template, ...]  # of the command
    templates: tuple[Template, ...]
    tree: RunTree = field(compare=False)
    files: tuple[DataFile, ...]
    executables: tuple[DataFile, ...]  # those of the files that are not in the tree
    reader: ResultReader
    scratch: Path  # the default parent of its runs' folders
    uses_seed_or_run: bool
    digests: dict[str, str] = field(compare=False)  # of its parts, besides its files
    description: dict[str, Any] = field(compare=False)  # what the user wrote, for the store
    failed_values: tuple[float, ...] = ()

    @property
    def is_seeded(self) -> bool:
        return self.uses_seed_or_run

    def require_unchanged_files(self) -> None:
        self.tree.check_links()

    def describe(self) -> dict[str, Any]:
        source = self.reader.source
        # Release 0.3.0 misread some outputs. Its stores lack this key, and so are checked once.
        of_reader = source.live_code if isinstance(source, Code) else {"live_code": "readers 2"}
        return super().describe() | of_reader | {"program": self.description}

    def load(self) -> Callable[[Floats], Floats]:
        """Return the program as a function of points, which numbers its runs from 1.

        Only failed runs keep their folders.
        """
        n_runs = 0

        def values_at(points: Floats) -> Floats:
            nonlocal n_runs
            numbered = enumerate(points, n_runs + 1)
            n_runs += len(points)
            results: list[Result] = []
            for number, point in numbered:
                results.append(self._run_for_study(point, number, results[0] if results else None))
            return np.array([result.values.squeeze() for result in results])

        return values_at

    def run(self, point: Floats, number: int) -> FinishedRun:
        """Run the program in a new folder. Output that is ambiguous stops all work."""
        folder = self.new_folder()
        try:
            diagnostics = self.execute(point, folder, number)
            result = self.read(folder)
        except FatalRunError:
            raise
        except AmbiguousResultsError as error:
            raise FatalRunError(f"in {folder}: {error}") from None
        except Exception as error:
            cause = error if isinstance(error, ProgramError) else f"{type(error).__name__}: {error}"
            raise ProgramError(f"in {folder}: {cause}") from error.__cause__
        diagnostics += [
            Diagnostic("unread_word", text, UnrecordedWarning) for text in result.remarks
        ]
        return FinishedRun(result, folder, diagnostics)

    def new_folder(self) -> Path:
        if not self.scratch.parent.is_dir():
            advice = "start from a folder on a filesystem that the workers share"
            raise RunError(f"a worker cannot see {self.scratch.parent}; to run a program, {advice}")
        self.scratch.mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=time.strftime("%m%d-%H%M%S-"), dir=self.scratch))

    def prepare(self, point: Floats, folder: Path, number: int = 1) -> list[str]:
        """Put the filled templates and the tree into an empty folder, and return the command."""
        values = point_by_name(self.inputs, dict(self.labels), point)
        of_run = {"run": number, "seed": self.seeds.of_run(number)}
        for template in self.templates:  # first, so that none can be written through a link
            template.write(folder, values, of_run)
        if self.uses_seed_or_run:
            (folder / RUN_RECORD).write_text(json.dumps(of_run | {"inputs": values}) + "\n")
        self.tree.build(folder)
        command = [word.filled(values, of_run) for word in self.words]
        if self.program:
            command[0] = self.program
        return command

    def execute(
        self,
        point: Floats,
        folder: Path,
        number: int,
        on_start: Callable[[int], None] | None = None,
    ) -> list[Diagnostic]:
        """Prepare a folder, and run the command in it. `on_start` is given its process id.

        A change to one of the user's files raises `FatalRunError`, even if the program failed.
        """
        self._require_same_executables()
        with self.tree.watching_run() as diagnostics:
            command = self.prepare(point, folder, number)
            run_command(command, folder, on_start)
        return diagnostics

    def read(self, folder: Path) -> Result:
        """Read the results that a run left, without any that only repeats an input."""
        if stale := self.tree.stale_results(folder):
            cause = f"{stale[0]} is your own file, which the run did not write"
            raise ProgramError(f"{cause}; the point must be run again")
        try:
            return self.reader.read(folder, self.inputs)
        except AmbiguousResultsError:
            raise
        except ValueError as error:
            if isinstance(self.reader.source, Code):  # the user's own error, with its traceback
                raise
            raise ProgramError(f"{error}{quote_ending(folder / STDERR)}") from None

    def rehearsal(self, point: Floats, folder: Path) -> str:
        """Prepare a folder as for the first run, and return the shell commands that run it."""
        command = self.prepare(point, folder)
        return f"cd {shlex.quote(str(folder))}\n{shlex.join(command)}"

    def _require_same_executables(self) -> None:
        for file in self.executables:
            try:
                file.require_unchanged()
            except RunError:
                cause = f"{file.name} has changed since this launch began"
                raise FatalRunError(f"{cause}. Restore the file, and launch again") from None

    def _run_for_study(self, point: Floats, number: int, first: Result | None) -> Result:
        """Make one run for a study. It must have the same results as the `first` of its call."""
        result, folder, diagnostics = self.run(point, number)
        warn_of(diagnostics)
        if fault := self._fault_for_study(result, first or result):
            raise ProgramError(f"in {folder}: {fault}"[:500])
        shutil.rmtree(folder, ignore_errors=True)
        return result

    def _fault_for_study(self, result: Result, first: Result) -> str | None:
        """Say why a study cannot use a run's results as the function's outputs, if it cannot."""
        named = result.named()
        if result.notes:  # the result that is left may be another one than in other runs
            return (
                f"a study needs every result that the results setting names, but {result.notes[0]}"
            )
        if len(named) > 1 and self.reader.source is None:  # a last line may also count steps
            advice = "Set results to say which are the outputs"
            return f"a study needs one result on the last line of stdout, got {named}. {advice}"
        if max(len(named), first.values.size) > 1 and list(named) != list(first.named()):
            return (
                "a study needs the same results, in the same order, from every run, but this one "
                f"gave {list(named)}, and an earlier one {list(first.named())}"
            )
        is_failed = is_failed_value(result.values, self.failed_values).ravel()
        for (name, value), is_mark in zip(named.items(), is_failed, strict=True):
            subject = "the result" if len(named) == 1 else f"the result {name}"
            if not math.isfinite(value):
                return f"a study needs finite results, but {subject} is {value}"
            if is_mark:
                return f"{subject} is {value}, one of failed_values"
        return None
