"""A study's `best_error` and `quadrature_error`."""

import math
from pathlib import Path

import numpy as np
import pytest

import blscore
import blsflow
from blsflow._study.experiment import Experiment
from blsflow._study.recorder import Recorder
from blsflow._study.study import checked_study

LINE = {"x": {"low": -1, "high": 1}}
RECORD = ["quadrature_error", "best_error"]
GRID = (np.arange(40_000) + 0.5) / 20_000 - 1


def kink(x):
    return np.abs(x[:, 0] - 0.2)


def jump(x):
    return np.sign(x[:, 0] - 0.2)


def through_the_gauss_nodes(space, points, values, *, weights, rng):
    """Its residual vanishes on the default rule of its space."""
    nodes, _ = space.quadrature()
    return lambda x: kink(nodes)[np.abs(x - nodes.T).argmin(axis=1)]


def the_best(space, points, values, *, weights, rng):
    """A function in the space, which does not say so. Another rule may measure its error."""
    best = blscore.best_approximation(space, jump).surrogate
    return lambda x: space(x) @ best.coefficients


def spike(space, points, values, *, weights, rng):
    """The narrower it happens to be, the finer a rule it needs."""
    width = rng.choice([1e-3, 5e-5])
    return lambda x: kink(x) + np.exp(-(((x[:, 0] - 0.3) / width) ** 2)) + 1e-3


def recorded(study, numbers):
    """Run trials as one batch of a runner does, and return each with its record."""
    checked = checked_study(study)
    experiment = Experiment(checked.spec, next(iter(checked.sweep)))
    experiment.load()
    recorder = Recorder(experiment)
    trials = [experiment.run(number, experiment.sample(number)) for number in numbers]
    return [(trial, recorder.record(trial)) for trial in trials]


def study_of(function=kink, **sweep):
    sweep = {"degree": 4, "method": "owls", "budget": 30} | sweep
    return blsflow.Study(function=function, inputs=LINE, sweep=sweep, trials=9, record=RECORD)


@pytest.mark.parametrize(
    "sweep",
    [{}, {"estimator": through_the_gauss_nodes}],
    ids=["least squares", "zero on the nodes"],
)
def test_the_error_of_any_fit_is_the_one_on_a_fine_grid(sweep):
    ((trial, record),) = recorded(study_of(**sweep), [0])
    residuals = trial.surrogate(GRID[:, None]) - kink(GRID[:, None])
    assert record["quadrature_error"] == pytest.approx(math.sqrt(np.mean(residuals**2)), rel=0.01)


@pytest.mark.filterwarnings("ignore:(?!.*quadrature):blscore.BlsWarning")
@pytest.mark.slow
def test_what_learn_has_fitted_is_judged_by_its_predictions_and_not_its_expansion():
    """The learner fits this function's logarithm exactly, which no polynomial of its can match."""
    study = study_of(lambda x: np.exp(-200 * x[:, 0] ** 2), method="learn", budget=16)
    ((trial, record),) = recorded(study, [0])
    assert trial.error < 1e-8 < record["best_error"]
    assert record["quadrature_error"] < 1e-8


@pytest.mark.parametrize("degree", range(1, 4))
def test_no_fit_in_the_space_beats_the_best(degree):
    ((_, record),) = recorded(study_of(jump, degree=degree, estimator=the_best), [0])
    assert 1 <= record["quadrature_error"] / record["best_error"] < 1.01


def test_a_trial_does_not_depend_on_those_before_it():
    together = recorded(study_of(estimator=spike), range(4))
    for trial, record in together[1:]:
        assert recorded(study_of(estimator=spike), [trial.number])[0][1] == record


def test_later_batches_evaluate_the_function_only_for_their_designs():
    Path("model.py").write_text(
        "def f(x):\n    print(len(x), file=open('calls.txt', 'a'), flush=True)\n    return x ** 7\n"
    )
    study = study_of("model.py:f", n_test=0)
    recorded(study, [0])
    Path("calls.txt").unlink()
    recorded(study, [1, 2])
    assert Path("calls.txt").read_text().split() == ["30", "30"]


def test_cells_with_other_options_do_not_share_values(run):
    Path("model.py").write_text("def f(x, scale):\n    return scale * x[:, 0] ** 2\n")
    results = run(study_of("model.py:f", degree=1, options={"scale": [1, 2, 3, 4, 5]}))
    np.testing.assert_allclose(results.best_error / results.scale, math.sqrt(4 / 45))


def test_a_doubt_stays_in_the_store_and_the_report(run, bls):
    Path("model.py").write_text("def f(x):\n    return abs(x[:, 0] - 0.3) ** -0.7\n")
    with pytest.warns(blscore.BlsWarning, match="by quadrature is uncertain"):
        run(study_of("model.py:f", degree=0))
    words = "BlsWarning: the best error by quadrature is uncertain: it is given as"
    assert f"9 x {words}" in bls("status", "out.zarr")[1]
    assert bls("report", "out.zarr")[0] == 0
    assert words in Path("report.html").read_text("utf-8")
