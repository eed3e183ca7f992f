"""A study file, from what a store records."""

from typing import Any

import tomli_w

from .._study import Description
from .._trial import DEFAULTS, PROBLEM_KEYS


def study_file(study: Description) -> str:
    """A study file that gives the same store."""

    def reference(code: Any) -> Any:
        return code["label"] if isinstance(code, dict) else code

    fixed = {key: value for key, value in study["fixed"].items() if value is not None}
    problem = {
        key: reference(study[key]) for key in ("function", "basis", "correlation") if study[key]
    }
    problem |= {"files": list(study["files"])} if study.get("files") else {}
    problem |= {} if study["vectorized"] else {"vectorized": False}
    problem |= {key: fixed.pop(key) for key in PROBLEM_KEYS if key in fixed}
    problem["inputs"] = {
        each["name"]: {
            key: value for key, value in each.items() if key not in ("name", "parameters")
        }
        | each["parameters"]
        for each in study["inputs"]
    }
    methods = {
        label: method | {"method": reference(method["method"])}
        for label, method in study["methods"].items()
    }
    document = {
        **{key: study[key] for key in ("name", "seed", "trials")},
        "timeout": study.get("timeout"),
        "record": [reference(code) or name for name, code in study["record"].items()],
        "problem": problem,
        "sweep": study["sweep"]
        | {k: v for k, v in fixed.items() if k == "method" or v != DEFAULTS[k]},
        "methods": {label: each for label, each in methods.items() if each != {"method": label}},
        "precision": {k: v for k, v in (study["precision"] or {}).items() if v is not None},
    }
    return tomli_w.dumps(
        {key: value for key, value in document.items() if value not in (None, [], {})}
    )
