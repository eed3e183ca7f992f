"""The studies that come with the package, and the commands that list and copy them."""

import importlib.resources
import json
import re
import shlex
from argparse import Namespace
from pathlib import Path

from ._errors import InputError
from ._text import read_toml
from ._values import suggestion


def folder() -> Path:
    return Path(str(importlib.resources.files("blsflow.studies")))


def names() -> dict[str, Path]:
    root = folder()
    files = sorted(root.rglob("*.toml"), key=lambda file: (len(file.parts), file))
    return {file.relative_to(root).with_suffix("").as_posix(): file for file in files}


def find(study: str) -> Path:
    """The user's file if there is one, else the shipped study of that name."""
    for path in Path(study), Path(f"{study}.toml"):
        if path.expanduser().is_file():
            return path.expanduser()
    shipped = names()
    if study in shipped:
        return shipped[study]
    nearby = [str(path) for path in Path(study).parent.glob("*.toml")]
    raise InputError(
        f"{study}: no such study file or shipped study; {suggestion(study, [*nearby, *shipped])}"
    )


def group(name: str) -> list[str]:
    """The shipped studies under a folder such as "paper"; otherwise just `name`."""
    members = [each for each in names() if each.startswith(f"{name.rstrip('/')}/")]
    return members if members and not Path(name).is_file() else [name]


def list_command(arguments: Namespace) -> int:
    shipped = names()
    for name, file in shipped.items():
        print(f"{name:{max(map(len, shipped))}}  {read_toml(file).get('description', '')}")
    return 0


def new_command(arguments: Namespace) -> int:
    path = Path(arguments.file if arguments.file.endswith(".toml") else f"{arguments.file}.toml")
    template = find(arguments.template).read_text(encoding="utf-8")
    name = f"name = {json.dumps(path.stem, ensure_ascii=False)}"
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(re.sub(r"(?m)^name = .*", lambda _: name, template, count=1))
    except OSError as error:
        raise InputError(f"{path}: not written: {error.strerror}") from None
    print(f"Wrote {path}. Edit it, then: bls run {shlex.quote(str(path))}")
    return 0
