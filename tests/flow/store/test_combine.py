"""Joining stores. The oracle is the one study that sweeps what they differ in."""

import numpy as np
import pytest
import xarray as xr
from harness import assert_same_values, write_model, write_study

import blscore
import blsflow


@pytest.fixture
def store(run):
    def store(name, **changes):
        run(write_study(**changes), name)
        return name

    return store


def test_a_trial_counts_once(run, store):
    parts = [store("a.zarr", trials=4), store("b.zarr", degree=[4, 6]), store("c.zarr", degree=2)]
    whole = run(write_study(degree=[2, 4, 6]))
    assert_same_values(blsflow.combine(parts), whole)
    assert_same_values(blsflow.combine([blsflow.combine(parts[:2]), whole.sel(degree=2)]), whole)


@pytest.mark.slow
def test_what_differs_becomes_a_dimension(run, store):
    combined = blsflow.combine([store("a.zarr"), store("b.zarr", problem="noise = 0.1")])
    assert_same_values(combined, run(write_study(rest="noise = [0, 0.1]")))
    page = blsflow.report(combined).read_text()
    assert "-o a.zarr" in page
    assert "-o b.zarr" in page


@pytest.mark.slow
def test_other_functions_become_problems(run, store):
    top = 'record = ["points"]'
    common = {"top": top, "rest": "budget = '2m'"}
    combined = blsflow.combine(
        [store("a.zarr", **common), store("b.zarr", function="rational", **common)]
    )
    line = {"x": {"low": -1, "high": 1}}
    problems = {name: {"function": name, "inputs": line} for name in ("runge", "rational")}
    sweep = {"degree": [2, 4], "method": ["owls", "s-bls"], "budget": "2m"}
    whole = run(blsflow.Study(problems=problems, sweep=sweep, trials=6, seed=1, record=["points"]))
    assert_same_values(combined, whole.drop_vars("input"))
    assert blsflow.rank(combined).equals(blsflow.rank(whole))


@pytest.mark.slow
def test_seeds_are_pooled_and_a_cell_that_none_has_is_pending(store):
    a, b = store("a.zarr"), store("b.zarr", seed=2, degree=[4])
    combined = blsflow.combine([a, b, a])
    assert blsflow.summarize(combined).done.values.tolist() == [[6, 6], [12, 12]]
    second = combined.sel(degree=4, trial=combined.seed == 2)
    np.testing.assert_array_equal(second.error, blsflow.open_results(b).error[0])
    assert_same_values(blsflow.combine([combined, b]), combined)


@pytest.mark.slow
def test_what_cannot_be_joined_is_refused(store):
    a = store("a.zarr", function=write_model("return x[:, 0] ** 5"))
    b = store("b.zarr", function=write_model("return x[:, 0] ** 7"))
    with pytest.raises(ValueError, match=r"different problems under one name: in b\.zarr"):
        blsflow.combine([a, b])
    labelled = [
        store(f"{k}.zarr", method=["mine"], rest=f"[methods.mine]\nmethod = 'bls'\nn = {k}")
        for k in (8, 9)
    ]
    with pytest.raises(ValueError, match=r"methods\.mine\.n was 8, is now 9"):
        blsflow.combine(labelled)
    altered = blsflow.open_results(a).load()
    altered.error[1, 0, 2] *= 2
    with pytest.raises(ValueError, match=r"another error .* degree=4 method=owls trial=2"):
        blsflow.combine([a, altered])


@pytest.mark.slow
def test_a_variable_that_only_some_stores_have_warns(store):
    with pytest.warns(blscore.BlsWarning, match="only some of the stores have best_error"):
        blsflow.combine([store("a.zarr"), store("b.zarr", top="record = ['best_error']", seed=2)])


def test_duplicates_warn_even_if_the_summary_is_refused(store):
    results = blsflow.open_results(store("a.zarr"))
    twice = xr.concat([results, results], "trial")
    with (
        pytest.warns(blscore.BlsWarning, match="duplicates"),
        pytest.raises(ValueError, match="damaged"),
    ):
        blsflow.summarize(twice.assign(z=twice.z.where(twice.trial > 0)))


@pytest.mark.parametrize("function", ["runge", None])
@pytest.mark.slow
def test_duplicates_warn_and_other_seeds_do_not(store, function):
    a, b, c = (
        blsflow.open_results(store(name, seed=seed, function=function))
        for name, seed in [("a.zarr", 1), ("b.zarr", 1), ("c.zarr", 2)]
    )
    twice = xr.concat([a, b], "trial")
    for joined in twice, twice.assign_coords(trial=range(12)):
        with pytest.warns(blscore.BlsWarning, match="24 trials are duplicates"):
            blsflow.summarize(joined)
    with pytest.warns(blscore.BlsWarning, match="duplicates"):
        assert "24 trials are duplicates" in blsflow.report(twice).read_text()
    assert (blsflow.summarize(xr.concat([a, c], "trial")).done == 12).all()
    with pytest.raises(ValueError, match="joined by hand"):
        blsflow.combine([twice])
