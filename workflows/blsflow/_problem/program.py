"""A program as the user describes it, and the checks of that description before any run.

`program_from_table` makes a `ProgramCode` from a `Program`, or from the keys of a problem file.
"""

import dataclasses
import hashlib
import json
import os
import shlex
import shutil
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from blscore._internal import Diagnostic, Floats, Labels, warning_on_error

from .._errors import InputError, located
from .._readers.run_paths import STDERR, STDOUT, checked_file_names, filled_name, name_in_run
from .._templates.templates import BRACES, Delimiters, Template, checked_delimiters
from .data_files import declared_files
from .listed_files import FileLists, Listing, list_files
from .program_code import RUN_RECORD, ProgramCode
from .result_reader import ResultReader, checked_reader

Name = str | os.PathLike[str]

PROGRAM_KEYS = ["command", "templates", "results", "copy", "delimiters"]
_SCRIPTS = {".py", ".sh", ".r", ".jl", ".m", ".pl", ".rb", ".js", ".jar", ".awk", ".lua", ".tcl"}
_SHELL_OPERATORS = {"|", ">", ">>", "<", "&&", "||", ";", "2>&1"}


@dataclass(frozen=True)
class Program:
    """An external program to run, for `learn`, `evaluate`, or as the function of a `Study`.

    A run is one evaluation of the program at one point. Each run gets a folder of its own, which
    holds the filled templates, `files` and `copy`, and the run's ``stdout.txt`` and ``stderr.txt``.
    The workers must be able to reach that folder. A run has failed if the program exits with
    anything but 0, or leaves no results that can be read.

    Parameters
    ----------
    command
        The program and its arguments, as a list of words. The command runs in the run's folder,
        with no shell. In the arguments and in the templates, ``{{ name }}`` is replaced by an
        input's value or label, ``{{ seed }}`` by the run's seed, and ``{{ run }}`` by the run's
        number. The program, and the paths in `templates`, `files` and `copy`, are found relative
        to the current folder.
    templates
        Input files with placeholders, of which each run gets a filled copy; by default none. A
        format is written as ``{{ "%.3f" | format(name) }}``.
    results
        Where a run leaves its numbers. By default, they are on the last line of stdout. Otherwise
        give one of these:

        - The name of a file that holds JSON, lines of ``name = value``, or a table.
        - A function, or ``"file.py:name"``, that is given the run's folder and returns numbers.
        - A list of dicts, such as ``[{"file": "stdout.txt", "names": ["drag"]}]``. The key
          ``names`` reads the last ``drag = NUMBER``. ``pattern`` is a regular expression whose
          named groups are the results. ``"row": "last"`` reads a table's last row, and
          ``"grid": [start, stop, count]`` interpolates a table along its first column.
    files
        Files, folders or patterns that the runs only read; by default none. Each run gets a
        symbolic link to each file, inside real folders. If a linked file changes, no more runs
        are made, and an error names the file.
    copy
        Files, folders or patterns that the program may change; by default none. Each run gets its
        own copy of them.
    delimiters
        The marks that open and close a placeholder, such as ``("<<", ">>")``. By default they are
        ``{{`` and ``}}``.

    Examples
    --------
    >>> import blsflow
    >>> product = blsflow.Program(["awk", "BEGIN { print {{ a }} * {{ b }} }"])
    >>> blsflow.evaluate(product, {"a": [1, 3], "b": [2, 4]})
    array([ 2., 12.])
    """

    command: Sequence[Name]
    _: KW_ONLY
    templates: Sequence[Name] = ()
    results: Any = None
    files: Sequence[Name] = ()
    copy: Sequence[Name] = ()
    delimiters: Sequence[str] | None = None

    def __post_init__(self) -> None:
        _checked_command("command", self.command, checked_delimiters("delimiters", self.delimiters))


