"""Studies of several problems, and the built-in ones."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from harness import assert_same_values, write_model
from scipy import integrate

import blsflow
from blsflow import Study
from blsflow._problem.built_in_functions import FUNCTIONS
from blsflow._report.sweep_section import study_file
from blsflow._store.layout import stored_study

LINE = {"x": {"low": -1, "high": 1}}
SWEEP = {"degree": [1, 2], "method": ["sobol", "owls"], "budget": "2m"}
PEAK, WAVE = {"function": "genz_gaussian", "n_inputs": 2}, {"function": "ishigami"}


def study(problems, sweep=SWEEP, trials=3, **more):
    return Study(problems=problems, sweep=sweep, trials=trials, **more)


def own(body="return x[:, 0] ** 3"):
    return {"function": write_model(body), "inputs": LINE}


@pytest.mark.slow
def test_each_problem_gives_what_it_does_in_a_study_of_its_own(run):
    problems = {"peak": PEAK, "wave": WAVE, "cubic": own(), "bare": {"inputs": LINE}}
    results = run(study(problems))
    assert results.m.sel(degree=2).values.tolist() == [6, 10, 3, 3]
    assert xr.open_zarr("out.zarr").problem.values.tolist() == list(problems)
    for name, problem in problems.items():
        alone = run(Study(**problem, sweep=SWEEP, trials=3), f"{name}.zarr")
        assert_same_values(results.sel(problem=name, drop=True), alone)
        assert alone.attrs["format_version"] == 1


def test_adding_a_problem_extends_the_store_and_one_may_be_left_out(run):
    before = run(study({"peak": PEAK}))
    run(study({"wave": WAVE}))
    after = run(study({"peak": PEAK, "wave": WAVE}))
    xr.testing.assert_equal(after.sel(problem=["peak"]), before)
    assert_same_values(after, run(study({"peak": PEAK, "wave": WAVE}), "whole.zarr"))


@pytest.mark.slow
def test_a_changed_problem_is_refused_and_the_others_go_on(run):
    before = run(study({"cubic": own(), "wave": WAVE}))
    changed = {"cubic": own("return x[:, 0] ** 5"), "wave": WAVE}
    with pytest.raises(ValueError, match=r"problems\.cubic\.function: the source") as refusal:
        run(study(changed, trials=5))
    assert "wave" not in str(refusal.value)
    after = blsflow.open_results("out.zarr")
    assert after.status.sum(["degree", "method", "trial"]).values.tolist() == [12, 20]
    xr.testing.assert_equal(after.isel(trial=slice(3)), before)


@pytest.mark.slow
def test_a_problem_that_never_worked_may_be_mended(run):
    with pytest.warns(UserWarning, match="12 trials failed"):
        run(study({"wave": WAVE, "mine": own("return x[:, 1]")}))
    mended = {"wave": WAVE, "mine": own("return x[:, 1]") | {"inputs": [LINE["x"]] * 2}}
    assert_same_values(run(study(mended)), run(study(mended), "fresh.zarr"))


def test_a_problem_may_have_its_own_degree_and_no_test_points(run):
    problems = {"peak": PEAK | {"degree": 3}, "wave": WAVE | {"n_test": 0}}
    results = run(study(problems, {"degree": 1, "method": "owls", "n": 12}, record=["points"]))
    assert results.m.values.tolist() == [10, 4]
    assert results.error.notnull().all("trial").values.tolist() == [True, False]
    assert results.points.notnull().sum(["trial", "point", "input"]).values.tolist() == [72, 108]


@pytest.mark.slow
def test_the_study_file_in_a_report_gives_the_same_store(run):
    Path("mine.py").write_text("def f(x, power, shift):\n    return x[:, 0] ** power + shift\n")
    problems = {"a b": {"function": "mine.py:f", "inputs": LINE, "noise": 0.1}, "wave": WAVE}
    sweep = {"method": "lhs", "budget": 9, "degree": 1, "options": {"power": [2, 3], "shift": 1}}
    results = run(study(problems, sweep, record=["relative_error"]))
    text = study_file(stored_study(results.attrs))
    assert tomllib.loads(text)["sweep"]["options"] == sweep["options"]
    Path("again.toml").write_text(text)
    assert_same_values(run("again.toml", "again.zarr"), results)


@pytest.mark.slow
def test_a_large_study_ends_on_one_screen(bls):
    Path("s.toml").write_text(
        "trials = 1\n[problems.a]\nfunction = 'runge'\n[problems.b]\nfunction = 'franke'\n"
        f"[sweep]\ndegree = 1\nbudget = {list(range(5, 60))}\nmethod = 'sls'\n"
    )
    for methods in "'sls'", "['sls', 'lhs']":
        Path("s.toml").write_text(Path("s.toml").read_text().replace("'sls'", methods))
        status, out, _ = bls("run", "s.toml", "--overwrite")
        assert (status, "bls summary s.zarr" in out) == (0, True)
        assert len(out.splitlines()) <= 45
    assert "ranking by error over 110 cells" in out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"problems": {"a": PEAK}, "function": "runge"}, "not both"),
        ({"problems": {}}, "1 to 1,000"),
        ({"problems": {"function": "runge"}}, r"put it under \[problems.NAME\]"),
        ({"problems": {"a": {"function": "genz_gaussian"}}}, "problems.a.n_inputs is missing"),
        ({"problems": {"a": {"function": "pistn"}}}, "problems.a.function.*'piston'"),
        ({"problems": {"a": WAVE | {"n_inputs": 4}}}, "n_inputs is 4, but the problem has 3"),
        ({"problems": {"a": WAVE | {"degree": 2}}}, "also set as problems.a.degree"),
        ({"problems": {"a": {"inputs": {"x": {"low": 1}}}}}, "problems.a.inputs.x"),
        ({"problems": {"a": WAVE | {"trials": 2}}}, "above the first"),
        ({"function": np.sin}, "problem.inputs is missing"),
    ],
)
def test_a_fault_names_its_problem(arguments, words):
    with pytest.raises(ValueError, match=words):
        Study(sweep=SWEEP, trials=1, **arguments)


# The values are those of UQTestFuns (Wicaksono and Hecht 2023).
@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [
        ("piston", [30, 0.0075, 0.0066, 1200, 97000, 290, 350], 0.64349749),
        ("otl_circuit", [82, 43, 1.9, 1.7, 0.84, 270], 5.6991),
        ("robot_arm", [0.78, 0.99, 0.85, 0.94, 0.012, 5.9, 6.2, 0.56], 3.4577542),
        ("friedman", [0.87, 0.7, 0.28, 0.32, 0.69, 0.65], 17.037403),
        ("undamped_oscillator", [0.98, 1, 0.1, 0.44, 1.3, 0.86], 0.28006834),
        ("damped_oscillator", [1.2, 0.0088, 0.79, 0.01, 0.032, 0.029, 98], 105.04919),
        ("franke_squared", [0.79, 0.12], 0.32634916),
        ("welch", np.linspace(-0.4, 0.5, 20), 5.0707865),
    ],
)
def test_an_engineering_function_agrees_with_another_library(name, point, expected):
    assert FUNCTIONS[name].function(np.array([point], float)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_built_in_function_needs_no_inputs(name):
    count = {} if FUNCTIONS[name].n_inputs else {"n_inputs": 40}
    sweep = {"degree": 1, "method": "lhs", "budget": 900}
    trial = blsflow.replay(Study(function=name, sweep=sweep, trials=1, **count), 0)
    assert 0 < trial.error < 2 * trial.test_values.std()


def closed_integral(name, a, u):
    """Over the unit square, from Genz (1984)."""
    if name == "oscillatory":
        return math.cos(2 * math.pi * u[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a)
    if name == "corner_peak":
        return (1 - 1 / (1 + a[0]) - 1 / (1 + a[1]) + 1 / (1 + a.sum())) / (2 * a.prod())
    erf = np.vectorize(math.erf)
    sides = {
        "product_peak": np.arctan(a * (1 - u)) + np.arctan(a * u),
        "gaussian": math.sqrt(math.pi) / 2 * (erf(a * (1 - u)) + erf(a * u)),
        "continuous": 2 - np.exp(-a * u) - np.exp(-a * (1 - u)),
        "discontinuous": np.exp(a * u) - 1,
    }
    return np.prod(sides[name] / a)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name.startswith("genz_")])
def test_a_family_of_genz_has_its_closed_integral(name):
    function = FUNCTIONS[name].function(2, np.random.default_rng(0))
    a, u = function.args
    found = integrate.nquad(
        lambda *x: function(np.array([x]))[0], [(0, 1)] * 2, opts=[{"points": [k]} for k in u]
    )[0]
    assert found == pytest.approx(closed_integral(name.removeprefix("genz_"), a, u), rel=1e-6)


@pytest.mark.filterwarnings("ignore:the fit may be unstable")
def test_a_drawn_function_is_new_in_each_trial_and_shared_by_its_cells(run):
    drawn = Study(**PEAK, sweep=SWEEP, trials=3, record=["best_error"])
    x = np.array([[0.3, 0.6]])
    first, other_cell, second = (
        blsflow.replay(drawn, trial, degree=degree, method=method).function(x)
        for trial, degree, method in [(0, 1, "owls"), (0, 2, "sobol"), (1, 1, "owls")]
    )
    assert first == other_cell != second
    assert len(np.unique(run(drawn).best_error.sel(degree=2))) == 3
