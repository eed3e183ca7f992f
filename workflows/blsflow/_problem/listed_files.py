"""From the entries of a program's `files` and `copy` to the tree that each of its runs gets.

A *name* is a path in a run's folder. A *match* is a file or folder that an entry stands for.
"""

import contextlib
import json
import os
import posixpath
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from blscore._internal import Diagnostic

from .._errors import InputError
from .._readers.run_paths import filled_name, name_in_run
from .data_files import MAX_FILES, DataFile, file_state, is_pattern, named_paths
from .run_tree import RunTree, SourceFile

_MANY_FILES = 20_000  # fifty such runs make a million files, at which clusters often set a quota


class FileLists(NamedTuple):
    """The settings that decide what a run's folder holds."""

    folder: Path  # where the entries start
    linked: list[str]
    scripts: list[str]  # linked, unless the other entries say otherwise
    copied: list[str]
    templates: list[str]
    written: frozenset[str]  # the names of the filled templates, and of our own files
    results: frozenset[str]  # the names of the files that the results are read from
    outputs: list[Path]  # the folders that hold the runs


class Listing(NamedTuple):
    """All that the entries stand for."""

    tree: RunTree
    files: dict[str, DataFile]  # by entry, except for those of `files` that match nothing
    templates: dict[str, int]  # further names for templates, with their positions in the list
    names_in_folders: set[str]  # those that are there because their folder is listed


class _Match(NamedTuple):
    """One file or folder that an entry stands for."""

    key: str  # the setting that holds the entry
    entry: str
    path: Path
    name: str
    is_copied: bool


def list_files(prefix: str, lists: FileLists) -> tuple[Listing, list[Diagnostic]]:
    """Find and digest all that is listed. `prefix` goes before the settings' names in messages."""
    script_names = [name for name in lists.scripts if name not in lists.linked]
    scripts = _matches(f"{prefix}command", script_names, lists, is_copied=False)
    linked = _matches(f"{prefix}files", lists.linked, lists, is_copied=False)
    copied = _matches(f"{prefix}copy", lists.copied, lists, is_copied=True)
    for entry in lists.copied:
        if not named_paths(entry, lists.folder):
            raise InputError(f"{prefix}copy: there is no {entry} in {lists.folder}")
    matches = _placed_inside(linked, copied) + _placed_inside(copied, linked)
    # A later match replaces an earlier one: an inner one its folder's, and a copy a link.
    matches.sort(key=lambda match: (len(PurePosixPath(match.name).parts), match.is_copied))
    matches = scripts + matches
    _check_names(matches, lists)
    walk = _Walk(lists, matches)
    digested: dict[str, dict[bool, list[Path]]] = {}  # an entry may be both linked and copied
    for match in matches:
        paths = digested.setdefault(match.entry, {}).setdefault(match.is_copied, [])
        paths += walk.add_match(match)
    files = {}
    for entry, by_kind in digested.items():
        ordered = sorted(next(iter(by_kind.values())))
        with _reading(f"{prefix}files", entry):
            files[entry] = DataFile.from_paths(entry, [path.resolve() for path in ordered])
    tree = walk.tree()
    n_files = len(tree.folders) + len(tree.file_names)
    if n_files > _MANY_FILES:
        message = (
            f"each run will get {n_files:,} links, copies and folders; list only what runs need"
        )
        walk.diagnostics.append(Diagnostic("many_files", message))
    listing = Listing(tree, files, walk.templates, walk.names_in_folders)
    return listing, list(dict.fromkeys(walk.diagnostics))


def _matches(key: str, entries: list[str], lists: FileLists, *, is_copied: bool) -> list[_Match]:
    """Find what some entries stand for. A pattern does not reach into the runs themselves."""
    matches = []
    for entry in dict.fromkeys(entries):
        written_path = _real(lists.folder / entry)
        avoided = [folder for folder in lists.outputs if not written_path.is_relative_to(folder)]
        for path in named_paths(entry, lists.folder):
            place = path.parent.resolve() / path.name
            if is_pattern(entry, lists.folder) and any(map(place.is_relative_to, avoided)):
                continue
            name = name_in_run(os.path.relpath(path, lists.folder))
            if name == "..":
                raise InputError(
                    f"{key}: {entry} lies above the problem's folder, and contains it; list only "
                    "the files and folders that runs need"
                )
            matches.append(_Match(key, entry, path, name, is_copied))
    return matches


