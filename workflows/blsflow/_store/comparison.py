"""The comparison of two studies, and the study that a store holds once another has extended it.

`differences` alone decides whether two studies mean the same, whether for extending a store, for
merging shards or for combining stores. A study is given by its `Description`, the plain data that
a store keeps. Edited code is a difference until a launch has checked it against stored trials.
"""

import json
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from blscore._internal import counted

from .._errors import InputError
from .._problem.code_change import CodeChange, compare_code, digests_of, is_code
from .._problem.earlier_functions import name_in_study
from .._study.checked import (
    Description,
    estimators_of,
    most_inputs,
    problems_of,
    recorded_variables,
    sharing_rng,
    space_settings_of,
)
from .._study.settings import DEFAULTS
from .._study.sweep import check_size, problem_key, shard_of
from .._study.trial_spec import SOLE_PROBLEM

# The swept keys whose labels stand for a part of the study, and the table that describes those.
LABEL_TABLES = {"problem": "problems", "method": "methods", "estimator": "estimators"}
_MAX_CHECKED_VERSIONS = 20
_REMEDY = (
    "write to another store, or replace this one with --overwrite (in Python, overwrite=True)."
)
CAUSES_OF_DISAGREEMENT = (  # between two stores of one study, on the values of a trial
    "Either your code, a file that it reads or a library has changed, or your code draws random "
    "numbers of its own"
)


class StudyPart(NamedTuple):
    """One problem, method, estimator or recorded statistic of a study."""

    kind: str  # a key of LABEL_TABLES, or "record"
    label: str

    @property
    def table(self) -> str:
        return LABEL_TABLES.get(self.kind, self.kind)


class Difference(NamedTuple):
    """One way in which two studies differ. `part` is set if nothing but that part is concerned."""

    message: str
    part: StudyPart | None = None
    needs_check: bool = False  # it is an edit of code, which may yet give the same values


class CodeCheck(NamedTuple):
    """Code that two studies share, and that only computing trials again can show to be the same."""

    path: tuple[str, ...]  # the keys that lead to it in a description
    old: Description
    new: Description
    has_trials: bool = True  # if not, the check passes, and shows nothing of the old code

    @property
    def change(self) -> CodeChange:
        return compare_code(self.old, self.new)

    @property
    def part(self) -> StudyPart | None:
        """The part of the study that runs the code. A sole problem is the whole study."""
        kinds = {table: kind for kind, table in LABEL_TABLES.items()} | {"record": "record"}
        return StudyPart(kinds[self.path[0]], self.path[1]) if self.path[0] in kinds else None

    @property
    def confirmed(self) -> Description:
        """The description to store once the check has passed. It lists the versions before it."""
        if not self.has_trials:
            return self.new
        if self.old.get("live_code") == self.new["live_code"]:
            return self.old
        return with_checked(self.new, [self.old])

    @property
    def key(self) -> str:
        if self.path[0] == "index_sets":
            return "index_set"
        return ".".join(self.path if self.part else ("problem", *self.path))

    @property
    def reason(self) -> str:
        if self.change is CodeChange.EDITED:
            return _describe_edit(self.new)
        if self.new.get("late_imports"):
            return f"{_show(self.new)} finds modules as it runs, so an edit could go unseen"
        if "program" in self.new:
            return (
                f"the release that wrote the store may have read the output of {_show(self.new)} "
                "differently"
            )
        return f"the store's older digest cannot show that {_show(self.new)} is unchanged"


class _EditMessage(str):
    """The message of a difference that needs a check."""


class ChangedProblemsError(InputError):
    """A store holds other versions of the problems in `names`. Any others may still run."""

    def __init__(self, location: object, changes: list[Difference]) -> None:
        self.names = {change.part.label for change in changes if change.part}
        super().__init__(
            f"{location}: it holds a different problem under {', '.join(sorted(self.names))}, "
            f"which was left as it is:{list_differences(changes)}\n"
            f"Undo the change, give the problem a new name, {_REMEDY}"
        )