def program_from_table(
    prefix: str,
    table: Mapping[str, Any],
    inputs: Sequence[str],
    folder: Path,
    labels: Mapping[str, Labels],
    points: Callable[[], Floats] | None = None,
    *,
    output: Path | None = None,
) -> tuple[ProgramCode | None, list[Diagnostic]]:
    """Check the program of a problem's table, if it has a command, or a `Program` as its function.

    `prefix` goes before the table's keys in messages, and `folder` is where its paths start.
    `points` gives points that runs may get. `output` is the folder of `bls learn`.
    """
    table = _program_settings(prefix, table)
    if not table:
        return None, []
    folder = folder.resolve()
    scratch = Path("bls-runs").resolve()
    command_key = f"{prefix}command"
    delimiters = checked_delimiters(f"{prefix}delimiters", table.get("delimiters"))
    command = _checked_command(command_key, table["command"], delimiters)
    sources = checked_file_names(f"{prefix}templates", table.get("templates", ()))
    with located(f"{prefix}templates"):
        templates = [
            Template.from_file(folder / name, filled_name(name), delimiters) for name in sources
        ]
    words = [
        Template(f"{command_key}, word {k}", word, delimiters=delimiters)
        for k, word in enumerate(command, 1)
    ]
    used, diagnostics = _check_templates(words + templates, inputs, labels, points)
    uses_seed_or_run = bool(used.difference(inputs) & {"seed", "run"})
    with warning_on_error(diagnostics):
        reader = checked_reader(f"{prefix}results", table.get("results"), folder, inputs)
        written = [template.name for template in templates] + [STDOUT, STDERR]  # by us
        written += [RUN_RECORD] if uses_seed_or_run else []
        generated = written + reader.files
        is_generated = name_in_run(command[0]) in generated
        program = None if is_generated else _find_program(command_key, command[0], folder)
        lists = FileLists(
            folder=folder,
            linked=checked_file_names(f"{prefix}files", table.get("files", ())),
            scripts=_scripts(command[1:], folder, generated),
            copied=checked_file_names(f"{prefix}copy", table.get("copy", ())),
            templates=sources,
            written=frozenset(written),
            results=frozenset(reader.files),
            outputs=[scratch] if output is None else [scratch, output.expanduser().resolve()],
        )
        listing, listing_diagnostics = list_files(prefix, lists)
        diagnostics += listing_diagnostics
        present = {*generated, *listing.templates, *listing.tree.file_names}
        diagnostics += _argument_diagnostics(command[1:], folder, present)
        # The order of the files is a part of a stored digest.
        names = [*lists.linked, *lists.scripts, *lists.copied, *(command[:1] if program else ())]
        names = list(dict.fromkeys(names))
        program_names = [name for name in names if name not in listing.files]
        executables = declared_files(f"{prefix}files", program_names, folder)
    files = listing.files | {file.name: file for file in executables}

    digests = _digests_of_parts(command, reader, templates, delimiters)
    digest = _digest(digests)
    optional = {
        "results": reader.describe(),
        "copy": lists.copied,
        "delimiters": None if delimiters == BRACES else list(delimiters),
    }
    description: dict[str, Any] = {"command": command, "templates": sources}
    description |= {key: value for key, value in optional.items() if value}
    for name, position in listing.templates.items():
        templates.append(dataclasses.replace(templates[position], name=name))
    code = ProgramCode(
        label=shlex.join(command),
        name="program",
        digest=digest,
        older_digests=(digest, digest),
        folder=folder,
        inputs=tuple(inputs),
        labels=tuple(labels.items()),
        program=_path_to_start(program, folder, listing, generated) if program else None,
        words=tuple(words),
        templates=tuple(templates),
        tree=listing.tree,
        files=tuple(files[name] for name in names),
        executables=executables,
        reader=reader,
        scratch=scratch,
        uses_seed_or_run=uses_seed_or_run,
        digests=digests,
        description=description,
    )
    return code, diagnostics