def _placed_inside(matches: list[_Match], others: list[_Match]) -> list[_Match]:
    """Rename each match that lies in a folder among `others`, which may have moved in the run."""
    names = {Path(os.path.abspath(other.path)): other.name for other in others}
    placed = []
    for match in matches:
        name = _name_within(Path(os.path.abspath(match.path)), names)
        placed.append(match._replace(name=name or match.name))
    return placed


def _name_within(path: Path, names: dict[Path, str]) -> str | None:
    """Name a path in the run, if `names` has it or one of the folders that hold it."""
    for outer in path, *path.parents:
        if outer in names:
            return str(PurePosixPath(names[outer], *path.relative_to(outer).parts))
    return None


def _check_names(matches: list[_Match], lists: FileLists) -> None:
    """Refuse two things under one name, and an entry that names a file which each run makes."""
    sources: dict[str, str] = {}
    own_names = sorted(lists.written | lists.results)
    for match in matches:
        source = os.path.realpath(match.path)
        if sources.setdefault(match.name, source) != source:
            both = f"{sources[match.name]} and {source}"
            cause = f"{both} would both be {match.name} in a run's folder"
            raise InputError(f"{match.key}: {cause}; rename one, or list only one")
        if is_pattern(match.entry, lists.folder):
            continue
        for name in own_names:
            is_in_the_way = PurePosixPath(name).is_relative_to(match.name) and match.path.is_file()
            if name == match.name or is_in_the_way:
                raise InputError(
                    f"{match.key} lists {match.name}, but each run has a {name} of its own; remove "
                    f"{match.name} from the list"
                )


