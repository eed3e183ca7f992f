from pathlib import Path

import numpy as np
import pytest
from harness import write_model, write_study
from scipy import stats

import blsflow
from blscore import BlsWarning
from blsflow import Study
from blsflow._files.shipped import shipped_studies
from blsflow._study.problem_file import load_problem_file
from blsflow._study.reading import load_study_file


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"top": "sed = 1"}, "unknown key 'sed'; did you mean 'seed'"),
        ({"top": "delta = 0.5"}, r"belongs under \[sweep\]"),
        ({"rest": "trials = 5"}, "above the first"),
        ({"rest": "n_resample = 5"}, "'sweep.n_resample'; did you mean 'n_resamples'"),
        ({"rest": "delta = [0.5, 2]"}, "sweep.delta must lie strictly between 0 and 1, got 2"),
        ({"rest": "noise = -1"}, "sweep.noise is a standard deviation"),
        ({"rest": "noise = nan"}, "sweep.noise must be a finite number"),
        ({"rest": "budget = 'm'\nn_min = 4"}, "sweep.budget must be at .*degree=2 method=owls"),
        ({"rest": "budget = 'all'"}, "sweep.budget = 'all' has the unknown name"),
        (
            {"rest": "[methods.a]\nmethod = 'bls'\ndelt = 1"},
            "'methods.a.delt'; did you mean 'delta'",
        ),
        ({"rest": "[methods.a]\ndelta = 0.5"}, "methods.a.method is missing"),
        ({"rest": "eta = [0.1]\n[methods.a]\nmethod = 'bls'\neta = 0.2"}, "also swept"),
        ({"method": ["a"], "rest": "[methods.a]\nmethod = 'bsl'"}, "methods.a.method must be one"),
        ({"method": ["tigt"], "rest": "[methods.tight]\nmethod = 'bls'"}, "did you mean 'tight'"),
        ({"method": ["cbls"]}, "sweep.method .* did you mean 'c-bls'"),
        ({"degree": [2, 2]}, "sweep.degree lists 2 twice"),
        ({"degree": []}, "sweep.degree must list 1 to"),
        ({"degree": [2.5]}, "sweep.degree must be an integer"),
        ({"degree": 10**6}, "sweep.degree must be at most"),
        ({"trials": 0}, "trials must be between 1 and"),
        ({"trials": 10**8}, "above the limit"),
        ({"seed": "true"}, "seed must be an integer"),
        ({"function": "rung"}, "problem.function .* did you mean 'runge'"),
        ({"function": "absent.py:f"}, "problem.function: there is no file"),
        ({"function": "absent.module:f"}, "No module named"),
        ({"function": "numpy:sinn"}, "did you mean 'sin"),
        ({"problem": "index_set = 'tensr'"}, "problem.index_set .* did you mean 'tensor'"),
        ({"problem": "degree = 3"}, "also set as problem.degree"),
        ({"inputs": "x = { distribution = 'unifrm' }"}, "x.distribution .* did you mean 'uniform'"),
        ({"inputs": "x = { distribution = 'norm', men = 1 }"}, "x.men'; did you mean 'mean'"),
        ({"inputs": "x = { distribution = 'uniform', low = 1, high = 0 }"}, "x.high must be above"),
        ({"inputs": "x = { distribution = 'uniform', low = 1 }"}, "takes low and high"),
        ({"inputs": "x = { distribution = 'norm', low = 0, high = 1 }"}, "unbounded"),
        ({"inputs": "x = 'uniform'"}, "problem.inputs.x must be a distribution"),
        ({"inputs": ""}, "problem.inputs has 0 inputs"),
        ({"rest": "[precision]\nwithin = 0"}, "precision.within must be positive"),
        ({"function": None, "rest": "[precision]\nwithin = 1\nof = 'error'"}, "needs problem.func"),
        ({"rest": "noise = 0,5"}, "not valid TOML(.|\n)*decimal point"),
        ({"top": "description = “x”"}, "\n.*\n.*straight quotes"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(changes, words):
    with pytest.raises(ValueError, match=f"^study.toml: .*{words}"):
        Study.from_file(write_study(**changes))


@pytest.mark.parametrize("changes", [{"top": "timeout = -1"}, {"rest": "budget = 0"}])
def test_a_warning_about_the_inputs_comes_once_before_a_later_mistake(changes):
    with pytest.warns(BlsWarning) as caught, pytest.raises(ValueError, match=r"timeout|budget"):
        Study.from_file(write_study(inputs="x = [0, 1]", **changes))
    assert ["two data values" in str(warning.message) for warning in caught] == [True]


def test_a_problem_file_also_warns_before_a_later_mistake():
    path = Path("problem.toml")
    path.write_text("[problem]\ninputs.x = [0, 1]\ndegree = 1\n[design]\nbudget = 'all'\n")
    with pytest.warns(BlsWarning) as caught, pytest.raises(ValueError, match=r"design\.budget"):
        load_problem_file(path)
    assert ["two data values" in str(warning.message) for warning in caught] == [True]


def test_a_huge_sweep_is_refused_before_it_is_listed():
    sweep = {key: range(10, 1010) for key in ("n", "n_min", "n_resamples")} | {"degree": 1}
    with pytest.raises(ValueError, match="1,000,000,000 cells, above the limit"):
        Study(inputs=stats.norm(), sweep=sweep, trials=1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_file_saved_on_windows_is_the_same_study(encoding):
    path = Path(write_study(top='description = "déjà vu"'))
    clean = load_study_file(path)[0].describe()
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert load_study_file(path)[0].describe() == clean


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ("distribution = 'uniform', low = 2, high = 5", stats.uniform(2, 3)),
        ("distribution = 'uniform', loc = 2, scale = 3", stats.uniform(2, 3)),
        ("distribution = 'uniform', mean = 0, std = 1", stats.uniform(-(3**0.5), 12**0.5)),
        ("distribution = 'normal', mean = 10, std = 0.1", stats.norm(10, 0.1)),
    ],
)
def test_each_spelling_of_an_input_is_the_scipy_distribution(table, law):
    from_file = Study.from_file(write_study(inputs=f"x = {{ {table} }}", degree=2, method="'owls'"))
    in_python = Study(inputs=law, sweep={"degree": 2, "method": "owls"}, seed=1, trials=1)
    points = [blsflow.replay(study, 0).design.points for study in (from_file, in_python)]
    np.testing.assert_allclose(*points, atol=1e-12)


def test_a_model_is_found_beside_its_study_file():
    Path("project").mkdir()
    write_model("return 3 * x[:, 0]", "project/model.py")
    study = Study.from_file(write_study("project/study.toml", "model.py:f"))
    trial = blsflow.replay(study, 0, degree=2, method="owls")
    np.testing.assert_allclose(trial.surrogate([0.5]), 1.5)


@pytest.mark.parametrize("source", ["1 +", "raise SystemExit(3)", "import absent_package"])
def test_a_model_that_cannot_be_imported_is_bad_input(source):
    Path("model.py").write_text(source)
    with pytest.raises(ValueError, match=r"problem\.function: importing model\.py raised"):
        Study.from_file(write_study(function="model.py:f"))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name == "domains" else name
        for name in shipped_studies()
    ],
)
def test_shipped_studies_are_valid(name):
    assert Study.from_file(name).name == name.rpartition("/")[2]