def differences(
    old: Any, new: Any, part: StudyPart | None = None, *, either_way: bool = False
) -> list[Difference]:
    """List the differences in meaning between two studies, or two descriptions of one `part`.

    More or fewer trials, swept values or labels make no difference. By default `new` is to extend
    `old`, so it may also record more, declare more files, and ask for another precision.

    With `either_way`, neither extends the other. Two studies must then have the same record and
    precision, and of two descriptions of a problem, either may declare more files.
    """
    if part is None:
        changes = list(_study_differences(old, new))
        if either_way:
            extra = sorted(new["record"].keys() - old["record"])
            messages = [f"record lists {name} too" for name in extra]
            messages += _value_differences("precision", old.get("precision"), new.get("precision"))
            changes += map(Difference, messages)
        return changes
    if part.kind != "problem":
        key = f"{part.table}.{part.label}"
        return [_difference(message, part) for message in _value_differences(key, old, new)]
    key = problem_key(part.label)
    messages = list(_problem_differences(key, old, new))
    if either_way:
        messages = min(messages, list(_problem_differences(key, new, old)), key=len)
    concerned = None if part.label == SOLE_PROBLEM else part  # a sole problem is the whole study
    return [_difference(message, concerned) for message in messages]


def _difference(message: str, part: StudyPart | None) -> Difference:
    return Difference(str(message), part, needs_check=isinstance(message, _EditMessage))


def code_checks(old: Description, new: Description) -> list[CodeCheck]:
    """List the code that two studies share, and that reading cannot show to be the same."""
    return [pair for pair in _shared_code(old, new) if pair.change.needs_check]


def _shared_code(old: Any, new: Any, path: tuple[str, ...] = ()) -> Iterator[CodeCheck]:
    if is_code(old) and is_code(new):
        yield CodeCheck(path, old, new)
    elif isinstance(old, dict) and isinstance(new, dict):
        for key in new:
            yield from _shared_code(old.get(key), new[key], (*path, key))


def codes_in(
    description: Any, path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Description]]:
    """Yield each piece of code in a study, with the keys that lead to it."""
    if is_code(description):
        yield path, description
    elif isinstance(description, dict):
        for key, value in description.items():
            yield from codes_in(value, (*path, key))


def with_checked(code: Description, others: list[Description]) -> Description:
    """Return a description that lists `others`, and all that they list, as giving its trials."""
    versions = [version for each in (code, *others) for version in each.get("checked", ())]
    versions += [other for other in others if compare_code(other, code) is not CodeChange.SAME]
    distinct: list[Description] = []
    for version in versions:
        if all(digests_of(version) != digests_of(each) for each in (code, *distinct)):
            distinct.append({key: value for key, value in version.items() if key != "checked"})
    return code | {"checked": distinct[-_MAX_CHECKED_VERSIONS:]} if distinct else code


def with_code(study: Description, path: tuple[str, ...], code: Description) -> Description:
    """Return a study in which `code` stands at `path`."""
    key = path[0]
    return study | {key: with_code(study[key], path[1:], code) if path[1:] else code}


def refusal_of(location: object, changes: list[Difference]) -> InputError:
    """Return the error that refuses a study, or only some of its problems."""
    if all(change.part and change.part.kind == "problem" for change in changes):
        return ChangedProblemsError(location, changes)
    return InputError(
        f"{location}: it holds a different study, and was left as it is:"
        f"{list_differences(changes)}\nUndo the change, {_REMEDY}"
    )


def list_differences(changes: list[Difference]) -> str:
    """Put each difference on an indented line, to follow a colon."""
    return "".join(f"\n  {change.message}" for change in changes)


def _study_differences(old: Description, new: Description) -> Iterator[Difference]:
    yield from map(Difference, _value_differences("seed", old["seed"], new["seed"]))
    was = _describe_share(old)
    now = _describe_share(new)
    if was != now:
        hint = "; bls merge joins shards" if shard_of(new) is None else ""
        yield Difference(f"it was run as {was}, and now as {now}{hint}")
    if (SOLE_PROBLEM in problems_of(old)) != (SOLE_PROBLEM in problems_of(new)):
        yield Difference(
            "one study has [problem], and the other [problems.NAME]; blsflow.combine joins such "
            "stores"
        )
    yield from _shared_part_differences("problem", problems_of(old), problems_of(new))
    for name, code in old["record"].items():
        if name in new["record"]:
            yield from differences(code, new["record"][name], StudyPart("record", name))
        else:
            yield Difference(f"record no longer lists {name}", StudyPart("record", name))
    for label, code in old.get("index_sets", {}).items():
        messages = _value_differences("index_set", code, new.get("index_sets", {}).get(label, code))
        yield from (_difference(message, None) for message in messages)
    yield from map(Difference, _sweep_differences(old, new))
    yield from _shared_part_differences("method", old["methods"], new["methods"])
    yield from _shared_part_differences("estimator", estimators_of(old), estimators_of(new))


