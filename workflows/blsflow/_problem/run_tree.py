"""The user's files in a run's folder, and the check that no run changes them for the others.

Every folder in a run is a real one, so a new file stays in the run that wrote it. Only a write
through a link changes the user's file, and that stops the launch.
"""

import contextlib
import os
import shutil
import stat
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from blscore._internal import Diagnostic, UnrecordedWarning

from .._errors import FatalRunError
from .data_files import file_state

_ADVICE_FOR_LINK = (
    "All runs share that file through links. Restore the file, and if the program writes to it, "
    "list it under copy"
)
_ADVICE_FOR_COPY = "Each run copies that file, so restore it"


class SourceFile(NamedTuple):
    """A file of the user's, as it was when the launch began."""

    path: str  # absolute, and through no link
    digest: str


@dataclass(frozen=True)
class RunTree:
    """What each run's folder gets of the user's files, by their names in that folder."""

    folders: tuple[str, ...]  # each after its parent
    source_folders: tuple[str, ...]  # the paths of the user's folders that were listed
    links: dict[str, SourceFile]
    copies: dict[str, SourceFile]
    other_links: dict[str, str]  # with their targets: another name in the run, or a device
    old_results: dict[str, str]  # the user's files that are left out, as runs write results there

    @property
    def file_names(self) -> list[str]:
        return [*self.links, *self.copies, *self.other_links]

    def build(self, folder: Path) -> None:
        """Make the folders, the links and the copies in a run's folder."""
        for name in self.folders:
            (folder / name).mkdir(exist_ok=True)
        self.check_copies()
        for name, source in self.copies.items():
            copy = folder / name
            shutil.copy2(source.path, copy)
            copy.chmod(copy.stat().st_mode & 0o777 | stat.S_IRUSR | stat.S_IWUSR)
        self.check_copies()  # again, since a large file takes long to copy
        for name, source in self.links.items():
            os.symlink(source.path, os.path.join(folder, name))
        for name, target in self.other_links.items():
            os.symlink(target, os.path.join(folder, name))

    @contextlib.contextmanager
    def watching_run(self) -> Iterator[list[Diagnostic]]:
        """Check the linked files and the user's folders before and after a block.

        The list has any diagnostics once the block has ended. A change that was undone within the
        block is only a doubt, since it cannot be told from a harmless `touch` or `chmod`.
        """
        diagnostics: list[Diagnostic] = []
        paths_before = self._paths_in_source_folders()
        times_before = self.check_links()
        try:
            yield diagnostics
        except Exception:  # a change may be the reason
            self.check_links()
            raise
        times = self.check_links()
        touched = [name for name in times if times[name] != times_before.get(name)]
        if touched:
            message = (
                f"{touched[0]} was written or touched during a run, but has its original contents. "
                "If the program writes to the file, runs may have read each other's versions; "
                "list it under copy"
            )
            diagnostics.append(Diagnostic("touched_file", message, UnrecordedWarning))
        if added := self._paths_in_source_folders() - paths_before:
            message = (
                f"{min(added)} appeared in your own folder during a run. If the program wrote it, "
                "all runs share it; list the program and its scripts under copy"
            )
            diagnostics.append(Diagnostic("added_file", message, UnrecordedWarning))

    def check_links(self) -> dict[str, int]:
        """Raise if a linked file has other contents now, or else return when each last changed."""
        return _checked_times(self.links, _ADVICE_FOR_LINK)

    def check_copies(self) -> None:
        """Raise if the original of a copy has other contents now."""
        _checked_times(self.copies, _ADVICE_FOR_COPY)

    def is_untouched_since_built(self, folder: Path) -> bool:
        """Say whether every linked file is older than its link, in a run that nothing watched."""
        for name, source in self.links.items():
            link = folder / name
            if link.is_symlink() and os.stat(source.path).st_ctime_ns > link.lstat().st_mtime_ns:
                return False
        return True

    def stale_results(self, folder: Path) -> list[str]:
        """Name the results files in a run's folder that are links to the user's, or mere copies.

        A run has such a file if it was made before `results` named that file.
        """
        stale = []
        for name, path in self.old_results.items():
            with contextlib.suppress(OSError):
                if _size_and_time(folder / name) == _size_and_time(Path(path)):
                    stale.append(name)
        return stale

    def _paths_in_source_folders(self) -> set[str]:
        """List the user's folders, which a script reaches if it resolves its own link."""
        paths: set[str] = set()
        for folder in self.source_folders:
            with contextlib.suppress(OSError):
                names = os.listdir(folder)
                # Editors and Python leave these beside any file.
                kept = [name for name in names if not name.startswith((".", "__pycache__"))]
                paths.update(os.path.join(folder, name) for name in kept)
        return paths


def _size_and_time(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _checked_times(files: Mapping[str, SourceFile], advice: str) -> dict[str, int]:
    """Return the time of each file's last change, or raise if one has other contents now."""
    times = {}
    for name, source in files.items():
        try:
            state = file_state(source.path)
        except OSError as error:
            if not os.path.isdir(os.path.dirname(source.path)):
                continue  # this machine lacks the folder, and the program may not need it here
            cause = f"{name} can no longer be read: {error.strerror}"
            raise FatalRunError(f"{cause} ({source.path}). {advice}") from None
        if state.digest != source.digest:
            cause = f"{name} has changed since this launch began"
            raise FatalRunError(f"{cause} ({source.path}). {advice}")
        times[name] = state.changed_ns
    return times
