"""The data files and programs that a function depends on, whether declared or only opened."""

import contextlib
import functools
import glob
import hashlib
import os
import re
import shutil
import sys
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .. import _values
from .._errors import InputError, RunError
from .sources import is_library_path

_MAX_WATCHED_PATHS = 1000
_WATCHED_EVENTS = ("open", "subprocess.Popen", "os.system", "ctypes.dlopen")
_CODE_SUFFIXES = (".py", ".pyc", ".nbi", ".nbc")  # the last two are numba's caches
MAX_FILES = 200_000  # in the folder of a program's run, whose digests a process remembers
_CLOCK_STEP_SECONDS = 2.0  # the coarsest step in which a filesystem records times


@dataclass(frozen=True)
class DataFile:
    """One entry of a problem's `files`, with the files that it stands for and their digest."""

    name: str  # as the user wrote it
    paths: tuple[Path, ...]
    digest: str

    @classmethod
    def from_paths(cls, name: str, paths: Sequence[Path]) -> "DataFile":
        return cls(name, tuple(paths), _digest(paths))

    def require_unchanged(self) -> None:
        """Check a worker's copy. It may be absent, if the function finds the data elsewhere."""
        if all(path.is_file() for path in self.paths) and _digest(self.paths) != self.digest:
            raise RunError(
                f"{self.name} differs on a worker from the file that the driver read. If you "
                "changed the file, read the study again; otherwise give the worker the same file"
            )


def declared_files(key: str, names: Any, folder: Path) -> tuple[DataFile, ...]:
    """Find and digest each name: a file, a folder, a pattern, or a program on the PATH."""
    if isinstance(names, str | os.PathLike):
        names = [names]
    if not isinstance(names, list | tuple):
        raise InputError(f'{key} must be a list, such as ["mesh.dat"], got {names!r}')
    files = []
    for entry in names:
        name = _values.text(key, str(entry) if isinstance(entry, Path) else entry)
        paths = _matching_files(name, folder)
        if not paths:
            raise InputError(f"{key}: there is no {name} in {folder.resolve()}")
        try:
            files.append(DataFile.from_paths(name, paths))
        except OSError as error:
            raise InputError(f"{key}: {name} cannot be read: {error.strerror}") from None
    return tuple(files)


def named_paths(name: str, folder: Path) -> list[Path]:
    """List the files and folders that a name or a pattern stands for."""
    if is_pattern(name, folder):
        return [folder / match for match in glob.glob(name, root_dir=folder, recursive=True)]
    return [_literal_path(name, folder)]


def is_pattern(name: str, folder: Path) -> bool:
    """Say whether a name is taken as a pattern, which it is unless a file or folder has it."""
    return not _literal_path(name, folder).exists()


def _literal_path(name: str, folder: Path) -> Path:
    return folder / Path(name.replace("\\", "/")).expanduser()


def _matching_files(name: str, folder: Path) -> tuple[Path, ...]:
    paths = named_paths(name, folder)
    program = shutil.which(name)
    if not paths and program:
        paths = [Path(program)]
    entries: list[Path] = []
    for path in paths:
        entries += path.rglob("*") if path.is_dir() else [path]
    files = [entry for entry in sorted(entries) if entry.is_file() and entry.suffix != ".pyc"]
    return tuple(file.resolve() for file in files)


def _digest(paths: Sequence[Path]) -> str:
    digests = [file_state(str(path)).digest for path in paths]
    return hashlib.sha256(" ".join(digests).encode()).hexdigest()


class FileState(NamedTuple):
    """A file's digest, and the time of its last change, which no program can set back."""

    digest: str
    changed_ns: int


def file_state(path: str) -> FileState:
    """Look at a file. It is read only if it has changed since this process last read it."""
    descriptor = os.open(path, os.O_RDONLY)  # unlike a plain stat, this gets past a network's cache
    try:
        status = os.fstat(descriptor)
    finally:
        os.close(descriptor)
    # A second change within one step of the clock would leave the same time.
    is_recent = abs(time.time() - status.st_ctime) < _CLOCK_STEP_SECONDS
    digest_of = _file_digest.__wrapped__ if is_recent else _file_digest
    return FileState(digest_of(path, status.st_size, status.st_ctime_ns), status.st_ctime_ns)


@functools.lru_cache(maxsize=MAX_FILES)
def _file_digest(path: str, size: int, changed: int) -> str:
    """Digest a file. The last two arguments only tell the cache when to read it again."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class FileWatch:
    """The paths that this process has read, run or written, as Python's audit events show them."""

    def __init__(self) -> None:
        self.read: set[str] = set()
        self.written: set[str] = set()

    def undeclared(
        self, folders: Collection[Path], declared: Iterable[DataFile], before: float
    ) -> set[str]:
        """Name the undeclared data files in `folders` that were read since the last call.

        A file counts only if it was last changed `before` that time, so no run has written it.
        """
        declared_paths = {path for file in declared for path in file.paths}
        only_read = self.read - self.written
        self.read = set()
        self.written = set()
        names = set()
        for name in only_read:
            with contextlib.suppress(OSError, ValueError):
                path = Path(name)
                inside = [path.relative_to(f) for f in folders if path.is_relative_to(f)]
                if not inside or name.endswith(_CODE_SUFFIXES) or is_library_path(name):
                    continue
                is_hidden = any(part.startswith(".") for part in inside[0].parts)
                is_old = path.is_file() and path.stat().st_mtime < before
                if is_old and not is_hidden and path.resolve() not in declared_paths:
                    names.add(inside[0].as_posix())
        return names


@functools.cache
def watched_files() -> FileWatch:
    """Return this process's watch. The first call starts it."""
    watch = FileWatch()
    sys.addaudithook(functools.partial(_record_event, watch))
    return watch


def _record_event(watch: FileWatch, event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _WATCHED_EVENTS or len(watch.read) + len(watch.written) > _MAX_WATCHED_PATHS:
        return
    with contextlib.suppress(TypeError, ValueError, OSError):  # as for a file descriptor
        words = [arguments[0]]
        folder = ""
        if event == "subprocess.Popen":
            command = arguments[1]
            words = list(command) if isinstance(command, list | tuple) else [command]
            folder = os.fsdecode(arguments[2] or "")
        names = list(map(os.fsdecode, words))
        if event in ("subprocess.Popen", "os.system"):  # a word may be a whole shell command
            names += [part for name in names for part in re.split(r"""[\s<=;|&"']+""", name)]
        paths = {os.path.abspath(os.path.join(folder, name)) for name in names}
        is_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        record = watch.written if is_write else watch.read
        record.update(path for path in paths if not is_library_path(path))
