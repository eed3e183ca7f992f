"""The public face of a study, and the replay of one of its trials for debugging."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from blscore._internal import counted, warn_of

from .. import _values
from .._problem.program import Program
from .checked import CheckedStudy
from .experiment import Experiment, Trial
from .reading import load_study_file, study_from_table
from .recorder import Recorder
from .sweep import MAX_RECORDS


class Study:
    """A sweep of design methods and estimators over problems, repeated for many trials.

    A *cell* is one combination of the swept values. Each *trial* of a cell draws a design,
    evaluates the function there, fits a surrogate, and measures its error.

    The arguments are the keys of a study file, with those of its ``[problem]`` table spread out.
    A plain callable may stand wherever a file has ``"file.py:name"``. For a key of ``[problem]``
    that is not an argument, such as ``failed_values``, use `problems`.

    Parameters
    ----------
    name
        The study's name; ``"study"`` by default.
    inputs, correlation, constraints, index_set, anisotropy
        As for `blscore.PolynomialSpace`, with the same defaults. A built-in function has its
        usual inputs by default. `inputs` may be a `blscore.PointCloud`.
    sweep
        A dict whose keys may be ``degree``, ``method``, ``estimator``, ``noise``,
        ``relative_noise``, ``n_test``, ``index_set``, ``anisotropy``, ``n_inputs``, the options of
        `blscore.build_design`, and your own ``options``. A list becomes a dimension of the
        results, and a single value is fixed. ``n``, ``budget`` and ``n_min`` may be formulas in
        m, the dimension of the space, such as ``"2*m*log(m)"``.
    function
        A callable that maps (n, d) points to n values, or to (n, k) values for k outputs. It may
        also be a `Program`, or the name of a built-in function. By default there is none, and the
        study measures only the designs.
    vectorized
        True by default; False if the function accepts only one point, of shape (d,).
    basis
        A function that gives the (n, m) values of your own basis. By default, polynomials.
    rcond
        For a `basis` with redundant functions, as for `blscore.FunctionSpace`; by default none.
    n_nodes
        The number of nodes on which a `basis`, or polynomials under `constraints`, are
        orthonormalised. By default, the space chooses.
    seed
        The source of all randomness; 0 by default.
    trials
        The number of trials in each cell. With a `precision`, it is the most that a cell may have.
        It has no default.
    methods
        Labels for methods with options of their own, such as ``{"tight": {"method":
        "s-bls", "delta": 0.5}}``; by default none.
    record
        More values to store for each trial; by default none. The list may hold
        ``"relative_error"``, ``"max_error"``, ``"quadrature_error"``, ``"best_error"``,
        ``"lambda_min"``, ``"lambda_max"``, ``"condition"``, ``"instability"``, ``"points"``, and
        functions of a `Trial`.
    precision
        When to stop a cell, such as ``{"of": "z", "within": 0.01, "rule": "calibrated"}``.
        ``of`` may also be an event, such as ``"condition <= 3"``. With ``"relative": True``,
        ``within`` is a share of the estimate. By default, every cell runs all its trials.
    description
        One line of text, for the report; by default none.
    files
        Data files that your code depends on; by default none.
    timeout
        Seconds after which a trial is ended; by default, never.
    n_inputs
        The number of inputs of a built-in function that accepts any number. If `inputs` has only
        one input, the number of independent copies of it. By default, the number of `inputs`.
    problems
        Several problems by name, each a dict with the keys of a ``[problem]`` table, such as
        ``{"peak": {"function": "genz_gaussian", "n_inputs": 4}}``. By default there is one.

    Examples
    --------
    >>> import blsflow
    >>> blsflow.Study(
    ...     "cubic",
    ...     trials=20,
    ...     function=lambda x: x[:, 0] ** 3,
    ...     inputs={"low": 0, "high": 1},
    ...     sweep={"degree": [2, 3], "method": ["owls", "s-bls"]},
    ... )
    <Study 'cubic': 4 cells of 20 trials>
    """

    def __init__(
        self,
        name: str = "study",
        *,
        inputs: Any = None,
        sweep: Mapping[str, Any],
        function: str | Callable[..., Any] | Program | None = None,
        vectorized: bool = True,
        index_set: Any = None,
        anisotropy: Any = None,
        correlation: Any = None,
        constraints: Any = None,
        basis: str | Callable[..., Any] | None = None,
        rcond: float | None = None,
        n_nodes: int | None = None,
        seed: int = 0,
        trials: int | None = None,
        methods: Mapping[str, Mapping[str, Any]] | None = None,
        record: Sequence[str | Callable[[Trial], float | Mapping[str, float]]] = (),
        precision: Mapping[str, Any] | None = None,
        description: str | None = None,
        files: Sequence[str | os.PathLike[str]] | None = None,
        timeout: float | None = None,
        n_inputs: int | None = None,
        problems: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        problem_keys = {
            "function": function,
            "vectorized": None if vectorized is True else vectorized,
            "n_inputs": n_inputs,
            "files": files,
            "inputs": inputs,
            "correlation": correlation,
            "constraints": constraints,
            "basis": basis,
            "rcond": rcond,
            "n_nodes": n_nodes,
            "index_set": index_set,
            "anisotropy": anisotropy,
        }
        problem = _without_none(problem_keys)
        document = {
            "name": name,
            "description": description,
            "seed": seed,
            "trials": trials,
            "timeout": timeout,
            "record": record,
            "problem": problem if problem or problems is None else None,
            "problems": problems,
            "sweep": sweep,
            "methods": methods,
            "precision": precision,
        }
        self._checked, diagnostics = study_from_table(_without_none(document), Path(), source=None)
        warn_of(diagnostics)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Study":
        """Read a study from a TOML file.

        Parameters
        ----------
        path
            The file, or the name of a shipped study, as ``bls list`` shows them.

        Examples
        --------
        >>> import blsflow
        >>> blsflow.Study.from_file("quickstart")
        <Study 'quickstart': 12 cells of 100 trials>
        """
        study = cls.__new__(cls)
        study._checked, diagnostics = load_study_file(path)  # noqa: SLF001
        warn_of(diagnostics)
        return study

    def __repr__(self) -> str:
        cells = counted(len(self._checked.sweep), "cell")
        limit = "up to " if self._checked.precision else ""
        return f"<Study {self.name!r}: {cells} of {limit}{counted(self.trials, 'trial')}>"

    @property
    def name(self) -> str:
        """The study's name. For a file that states none, it is the file's name without .toml."""
        return self._checked.name

    @property
    def seed(self) -> int:
        """The source of all the study's randomness."""
        return self._checked.spec.seed

    @property
    def trials(self) -> int:
        """The number of trials in each cell; with a precision, the most that a cell may have."""
        return self._checked.trials


