"""A precision on derived variables and on paired differences. `summarize` must show it met."""

import numpy as np
import pytest
from harness import assert_same_values

import blsflow
from blsflow._study.precision import CLOSE_LOOKS


def gaps(trial):
    return {"worst": np.abs(trial.surrogate(trial.test_points) - trial.test_values).max()}


def halved(space, points, values, *, weights, rng):
    import blscore

    return blscore.fit(space, points[::2], values[::2], weights=weights[::2])


def study(precision, record=(), **sweep):
    sweep = {"degree": 2, "budget": 16, "n_test": 50, "method": ["owls", "lhs", "sls"]} | sweep
    precision = precision | {"rule": "calibrated"}
    return blsflow.Study(
        function="runge", sweep=sweep, trials=5000, record=record, precision=precision
    )


def widths(results, name):
    summary = blsflow.summarize(results, quantiles=0.5)
    value = summary[name]
    return np.maximum(summary[f"{name}_high"] - value, value - summary[f"{name}_low"])


@pytest.mark.parametrize(
    ("of", "within", "record", "sweep"),
    [
        ("error_ratio_mean", 0.03, ["quadrature_error", "best_error"], {"method": ["owls", "lhs"]}),
        ("log10_relative_error", 0.01, ["relative_error"], {}),
        ("worst_mean", 0.01, [gaps], {"method": ["owls", "lhs"]}),
        ("log10_error_diff", 0.01, [], {}),
        ("log10_error_diff", 0.015, [], {"method": "owls", "estimator": ["least_squares", halved]}),
    ],
)
@pytest.mark.slow
def test_each_cell_stops_at_the_first_look_that_is_precise(run, bls, of, within, record, sweep):
    results = run(study({"of": of, "within": within}, record, **sweep))
    done = (results.status == 1).sum("trial").values
    assert (widths(results, of) <= within).all()
    assert 200 < done.max() < 5000
    earlier = results.isel(trial=slice(CLOSE_LOOKS[CLOSE_LOOKS.index(done.max()) - 1]))
    assert (widths(earlier, of) > within).any()
    assert bls("status", "out.zarr")[0] == 0
    if of.endswith("_diff"):
        assert done[0] == done[1:].max()


@pytest.mark.slow
def test_a_baseline_can_be_named_and_goes_on_for_a_new_method(run):
    precision = {"of": "log10_error_diff", "within": 0.01, "versus": "lhs"}
    run(study(precision, method=["sobol", "lhs"]))
    more = study(precision, method=["sobol", "lhs", "sls"])
    results = run(more)
    assert blsflow.summarize(results).attrs["versus"] == "lhs"
    assert_same_values(results, run(more, "fresh.zarr"))


def test_faults_are_named(run):
    for precision, words in [
        ({"of": "error_ratio_mean"}, "precision.of"),
        ({"of": "seconds_mean"}, "each launch would stop at another trial"),
        ({"of": "z_diff", "versus": "lsh"}, "precision.versus"),
        ({"of": "z", "versus": "lhs"}, "is for a difference"),
    ]:
        with pytest.raises(ValueError, match=words):
            study(precision | {"within": 1})
    with pytest.raises(ValueError, match="needs two methods"):
        study({"of": "z_diff", "within": 1}, method="lhs")
    with pytest.raises(ValueError, match="no statistic has returned 'wrost'; did you mean 'worst'"):
        run(study({"of": "wrost", "within": 1}, [gaps]))
