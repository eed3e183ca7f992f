"""Whether a study may add to a store, and what the store then holds."""

import json
from collections.abc import Iterator
from typing import Any

from .._errors import InputError
from .._study import Description, check_size
from .._trial import DEFAULTS


def extended(stored: Description, study: Description) -> Description:
    """The union of the two, or an error that names each difference in meaning."""
    found = list(differences(stored, study))
    if found:
        listed = "".join(f"\n  {difference}" for difference in found)
        raise InputError(
            f"it holds a different study, and was left as it is:{listed}\n"
            "Undo the change, write to another store, or replace this one with --overwrite "
            "(in Python, overwrite=True)."
        )
    sweep = {
        key: list(dict.fromkeys(study["sweep"][key] + values))
        for key, values in stored["sweep"].items()
    }
    trials = max(stored["trials"], study["trials"])
    points = max(stored["max_points"], study["max_points"])
    check_size(sweep, trials, points * len(study["inputs"]))
    methods = stored["methods"] | study["methods"]
    union = study | {"sweep": sweep, "trials": trials, "methods": methods, "max_points": points}
    return _with_older_digests(union, stored)


def is_unconfirmed(part: Any) -> bool:
    """Whether it holds code that is known only by an older digest, which other code may share."""
    if not isinstance(part, dict):
        return False
    if _is_code(part):
        return "fingerprint" not in part
    return any(map(is_unconfirmed, part.values()))


def _with_older_digests(new: Any, old: Any) -> Any:
    """They stay until a stored trial has come out the same again."""
    if not (isinstance(new, dict) and is_unconfirmed(old)):
        return new
    if _is_code(old):
        return old | {"label": new["label"]}
    return {key: _with_older_digests(value, old.get(key)) for key, value in new.items()}


def _is_code(part: dict[str, Any]) -> bool:
    return part.keys() >= {"label", "name", "sha256"}


def differences(stored: Description, study: Description) -> Iterator[str]:
    yield from _compare("seed", stored["seed"], study["seed"])
    for key in "function", "vectorized", "correlation", "basis":
        yield from _compare(f"problem.{key}", stored[key], study[key])
    yield from _compare("problem.inputs", *(_by_name(each["inputs"]) for each in (stored, study)))
    old_order, new_order = (list(_by_name(each["inputs"])) for each in (stored, study))
    if set(old_order) == set(new_order):
        yield from _compare("the order of problem.inputs", old_order, new_order)
    declared = study.get("files", {})
    for name, digest in stored.get(
        "files", {}
    ).items():  # a file may move, and more may be declared
        if name in declared and declared[name] != digest:
            yield f"problem.files: {name} has changed"
        elif digest not in declared.values():
            yield f"problem.files no longer lists {name}"
    yield from _compare("record", sorted(stored["record"]), sorted(study["record"]))
    for name in stored["record"].keys() & study["record"].keys():
        yield from _compare(f"record.{name}", stored["record"][name], study["record"][name])
    for key, default in DEFAULTS.items():
        old, new = (
            each["sweep"].get(key, each["fixed"].get(key, default)) for each in (stored, study)
        )
        if (key in stored["sweep"]) != (key in study["sweep"]):
            yield f"{key} was {_show(old)}, is now {_show(new)}: only a list can take more values"
        elif key not in stored["sweep"]:
            yield from _compare(key, old, new)
        elif is_textual(new) and not is_textual(old):
            yield f"{key} held only numbers, and cannot take text such as {_show(new)}"
    for label in stored["methods"].keys() & study["methods"].keys():
        yield from _compare(f"methods.{label}", stored["methods"][label], study["methods"][label])


def is_textual(values: list[Any]) -> bool:
    return any(isinstance(value, str) for value in values)


def _by_name(inputs: list[dict[str, Any]]) -> dict[str, Any]:
    return {each["name"]: each for each in inputs}


def _compare(key: str, old: Any, new: Any) -> Iterator[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        if old != new:
            yield f"{key} was {_show(old)}, is now {_show(new)}"
    elif _is_code(old) and _is_code(new):  # code may move, but not change
        if old["name"] != new["name"]:
            yield f"{key} was {_show(old)}, is now {_show(new)}"
        elif not _is_same_code(old, new):
            yield f"{key}: the source of {_show(new)}, or of something it uses, has changed"
    else:
        for name in old | new:
            yield from _compare(f"{key}.{name}", old.get(name), new.get(name))


def _is_same_code(old: dict[str, Any], new: dict[str, Any]) -> bool:
    for key in "fingerprint", "digest":
        if key in old:
            return old[key] == new[key]
    # A store of release 0.1.0. Where its digest cannot be found again, the run's check must do.
    return new["sha256"] in (old["sha256"], None)


def _show(value: Any) -> str:
    if isinstance(value, dict):
        value = value.get("label", value)
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)[:200]