def checked_study(study: Any) -> CheckedStudy:
    """Return the `CheckedStudy` inside a `Study`, which is kept off the public surface."""
    if not isinstance(study, Study):
        raise TypeError(f"study must be a Study, such as Study.from_file(...), got {study!r}")
    return study._checked  # noqa: SLF001


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value is not None}


def replay(study: Study, trial: int, **cell: Any) -> Trial:
    """Run one trial in this process, as a worker would. If the trial fails, raise its exception.

    Parameters
    ----------
    study
        A `Study`.
    trial
        The trial's number, from 0.
    **cell
        The value of each swept key.

    Examples
    --------
    >>> import blsflow
    >>> study = blsflow.Study.from_file("quickstart")
    >>> len(blsflow.replay(study, 3, degree=5, method="c-bls").design.points)
    48
    """
    checked = checked_study(study)
    experiment = Experiment(checked.spec, checked.sweep.find(cell))
    return replay_with_record(experiment, trial)[0]


def replay_with_record(experiment: Experiment, number: int) -> tuple[Trial, dict[str, Any]]:
    """Run one trial, and return it with the values that a store would keep."""
    experiment.load()
    with threadpool_limits(1):  # as on a worker: more threads would round differently
        number = _values.integer("trial", number, 0, MAX_RECORDS)
        trial = experiment.run(number, experiment.sample(number))
        return trial, Recorder(experiment).record(trial)