@contextlib.contextmanager
def _reading(key: str, name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{key}: {name} cannot be read: {error.strerror}") from None


class _Walk:
    """A walk through the matches, which decides what stands under each name in a run.

    A link of the user's to something that is in the run becomes a link within the run. Any other
    link is followed, and only once, so no loop can hold the walk.
    """

    def __init__(self, lists: FileLists, matches: list[_Match]) -> None:
        self.diagnostics: list[Diagnostic] = []
        self.templates: dict[str, int] = {}
        self.names_in_folders: set[str] = set()
        self._lists = lists
        self._own_names = lists.written | lists.results
        self._template_positions = {
            (lists.folder / source).resolve(): k for k, source in enumerate(lists.templates)
        }
        # These must be real folders, or a run's own file would be written through a link.
        names = [*self._own_names, *(match.name for match in matches)]
        self._parents = {str(parent) for name in names for parent in PurePosixPath(name).parents}
        # The names of the user's real paths, apart for links and copies, as a copy must be no link.
        self._names: dict[bool, dict[Path, str]] = {False: {}, True: {}}
        for match in matches:
            self._names[match.is_copied][_real(match.path)] = match.name
        self._folders: dict[str, str] = {}  # with the path of each
        self._files: dict[str, tuple[SourceFile, bool]] = {}  # with whether each is copied
        self._other_links: dict[str, str] = {}
        self._old_results: dict[str, str] = {}

    def add_match(self, match: _Match) -> list[Path]:
        """Add a match and all that it holds, and return the files that go into its digest.

        That digest is stored. It leaves out bytecode, and what lies behind links to folders.
        """
        digested = []
        waiting = [(match.path, match.name, False)]
        while waiting:
            path, name, is_behind_link = waiting.pop()
            is_inner = path is not match.path
            with _reading(match.key, name):
                children = self._add(match, path, name, is_inner=is_inner)
            if not is_behind_link and self._is_digested(path, name, is_inner=is_inner):
                digested.append(path)
            is_behind_link = is_behind_link or (is_inner and path.is_symlink())
            for child in children:
                waiting.append((path / child, str(PurePosixPath(name, child)), is_behind_link))
            if len(self._folders) + len(self._files) + len(waiting) > MAX_FILES:
                raise InputError(
                    f"{match.key}: with {match.entry}, a run would get more than {MAX_FILES:,} "
                    "files; list only what it needs, or give the program an absolute path"
                )
        return digested

    def tree(self) -> RunTree:
        files = {name: file for name, file in self._files.items() if name not in self.templates}
        other_links = {
            name: target
            for name, target in self._other_links.items()
            if name not in files and name not in self.templates
        }
        folders = set(self._folders)
        for name in *self._folders, *files, *other_links:
            while (name := posixpath.dirname(name)) and name not in folders:
                folders.add(name)
        return RunTree(
            folders=tuple(sorted(folders - {"."})),
            source_folders=tuple(self._folders.values()),
            links={name: file for name, (file, is_copied) in files.items() if not is_copied},
            copies={name: file for name, (file, is_copied) in files.items() if is_copied},
            other_links=other_links,
            old_results=self._old_results,
        )

    def _add(self, match: _Match, path: Path, name: str, *, is_inner: bool) -> list[str]:
        """Decide what stands under one name. For a folder, return the names in it."""
        source = _real(path)
        if name in self._own_names:
            if name not in self._lists.written:
                self._old_results[name] = str(source)
            return []
        if is_inner:
            if source in self._template_positions:
                if filled_name(name) not in self._own_names:
                    self.templates[filled_name(name)] = self._template_positions[source]
                return []
            if self._is_left_out(match, source):
                return []
            self.names_in_folders.add(name)
            if path.is_symlink() and not self._follows_link(match, path, name):
                return []
        if os.path.isdir(source):
            return self._add_folder(source, name)
        if name in self._parents:
            return []
        if os.path.isfile(source):
            file = SourceFile(str(source), file_state(str(source)).digest)
            self._files[name] = file, match.is_copied
        elif os.path.exists(source):  # such as /dev/null, which has no contents to copy or check
            self._other_links[name] = str(source)
        else:
            self._leave_out(name, "it is a link to nothing")
        return []

    def _add_folder(self, source: Path, name: str) -> list[str]:
        self._folders[name] = str(source)
        try:
            return sorted(os.listdir(source))
        except PermissionError:
            self._leave_out(f"what is in {name}", "that folder cannot be read")
            return []

    def _follows_link(self, match: _Match, path: Path, name: str) -> bool:
        """Say whether a link in a listed folder stands for its target. If not, settle it here."""
        source = _real(path)
        names = self._names[match.is_copied]
        target = _name_within(source, names)
        if name in self._parents or target == name:
            return True
        if target is not None:
            self._other_links[name] = posixpath.relpath(f"/{target}", posixpath.dirname(f"/{name}"))
            return False
        if _real(path.parent).is_relative_to(source):
            self._leave_out(name, "it is a link to a folder that holds it")
            return False
        if os.path.isdir(source):
            names[source] = name
        return True

    def _is_left_out(self, match: _Match, source: Path) -> bool:
        """Say whether something in a listed folder is Python's cache, or our own output."""
        if source.suffix == ".pyc" and source.parent.name == "__pycache__":
            return True
        return source in self._lists.outputs or (match.name == "." and _holds_output(source))

    def _is_digested(self, path: Path, name: str, *, is_inner: bool) -> bool:
        """Say whether a file counts in its entry's digest. A template has a digest of its own."""
        written = self._lists.written
        is_template = is_inner and filled_name(name) in written
        return os.path.isfile(path) and not (
            path.suffix == ".pyc" or name in written or is_template
        )

    def _leave_out(self, what: str, reason: str) -> None:
        self.diagnostics.append(Diagnostic("left_out", f"the runs will not get {what}: {reason}"))


def _real(path: Path) -> Path:
    """Resolve a path. Unlike `Path.resolve`, this does not raise at a link to itself."""
    return Path(os.path.realpath(path))


def _holds_output(folder: Path) -> bool:
    """Say whether a folder holds the runs of some `bls learn`, or the store of some study."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        attributes = json.loads((folder / "zarr.json").read_bytes())["attributes"]
        return "study" in attributes and "format_version" in attributes
    return os.path.isfile(folder / "log" / "journal.jsonl")
