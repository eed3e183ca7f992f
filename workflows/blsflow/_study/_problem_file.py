"""The problem file of `bls design` and `bls fit`: a space, and options for its designs."""

from __future__ import annotations  # evaluating them would import the core

import dataclasses
from pathlib import Path
from typing import NamedTuple

import blscore

from .. import _values
from .._errors import InputError, located
from .._files import name_key, read_toml
from .._problem import SPACE_KEYS, Spaces, parse_spaces
from .._trial import DESIGN_KEYS, Settings, checked_setting
from ._sweep import parse_sweep


class Problem(NamedTuple):
    space: blscore.Space
    seed: int
    settings: Settings
    spaces: Spaces

    @property
    def is_learned(self) -> bool:
        return not self.spaces.has_space(self.settings.degree, self.settings.index_set)


def read_problem(path: Path) -> Problem:
    document = read_toml(path)
    with located(path):
        _values.table(
            "", document, ["name", "description", "seed", "problem", "design"], ["problem"]
        )
        known = [*SPACE_KEYS, "degree", "index_set", "function"]
        problem = _values.table("problem", document["problem"], known, ["inputs"])
        spaces = parse_spaces(problem, path.parent, in_file=True)

        settings = Settings(**parse_sweep({}, problem).fixed)
        with located("problem"):
            space = spaces.build(settings.degree, settings.index_set)
        if len(set(map(name_key, space.input_names))) < space.n_inputs:
            raise InputError("problem.inputs has names that differ only in case or spaces")
        design = _values.table("design", document.get("design", {}), ["method", *DESIGN_KEYS])
        options = {
            key: checked_setting(f"design.{key}", key, value) for key, value in design.items()
        }
        seed = _values.seed("seed", document.get("seed", 0))
        made = Problem(space, seed, dataclasses.replace(settings, **options), spaces)
        for_a_space = sorted((options.keys() - {"budget"}) | (problem.keys() & {"index_set"}))
        if made.is_learned and for_a_space:
            raise InputError(f"problem.degree is missing, which {for_a_space[0]} needs")
        return made