def _program_settings(prefix: str, table: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the program's settings, from a `Program` or the table itself; empty without one."""
    function = table.get("function")
    if isinstance(function, Program):
        settings = dict(vars(function))
        for key in "files", "copy":
            settings[key] = checked_file_names(f"{prefix}{key}", settings[key])
            settings[key] += checked_file_names(f"{prefix}{key}", table.get(key, ()))
        return settings
    if "command" not in table:
        stray = table.keys() & PROGRAM_KEYS
        if stray:
            cause = f"{prefix}{stray.pop()} is for a program"
            raise InputError(f"{cause}, and {prefix}command is missing")
        return {}
    if function is not None:
        cause = f"{prefix}function and {prefix}command are both given"
        raise InputError(f"{cause}; keep one of the two")
    return table


def _digests_of_parts(
    command: list[str], reader: ResultReader, templates: list[Template], delimiters: Delimiters
) -> dict[str, str]:
    """Digest each part of a program. The names of the parts are stored, and must not change."""

    def as_read(text: Any) -> Any:
        # Delimiters have no part of their own, since a folder of runs accepts any new part.
        return text if delimiters == BRACES else {"text": text, "delimiters": delimiters}

    parts = {"the command": as_read(command), "the results": reader.identity()}
    parts |= {template.name: as_read(template.text) for template in templates}
    return {name: _digest(part) for name, part in parts.items()}


def _digest(part: Any) -> str:
    return hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()


def _checked_command(key: str, command: Any, delimiters: Delimiters) -> list[str]:
    if isinstance(command, str) or not isinstance(command, Sequence) or not command:
        example = command.split() if isinstance(command, str) else ["./solver", "deck.in"]
        raise InputError(f"{key} must be a list of words, such as {json.dumps(example)}")
    words = [os.fspath(word) if isinstance(word, os.PathLike) else word for word in command]
    words = [str(word) if type(word) in (int, float) else word for word in words]
    for word in words:
        if not isinstance(word, str) or "\0" in word:
            raise InputError(f"{key} must be a list of words, got {word!r} in it")
    opening, closing = delimiters
    if closing in words[0].partition(opening)[2] or not words[0]:
        raise InputError(f"{key} must start with a program, got {words[0]!r}")
    return words


def _find_program(key: str, word: str, folder: Path) -> Path | None:
    """Check the user's executable. Return None for one on the PATH, which each worker looks up."""
    path = folder / Path(word).expanduser()
    if not path.is_file():
        if "/" not in word:
            return None
        hint = "; give each argument as a word of its own" if " " in word else ""
        raise InputError(f"{key}: there is no program {os.path.normpath(path)}{hint}")
    if shutil.which(path) is None:
        advice = "use chmod +x, or name its interpreter first"
        raise InputError(f"{key}: {word} is not executable; {advice}")
    with path.open("rb") as file:
        line = file.readline(200)
    if line.startswith(b"#!") and line.endswith(b"\r\n"):
        raise InputError(f"{key}: {word} has Windows line ends, and cannot run; save it with LF")
    return Path(os.path.normpath(path))


def _path_to_start(program: Path, folder: Path, listing: Listing, generated: list[str]) -> str:
    """Return the program's path in the run if it is copied, or lies with files of the run's own.

    A script that goes to its own folder, as OpenFOAM's Allrun does, then stays in its run. Any
    other program keeps its true path, from which it may find files that are not listed.
    """
    name = Path(os.path.relpath(program, folder)).as_posix()
    parent = PurePosixPath(name).parent
    own_files = map(PurePosixPath, [*generated, *listing.templates, *listing.tree.copies])
    lies_with_own_files = any(file.is_relative_to(parent) for file in own_files)
    if name in listing.tree.copies or (name in listing.names_in_folders and lies_with_own_files):
        return f"./{name}"
    return str(program)


def _scripts(arguments: list[str], folder: Path, generated: list[str]) -> list[str]:
    """List the scripts that a command hands to an interpreter, which are a part of the program."""
    names = [word for word in arguments if Path(word).suffix.lower() in _SCRIPTS]
    names = [name for name in names if name_in_run(name) not in generated]
    return [name for name in names if os.path.isfile(folder / name)]


def _check_templates(
    templates: list[Template],
    inputs: Sequence[str],
    labels: Mapping[str, Labels],
    points: Callable[[], Floats] | None,
) -> tuple[set[str], list[Diagnostic]]:
    """Check every template. Return the names that they use, and diagnose the unused inputs."""
    used: set[str] = set()
    diagnostics: list[Diagnostic] = []
    with warning_on_error(diagnostics):
        for template in templates:
            names, template_diagnostics = template.check(inputs, labels, points)
            used |= names
            diagnostics += template_diagnostics
    if not used.issuperset(inputs):
        unused = ", ".join(name for name in inputs if name not in used)
        message = (
            f"the program never gets {unused}: each input needs a placeholder in a template or in "
            "the command"
        )
        diagnostics.append(Diagnostic("unused_input", message))
    return used, diagnostics


def _argument_diagnostics(
    words: list[str], folder: Path, present: Collection[str]
) -> list[Diagnostic]:
    """Diagnose a command's shell operators, and its files that are not `present` in a run."""
    diagnostics = []
    for word in words:
        if word in _SHELL_OPERATORS:
            message = (
                f"the command runs with no shell, so {word} is passed to the program as an "
                "argument. To use a shell, put the command in a script"
            )
            diagnostics.append(Diagnostic("shell_operator", message))
        path = PurePosixPath(word)
        is_present = any(str(each) in present for each in [path, *path.parents])
        if not (is_present or os.path.isabs(word)) and os.path.isfile(folder / word):
            message = f"the command names {word}, which runs will not find; list it under files"
            diagnostics.append(Diagnostic("unlisted_file", message))
    return diagnostics