def _describe_share(study: Description) -> str:
    shard = shard_of(study)
    return f"shard {shard}" if shard else "the whole study"


def _shared_part_differences(kind: str, old: Description, new: Description) -> Iterator[Difference]:
    for label in new:
        if label in old:
            yield from differences(old[label], new[label], StudyPart(kind, label))


def _problem_differences(key: str, old: Description, new: Description) -> Iterator[str]:
    functions = name_in_study(old["function"]), name_in_study(new["function"])
    yield from _value_differences(f"{key}.function", *functions)
    for name in "vectorized", "correlation", "basis":
        yield from _value_differences(f"{key}.{name}", old[name], new[name])
    for name in "failed_values", "rcond", "n_nodes":
        yield from _value_differences(f"{key}.{name}", old.get(name), new.get(name))
    constraints = old.get("constraints", {}), new.get("constraints", {})
    yield from _value_differences(f"{key}.constraints", *constraints)
    yield from _input_differences(key, old, new)
    declared = new.get("files", {})
    for name, digest in old.get("files", {}).items():  # a file may move, and more may be declared
        if name in declared and declared[name] != digest:
            yield f"{key}.files: {name} has changed"
        elif digest not in declared.values():
            yield f"{key}.files no longer lists {name}"
    old_options = old.get("arguments", {})
    yield from _value_differences("sweep.options", old_options, new.get("arguments", {}))
    yield from _value_differences(key, old.get("fixed", {}), new.get("fixed", {}))


def _input_differences(key: str, old: Description, new: Description) -> Iterator[str]:
    """Compare two problems' inputs. A cloud's file may move, or be saved in another way."""
    if "points" in old or "points" in new:
        if old.get("points", {}).get("digest") != new.get("points", {}).get("digest"):
            yield f"{key}.points was {_show_cloud(old)}, is now {_show_cloud(new)}"
        return
    old_inputs = {table["name"]: table for table in old["inputs"]}
    new_inputs = {table["name"]: table for table in new["inputs"]}
    yield from _value_differences(f"{key}.inputs", old_inputs, new_inputs)
    if old_inputs.keys() == new_inputs.keys():
        yield from _value_differences(f"the order of {key}.inputs", [*old_inputs], [*new_inputs])


def _show_cloud(problem: Description) -> str:
    if "points" not in problem:
        return "not set"
    cloud = problem["points"]
    return f"{counted(cloud['rows'], 'row')} with the digest {cloud['digest'][:8]}"


def _sweep_differences(stored: Description, study: Description) -> Iterator[str]:
    options = {*stored.get("options", ()), *study.get("options", ())}
    space_settings = {*space_settings_of(stored), *space_settings_of(study)}
    for key in sorted(space_settings & options):
        yield f"{key} is a setting in one study, and a key of [sweep.options] in the other"
    other_keys = {*stored["sweep"], *study["sweep"], *space_settings} - {*DEFAULTS, "problem"}
    for key in *DEFAULTS, *sorted(other_keys):
        old: Any = (DEFAULTS | stored["fixed"] | stored["sweep"]).get(key)
        new: Any = (DEFAULTS | study["fixed"] | study["sweep"]).get(key)
        if (key in stored["sweep"]) != (key in study["sweep"]):
            yield f"{key} was {_show(old)}, is now {_show(new)}: only a list can take more values"
        elif key not in stored["sweep"]:
            yield from _value_differences(key, old, new)
        elif is_textual(new) and not is_textual(old):
            yield f"{key} held only numbers, and cannot take text such as {_show(new)}"
        elif isinstance(old[0], bool) != isinstance(new[0], bool):
            yield f"{key} cannot mix true or false with other values"


