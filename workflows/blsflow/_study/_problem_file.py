"""The problem file of `bls design` and `bls fit`: a space, and options for its designs."""

from pathlib import Path
from typing import Any, NamedTuple

import blscore

from . import _options, _values
from ._csv import name_key
from ._errors import InputError, located
from ._spaces import SPACE_KEYS, parse_spaces
from ._sweep import parse_sweep
from ._text import read_toml


class Problem(NamedTuple):
    space: blscore.Space
    seed: int
    options: dict[str, Any]


def read_problem(path: Path) -> Problem:
    document = read_toml(path)
    with located(path):
        _values.table(
            "", document, ["name", "description", "seed", "problem", "design"], ["problem"]
        )
        known = [*SPACE_KEYS, "degree", "index_set", "function"]
        problem = _values.table("problem", document["problem"], known, ["inputs"])
        spaces = parse_spaces(problem, path.parent)
        if "degree" not in problem and not (
            spaces.basis or isinstance(problem.get("index_set"), list)
        ):
            raise InputError("problem.degree is missing")
        settings = _options.DEFAULTS | parse_sweep({}, problem).fixed
        with located("problem"):
            space = spaces.build(settings)
        if len(set(map(name_key, space.input_names))) < space.n_inputs:
            raise InputError("problem.inputs has names that differ only in case or spaces")
        design = _values.table(
            "design", document.get("design", {}), ["method", *_options.DESIGN_DEFAULTS]
        )
        options = {
            key: _options.checked(f"design.{key}", key, value) for key, value in design.items()
        }
        seed = _values.seed("seed", document.get("seed", 0))
        return Problem(space, seed, options)
