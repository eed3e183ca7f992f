"""Studies of functions with several outputs."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.svm import SVR
from test_records import LINE, recorded, study

import blsflow
from blsflow import Program, Study
from blsflow._problem.program_process import ProgramError

ERRORS = ["relative_error", "max_error", "quadrature_error", "best_error"]


def field(x):
    """Interpolation at two Gauss points leaves (3, 0, 4) times x² - 1/3, of RMS √(4/45)."""
    t = x[:, 0]
    return np.column_stack([3 * t**2, 1 + 2 * t, -4 * t**2])


def test_the_errors_are_of_the_euclidean_norm():
    trial, record = recorded(study(ERRORS, field, degree=1, method="gauss"))
    sizes = 5 * np.abs(trial.test_points[:, 0] ** 2 - 1 / 3)
    assert record["error"] == pytest.approx(np.sqrt(np.mean(sizes**2)))
    assert record["max_error"] == pytest.approx(sizes.max())
    assert record["quadrature_error"] == pytest.approx(5 * np.sqrt(4 / 45))
    assert record["best_error"] == pytest.approx(5 * np.sqrt(4 / 45))
    spread = np.sqrt(np.trace(np.cov(field(trial.test_points).T, ddof=0)))
    assert record["relative_error"] == pytest.approx(record["error"] / spread)


def test_a_field_is_evaluated_once_at_the_design_and_once_at_the_test_points(capsys):
    def printing(x):
        print(len(x))
        return field(x)

    recorded(study(["relative_error", "max_error"], printing, degree=1, method="gauss"))
    assert capsys.readouterr().out.split() == ["2", "1000"]


def test_the_squared_errors_of_the_outputs_add_up_in_cohorts(run):
    problems = {"field": {"function": lambda x: np.hstack([np.exp(x), np.abs(x)]), "inputs": LINE}}
    problems["exp"] = {"function": np.exp, "inputs": LINE}
    problems["abs"] = {"function": lambda x: np.abs(x), "inputs": LINE}
    results = run(Study(problems=problems, sweep={"degree": 3, "method": "owls"}, trials=6))
    whole, *parts = results.error.values
    np.testing.assert_allclose(whole, np.hypot(*parts))


def test_each_output_gets_noise_of_its_own():
    def scaled(x):
        return x * [0, 1, 30]

    sweep = {"degree": 1, "method": "owls", "n": 4000, "noise": 0.1, "relative_noise": 0.5}
    trial = blsflow.replay(study([], scaled, **sweep), 0)
    noise = trial.values - scaled(trial.design.points)
    expected = np.hypot(0.1, 0.5 * np.array([0, 1, 30]) / np.sqrt(3))
    np.testing.assert_allclose(noise.std(axis=0), expected, rtol=0.08)
    np.testing.assert_allclose(np.corrcoef(noise.T), np.eye(3), atol=0.07)


def first_output(space, points, values, *, weights, rng):
    return lambda x: np.full(len(x), values[0, 0])


def test_an_estimator_fits_all_outputs_or_is_refused():
    def fitted(estimator):
        return recorded(study(ERRORS, field, degree=1, method="gauss", estimator=estimator))[1]

    line = fitted(LinearRegression())
    assert [line[name] for name in ERRORS] == pytest.approx(
        [fitted("least_squares")[name] for name in ERRORS]
    )
    with pytest.raises(ValueError, match=r"SVR could not fit 3 outputs.*MultiOutputRegressor"):
        fitted(SVR())
    with pytest.raises(ValueError, match=r"must return real values of shape \(1000, 3\)"):
        fitted(first_output)


@pytest.mark.parametrize(
    "how",
    [
        {"method": "learn"},
        pytest.param({"method": "approximate"}, marks=pytest.mark.slow),
        pytest.param({"method": "lhs", "estimator": "learn"}, marks=pytest.mark.slow),
    ],
)
def test_the_learners_take_a_field(how):
    trial, record = recorded(study(["max_error"], field, budget=14, n_test=50, **how))
    assert trial.values.shape[1] == 3
    assert record["error"] <= record["max_error"] < 1e-3


@pytest.mark.parametrize(
    ("function", "sweep", "message"),
    [
        (lambda x: field(x).T, {}, r"got shape \(3, 9\).*transpose it"),
        (lambda x: field(x).T, {"n": 3, "n_test": 3}, "transpose it"),
        (lambda x: x + x[:, 0], {}, "9 outputs at some points and 1,000 at others"),
        (lambda x: x * np.ones(1 + (len(x) > 9)), {"relative_noise": 1}, "2 outputs at some"),
        (lambda x: [[0] * (2 + (t > 0)) for t in x[:, 0]], {}, "2 outputs at some points and 3"),
        (lambda x: np.ones((len(x), 2, 2)), {}, "flatten each point's field"),
        (lambda x: x * [1, np.nan], {}, "returned nan in column 1, at x = "),
    ],
)
def test_a_result_of_the_wrong_form_is_named(function, sweep, message):
    with pytest.raises(ValueError, match=message):
        blsflow.replay(study([], function, degree=1, method="lhs", **{"n": 9} | sweep), 0)


def replay_problem(**problem):
    sweep = {"degree": 1, "method": "gauss", "n_test": 3}
    return blsflow.replay(
        Study(problems={"p": {"inputs": LINE} | problem}, sweep=sweep, trials=1), 0
    )


def test_a_function_of_one_point_may_return_a_row_and_mark_one_output_as_failed():
    assert replay_problem(function=lambda x: [x[0], 2 * x[0]], vectorized=False).error < 1e-12
    with pytest.raises(ValueError, match=r"-9\.0, one of failed_values, in column 1"):
        replay_problem(function=lambda x: 0 * x + [1, -9], failed_values=[-9])


def test_a_program_has_the_outputs_that_results_reads():
    def awk(body, **options):
        return Program(["awk", f"BEGIN {{ x = {{{{ x }}}}; {body} }}"], **options)

    both = awk('print "a =", x > "out"; print "b =", -9 > "out"', results="out")
    trial = replay_problem(function=both)
    np.testing.assert_allclose(trial.values, trial.design.points * [1, 0] - [0, 9], rtol=1e-5)
    with pytest.raises(ProgramError, match=r"the result b is -9\.0, one of failed_values"):
        replay_problem(function=both, failed_values=[-9])
    renamed = awk('print "a = 1" > "out"; print (x < 0 ? "b" : "c"), "= 2" > "out"', results="out")
    with pytest.raises(ProgramError, match="the same results, in the same order, from every run"):
        replay_problem(function=renamed)
    with pytest.raises(ProgramError, match=r"one result on the last line.*Set results to say"):
        replay_problem(function=awk("print 12, 3 * x"))
