"""A run checks edited code against the stored trials, before it writes anything."""

from pathlib import Path

import pytest

import blscore
import blsflow
from blsflow._store.check_sample import CheckSampler
from blsflow._store.comparison import CodeCheck
from blsflow._store.layout import read_root
from blsflow._store.location import Location
from blsflow._study.study import checked_study

MODEL = """\
import numpy as np

rng = np.random.default_rng(0)
C = rng.uniform(size=2)

def f(x, k=1):
    return 1e-15 * np.exp(C[0] * k * x[:, 0])

def g(x):
    return np.sin(3 * x[:, 0])

def method(space, *, rng):
    return rng.uniform(-1, 1, (40, 1))

def estimator(space, points, values, *, weights, rng):
    return lambda x: np.full(len(x), np.mean(values))

def statistic(trial):
    return trial.design.points.max()
"""
INPUTS = {"low": -1, "high": 1}


def files(store="out.zarr"):
    return {path: path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}


def study_of(text, degree=(2, 3), method=("owls", "model.py:method"), **parts):
    Path("model.py").write_text(text)
    sweep = {"degree": list(degree), "method": list(method), "n_test": 20}
    sweep["estimator"] = ["least_squares", "model.py:estimator"]
    if "problems" not in parts:
        parts |= {"function": "model.py:f", "inputs": INPUTS}
    return blsflow.Study(sweep=sweep, trials=2, **parts)


@pytest.mark.slow
def test_an_edit_is_refused_only_if_the_stored_trials_change(run, capsys):
    def study(text, **options):
        return study_of(text, record=["model.py:statistic"], **options)

    run(study(MODEL))
    before = files()
    edits = {
        "problem.function": ("C = rng", "OTHER = rng.uniform(size=5)\nC = rng"),
        "problem.function: ": ("return 1e-15 *", "return -1e-15 *"),  # which changes no error
        "methods.model.py:method": ("(40, 1)", "(41, 1)"),
        "estimators.model.py:estimator": ("np.mean", "np.median"),
        "record.statistic": (".max()", ".min()"),
    }
    for key, (old, new) in edits.items():  # in a study that no longer sweeps any stored degree
        with pytest.raises(ValueError, match=rf"{key}.* has changed, and .* when computed again"):
            run(study(MODEL.replace(old, new), degree=[4]), trials=3)
        assert files() == before
    capsys.readouterr()
    harmless = MODEL + "ROOTS = np.sqrt(C)\n"
    assert (run(study(harmless), trials=3).status == 1).all()
    assert "16 stored trials came out the same" in capsys.readouterr().err
    run(study(harmless + "def unused(x):\n    return x\n"), trials=3)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_the_other_problems_go_on(run):
    problems = {name: {"function": f"model.py:{name}", "inputs": INPUTS} for name in "fg"}
    run(study_of(MODEL, problems=problems, method=["owls"]))
    edited = MODEL.replace("sin(3", "sin(4").replace("k=1", "k=2 - 1")
    with pytest.raises(ValueError, match="different problem under g,"):
        run(study_of(edited, problems=problems, method=["owls"]), trials=3)
    last = blsflow.open_results("out.zarr").status.sel(trial=2)
    assert (last.sel(problem="f") == 1).all()
    assert (last.sel(problem="g") == 0).all()


def test_code_with_random_numbers_of_its_own_cannot_be_checked(run):
    noisy = MODEL.replace("1e-15 *", "np.random.default_rng().normal(size=len(x)) +")
    run(study_of(noisy, method=["owls"]))
    with pytest.raises(ValueError, match=r"cannot be checked: .* random numbers of its own"):
        run(study_of(noisy + "ROOTS = np.sqrt(C)\n", method=["owls"]))


def test_a_store_of_z_alone_shows_an_edit_by_its_points(run):
    def study(sign):
        def mirrored(space, *, rng, n):
            return sign * rng.uniform(-1, 1, (n, 1))

        sweep = {"degree": 1, "method": mirrored, "n": 40}
        return blsflow.Study(inputs=INPUTS, sweep=sweep, record=["points"], trials=2)

    run(study(1))
    with pytest.raises(ValueError, match="had other points"):
        run(study(-1))
    assert (run(study(1.0), trials=3).status == 1).all()


def test_a_fix_is_taken_if_it_changes_only_failed_trials(run, capsys):
    def study(highest):
        def function(x, k):
            return x[:, 0] ** 5 if k <= highest else None

        sweep = {"degree": 2, "method": "owls", "options": {"k": [1, 2]}}
        return blsflow.Study(function=function, inputs=INPUTS, sweep=sweep, trials=2)

    with pytest.warns(blscore.BlsWarning, match="2 trials failed"):
        run(study(1))
    assert (run(study(2), retry_failed=True).status == 1).all()
    assert "left out the 2 failed trials" in capsys.readouterr().err


def test_slow_trials_are_sampled_so_as_to_meet_every_swept_value(run, monkeypatch):
    study = study_of(MODEL, degree=[1, 2, 3])
    run(study)
    monkeypatch.setattr("blsflow._store.check_sample._MAX_SECONDS", 0.0)
    sampler = CheckSampler(read_root(Location("out.zarr")), checked_study(study), [])
    trials = sampler.sample([CodeCheck(("function",), {}, {})])
    assert len(trials) <= 5
    for key, values in checked_study(study).sweep.swept.items():
        assert {trial.cell[key] for trial in trials} == set(values)


def test_an_edited_basis_is_checked(run):
    def study(power):
        def basis(x):
            return x ** [0, power]

        return blsflow.Study(inputs=INPUTS, basis=basis, sweep={"method": "owls"}, trials=2)

    run(study(1))
    with pytest.raises(ValueError, match=r"problem\.basis: .* had z ="):
        run(study(2))
