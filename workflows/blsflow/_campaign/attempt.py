"""One attempt at one run, as it is made in a runner."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from blscore._internal import Floats

from .._errors import FatalRunError, RunError
from .._problem.code import Code
from .._problem.data_files import DataFile
from .._problem.generator_watch import GeneratorWatch
from .._problem.model_function import ModelFunction
from .._problem.program_code import ProgramCode
from .._readers.results import AmbiguousResultsError
from .._runner.clock import running_time
from .._study.attempts import AttemptOutcome, Work, failure_message, is_cut_short
from .._study.work import value_at
from .folder import Event, RunFolder, RunOutcome
from .folder_tracker import FolderTracker
from .run_lock import EXITED, HEARTBEAT_SECONDS, RUNNING, RunFolderLock

_EXIT_UNSEEN = "its results were found in its folder, but nothing saw how the program exited"


@dataclass
class Attempt(Work):
    """The work of one run. It gives a `RunOutcome`, or a message of why no run should start.

    A runner that can see the folder keeps the outcome there, and so may outlast the driver.
    """

    code: Code
    vectorized: bool
    files: tuple[DataFile, ...]
    timeout: float | None
    folder: RunFolder
    folder_id: str  # from the journal's first line, by which a runner knows that it sees the folder
    run: int
    stamp: str
    point: Floats
    origin: Event | None = None  # which is kept with the outcome, in case the journal is damaged

    def __len__(self) -> int:
        return 1

    def load(self) -> None:
        self._function = ModelFunction(self.code)
        self._generators = GeneratorWatch([self._function.loaded])
        self._sees_folder = False
        with contextlib.suppress(OSError), self.folder.journal.open("rb") as file:
            self._sees_folder = self.folder_id.encode() in file.readline()
        self._lock = RunFolderLock(self.folder.lock_of_run(self.run), self.timeout)
        if self._sees_folder:
            with contextlib.suppress(OSError):  # the attempt meets it again, and reports it
                self._lock.acquire()  # here, since a wait must not count towards the timeout

    def lasting_seconds(self) -> float:
        if not self._sees_folder:
            return 0.0
        return self.timeout or math.inf

    def attempt(self, number: int) -> RunOutcome | str:
        with self._lock:
            return self._checked_outcome()

    def packed(self, first: int, outcomes: list[AttemptOutcome]) -> tuple[int, RunOutcome | str]:
        result, message, seconds = outcomes[0]
        return self.run, result if message is None else RunOutcome(None, message, seconds)

    def _checked_outcome(self) -> RunOutcome | str:
        is_program = isinstance(self.code, ProgramCode)
        for file in () if is_program else self.files:  # a program checks its own
            try:
                file.require_unchanged()
            except RunError:
                return f"{file.name} has changed since the work began"
        if not self._sees_folder:
            if is_program:
                return (
                    f"a worker cannot see {self.folder.path}; a program needs that folder on a "
                    "filesystem that the workers share"
                )
            return _outcome_of(self._call_function)
        try:
            self._lock.acquire()
            self._tracker = self._lock.enter_context(FolderTracker(self.folder))
            return self.folder.saved_outcome(self.run, self.stamp) or self._new_outcome()
        except FatalRunError as error:
            return str(error)
        except OSError as error:
            return f"a worker cannot write to {self.folder.path}: {error.strerror}"

    def _new_outcome(self) -> RunOutcome:
        """Recover or make the run, and keep its outcome in its subfolder."""
        self._require_lock()
        folder = self.folder.path / self._lock.previous.folder
        if not (self._lock.previous.folder and folder.is_dir()):
            folder = self.folder.of_run(self.run)
        outcome = self._recover(folder)
        if outcome is None:
            folder = self._make_empty_folder()
        try:
            outcome = outcome or self._run_in(folder)
        finally:
            self._require_lock()
            has_moved = self._tracker.current() != self.folder
            self.folder = self._tracker.current()
            self._give_usual_name(self.folder.path / folder.name)
        if outcome.result or not has_moved:  # a failure may be due to the move
            with contextlib.suppress(OSError):  # the driver may still hear of it
                self.folder.save_outcome(self.run, self.stamp, outcome, self.origin)
        return outcome

    def _require_lock(self) -> None:
        if self._lock.is_lost():
            name = self.folder.of_run(self.run).name
            raise FatalRunError(f"another process has taken over {name} from a suspended worker")

    def _call_function(self) -> RunOutcome:
        result = value_at(self._function.of_run(self.run), self.point, vectorized=self.vectorized)
        caveat = "; ".join(diagnostic.message for diagnostic in self._generators.diagnostics())
        return RunOutcome(result, caveat=caveat)

    def _run_in(self, folder: Path) -> RunOutcome:
        program = self.code
        lock = self._lock
        lock.begin(self.stamp, folder)
        if not isinstance(program, ProgramCode):
            return _outcome_of(self._call_function)

        def run_program() -> RunOutcome:
            with lock.running_program() as on_start:
                diagnostics = program.execute(self.point, folder, self.run, on_start)
            lock.set_state(EXITED)
            caveat = "; ".join(diagnostic.message for diagnostic in diagnostics)
            present = self._tracker.current().path / folder.name
            return read_outcome(program, present)._replace(caveat=caveat)

        return _outcome_of(run_program)

    def _recover(self, folder: Path) -> RunOutcome | None:
        """Read a program's results of this same attempt, if its runner died before it kept them.

        Unless the runner saw the program exit, they must have been written after its death, the
        program must be known to have ended, and no linked file may have changed since it began.
        """
        program = self.code
        previous = self._lock.previous
        if not isinstance(program, ProgramCode) or previous.stamp != self.stamp:
            return None
        outcome = RunOutcome(None)
        with contextlib.suppress(Exception):
            if previous.state == EXITED:
                outcome = read_outcome(program, folder)
            if previous.state == RUNNING and program.reader.files and not self._lock.is_contested:
                paths = [folder / name for name in program.reader.files]
                written = max((path.stat().st_mtime for path in paths if path.exists()), default=0)
                is_late = written > previous.touched + HEARTBEAT_SECONDS
                if is_late and program.tree.is_untouched_since_built(folder):
                    outcome = read_outcome(program, folder)._replace(caveat=_EXIT_UNSEEN)
        return outcome if outcome.result or outcome.is_refused else None

    def _make_empty_folder(self) -> Path:
        """Make the subfolder to work in, moving aside any whose files could pass for new ones.

        Moving a folder does not stop a program from writing to its old path. So if an earlier
        attempt may still wake, this one gets a path of its own for as long as it runs.
        """
        folder = self.folder.of_run(self.run)
        for number in range(1, self._lock.number):
            self._move_aside(_folder_of_attempt(folder, number))
        self._move_aside(folder)
        if self._lock.is_contested:
            folder = _folder_of_attempt(folder, self._lock.number)
        folder.mkdir()
        return folder

    def _give_usual_name(self, folder: Path) -> None:
        usual = self.folder.of_run(self.run)
        if folder != usual:
            self._move_aside(usual)
            folder.rename(usual)

    def _move_aside(self, folder: Path) -> None:
        if folder.exists():
            earlier = self.folder.earlier
            earlier.mkdir(exist_ok=True)
            name = self.folder.of_run(self.run).name
            targets = (earlier / f"{name}.{k}" for k in itertools.count(1))
            folder.rename(next(target for target in targets if not target.exists()))


def _folder_of_attempt(usual: Path, number: int) -> Path:
    """Name a sibling of a run's subfolder, from which the same relative paths hold."""
    return usual.with_name(f"try-{number}-{usual.name}")


def read_outcome(program: ProgramCode, folder: Path) -> RunOutcome:
    """Read the folder of a run whose program has ended well. The outcome has no time."""
    try:
        return RunOutcome(program.read(folder))
    except AmbiguousResultsError as error:
        return RunOutcome(error.rest, str(error), is_refused=True, failed_in_reading=True)
    except Exception as error:
        if is_cut_short(error):
            raise
        return RunOutcome(None, failure_message(error), failed_in_reading=True)


def _outcome_of(run: Callable[[], RunOutcome]) -> RunOutcome:
    """Time a call, and take an exception for its failure."""
    start = running_time()
    try:
        return run()._replace(seconds=running_time() - start)
    except Exception as error:
        if is_cut_short(error) or isinstance(error, FatalRunError):
            raise
        return RunOutcome(None, failure_message(error), running_time() - start)
