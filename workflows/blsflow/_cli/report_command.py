"""`bls report`, and its flag --inputs, which gives a surrogate a problem file's inputs."""

import tempfile
from argparse import Namespace
from pathlib import Path

import blscore
from blscore._internal import (
    JointDistribution,
    aligned_distribution,
    basis_of,
    differences,
    model_of,
    surrogate_of,
    under_inputs,
    warn_of,
    with_caveat,
)

from .._analysis.models import is_model_file, read_model_file
from .._errors import InputError, located
from .._problem.problem import describe_distribution
from .model_commands import read_and_show_problem, write_report

_MAX_CHANGES = 12  # that are spelled out


def report(arguments: Namespace) -> int:
    """Write a report. With --inputs, use those inputs, but leave the surrogate's file unchanged."""
    if arguments.inputs is None:
        return write_report(arguments)
    if len(arguments.stores) != 1 or not is_model_file(arguments.stores[0]):
        raise InputError("--inputs needs exactly one surrogate, as in: bls report model.npz")
    (file,) = arguments.stores
    changed = _under_problem(file, arguments.inputs)
    with tempfile.TemporaryDirectory() as folder:  # the report takes its title from a file's name
        copy = Path(folder, Path(file).name)
        with located(arguments.inputs):
            changed.save(copy)
        return write_report(Namespace(**vars(arguments) | {"stores": [str(copy)]}))


def _under_problem(model_file: str, problem_file: str) -> blscore.Surrogate:
    """Read a surrogate, and give it a problem's inputs, with a caveat that lists the changes."""
    surrogate, _ = read_model_file(model_file)  # the report gives its warnings
    model = model_of(surrogate)
    declared = basis_of(read_and_show_problem(problem_file).space).inputs
    with located(problem_file):
        inputs = aligned_distribution(model.inputs, declared)
        changes = _describe_changes(model.inputs, inputs)
        name = Path(problem_file).name
        if not changes:
            return with_caveat(surrogate, f"the inputs of {name} are the surrogate's own")
        changed, diagnostics = under_inputs(model, inputs)
    warn_of(diagnostics)
    caveat = f"this report uses the inputs of {name}, and not the surrogate's own: {changes}"
    return with_caveat(surrogate_of(changed), caveat)


def _describe_changes(before: JointDistribution, after: JointDistribution) -> str:
    names = differences(before, after)
    parts = []
    for name in names[:_MAX_CHANGES]:
        if name not in before.names:
            parts.append(f"{name} changed")
            continue
        k = before.names.index(name)
        old, new = (describe_distribution(each.marginals[k].plain) for each in (before, after))
        parts.append(f"{name} was {old}, and is now {new}")
    if len(names) > _MAX_CHANGES:
        parts.append(f"and {len(names) - _MAX_CHANGES} more")
    return "; ".join(parts)
