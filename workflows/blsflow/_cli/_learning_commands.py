"""`bls design` and `bls fit` for a problem without a degree. Only the tables carry state."""

import dataclasses
import warnings

import numpy as np

import blscore
from blscore._arguments import Floats

from .._errors import InputError, located
from .._progress import say
from .._study import Problem
from ._runs import RunTable


def next_batch(problem: Problem, runs: RunTable | None) -> Floats:
    have = 0 if runs is None else int(np.count_nonzero(~np.isnan(runs.values).any(axis=1)))
    budget, d = problem.settings.budget, problem.space.n_inputs
    if problem.settings.n_min is not None or isinstance(budget, str):
        raise InputError("without problem.degree there is no m; give --budget as a number of runs")
    if budget is None:
        budget = have + max(have // 2, 4) if have else max(2 * d + 2, 10)
    if budget <= have:
        raise InputError(
            f"--budget counts the {have} runs that you have; for {budget} more, give "
            f"{have + budget}"
        )
    with located("--budget"):
        return _learner(problem, runs).ask(budget - have)


def learned_fit(problem: Problem, runs: RunTable) -> tuple[blscore.Surrogate, float]:
    learner = _learner(problem, runs)
    failed = int(np.isnan(runs.values).any(axis=1).sum())
    if failed:
        say(
            f"{failed} of {len(runs.points)} rows lack a result. The error is unknown where runs "
            "fail."
        )
    return dataclasses.replace(learner.surrogate, output_names=tuple(runs.names)), learner.error


def _learner(problem: Problem, runs: RunTable | None) -> blscore.Learner:
    laws, correlation = problem.spaces.laws()
    with warnings.catch_warnings():  # reading the problem has said them
        warnings.simplefilter("ignore", blscore.BlsWarning)
        rng = np.random.default_rng([problem.seed, 0 if runs is None else len(runs.points)])
        learner = blscore.Learner(laws, correlation=correlation, rng=rng)
    if runs is not None:
        order = np.lexsort([*runs.values.T, *runs.points.T])  # so the rows' order changes nothing
        with located("the table"):
            learner.tell(runs.points[order], runs.values[order])
    return learner
