"""Making a flag such as --overwrite act once, although a queue may run a job's script again.

The script of such a job names a folder that is new for each submission. The job leaves a receipt
there for each output, once its flags have taken effect on the disk and before it does any work.
A job that starts again and finds the receipt only resumes. One that finds none repeats the flags,
which can then undo no work of its own.
"""

import hashlib
import os
import shlex
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from blscore._internal import replace_file

from .._errors import RunError
from .._store.location import Location

_FOLDER_VARIABLE = "BLS_RECEIPTS"
_ONE_TIME_FLAGS = {"--overwrite", "--retry-failed", "--accept-changes", "--reread"}


@dataclass(frozen=True)
class Receipts:
    """The outputs on which one submission's flags have acted. Outside a job, `folder` is None."""

    folder: Path | None = None

    @classmethod
    def for_submission(cls, logs: Path, arguments: Iterable[str]) -> "Receipts":
        """Name a new folder, if any of these arguments of `bls` must act only once."""
        is_needed = not _ONE_TIME_FLAGS.isdisjoint(arguments)
        return cls(logs / f".receipts-{uuid.uuid4().hex}" if is_needed else None)

    @classmethod
    def of_this_job(cls) -> "Receipts":
        """Take the folder out of the environment, so that no `bls` in users' code inherits it."""
        folder = os.environ.pop(_FOLDER_VARIABLE, None)
        return cls(Path(folder) if folder else None)

    def script_lines(self) -> list[str]:
        if self.folder is None:
            return []
        return [f"export {_FOLDER_VARIABLE}={shlex.quote(str(self.folder))}"]

    def has(self, output: Location) -> bool:
        return self.folder is not None and (self.folder / _file_name(output)).exists()

    def add(self, output: Location) -> None:
        if self.folder is None:
            return
        try:
            replace_file(self.folder / _file_name(output), b"")
        except OSError as error:
            raise RunError(
                f"cannot note in {self.folder} that this job has started: {error.strerror}. The "
                "nodes must be able to write to the folder `logs` of the cluster file"
            ) from None


NO_RECEIPTS = Receipts()


def _file_name(output: Location) -> str:
    return hashlib.sha256(os.fsencode(output.path.rstrip("/"))).hexdigest()[:32]