def _value_differences(key: str, old: Any, new: Any) -> Iterator[str]:
    """Compare two values, descending into dicts. `key` names them in the messages."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        if old != new:
            yield f"{key} was {_show(old)}, is now {_show(new)}"
    elif is_code(old) and is_code(new):  # code may move, but not change
        change = compare_code(old, new)
        if old["name"] != new["name"]:
            yield f"{key} was {_show(old)}, is now {_show(new)}"
        elif change is CodeChange.OTHER:
            yield f"{key}: {_describe_edit(new)}"
        elif change is CodeChange.EDITED:
            yield _EditMessage(f"{key}: {_describe_edit(new)}")
    else:
        for name in old | new:
            yield from _value_differences(f"{key}.{name}", old.get(name), new.get(name))


def _describe_edit(code: Description) -> str:
    return f"the source of {_show(code)}, or of something it uses, has changed"


def _show(value: Any) -> str:
    if isinstance(value, dict):
        value = value.get("label", value)
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)[:200]


def with_most_files(problems: list[Description]) -> Description:
    """Choose, among descriptions of one problem, the one that declares the most files."""
    lists = [sorted(problem.get("files", {}).items()) for problem in problems]
    return problems[lists.index(max(lists, key=lambda files: (len(files), files)))]


def is_textual(values: list[Any]) -> bool:
    return any(isinstance(value, str) for value in values)


def extend_study(
    location: object,
    stored: Description,
    study: Description,
    redefined: Collection[StudyPart],
    *,
    can_check: bool = False,
) -> Description:
    """Return the union of two studies, or raise if they differ outside the `redefined` parts.

    With `can_check`, edited code is not refused. Code that needs a check keeps its older digests.
    """
    changes = [change for change in differences(stored, study) if change.part not in redefined]
    changes = [change for change in changes if not (can_check and change.needs_check)]
    if changes:
        raise refusal_of(location, changes)
    if "sharing_rng" in study or sharing_rng(stored):  # a store's statistics keep their streams
        study = study | {"sharing_rng": [k for k in sharing_rng(stored) if study["record"].get(k)]}
    for part in redefined:
        others = {k: v for k, v in stored[part.table].items() if k != part.label}
        stored = stored | {part.table: others}
    fixed_options = {key: stored["fixed"][key] for key in stored["fixed"].keys() - DEFAULTS}
    union: Description = study | {
        "sweep": {key: _merged(old, study["sweep"][key]) for key, old in stored["sweep"].items()},
        "fixed": fixed_options | study["fixed"],
        "trials": max(stored["trials"], study["trials"]),
        "max_points": max(stored["max_points"], study["max_points"]),
    }
    for table in *LABEL_TABLES.values(), "index_sets":
        if table in stored:
            union[table] = stored[table] | study.get(table, {})
    added = {*stored.get("added", ()), *study.get("added", ())}
    added |= study["record"].keys() - stored["record"].keys()
    kept = [*stored["record"], "error"]
    optional = {
        "options": sorted({*stored.get("options", ()), *study.get("options", ())}),
        "entries": {k: v for k, v in stored.get("entries", {}).items() if k in kept},
        "booleans": stored.get("booleans"),
        "added": [name for name in study["record"] if name in added],
    }
    union |= {key: value for key, value in optional.items() if value}
    if name := ambiguous_variable(union):
        raise InputError(
            f"{location}: it already holds {name}, as a key of a statistic's dicts, and was left "
            f"as it is. Leave {name} out of record, {_REMEDY}"
        )
    check_size(union["sweep"], union["trials"], union["max_points"] * most_inputs(union))
    for pair in list(_shared_code(stored, union)):
        # In a merge, the new description may be of an older release than the stored one.
        if pair.change.needs_check and "live_code" in pair.new:
            union = with_code(union, pair.path, pair.old | {"label": pair.new["label"]})
        elif "checked" in pair.old:
            union = with_code(union, pair.path, {"checked": pair.old["checked"]} | pair.new)
    return union


def ambiguous_variable(study: Description) -> str | None:
    """Return the name of a variable that two of a study's statistics would fill, if any."""
    counts = Counter(recorded_variables(study))
    return next((name for name, count in counts.items() if count > 1), None)


def _merged(old: list[Any], new: list[Any]) -> list[Any]:
    """Join two lists of swept values in the order of `new`, unless that only leaves values out."""
    wanted = set(new)
    is_sublist = [value for value in old if value in wanted] == new
    return old if is_sublist else list(dict.fromkeys(new + old))
