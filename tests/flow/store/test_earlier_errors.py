"""Stores from before errors were checked, and before `franke` was corrected.

Release 0.3.0 wrote store-2-errors.zarr. store-2-checked.zarr is of the same study, written since.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import blscore
import blsflow

FORMATS = Path(__file__).parents[2] / "formats"
STUDY = FORMATS / "store-2-errors.toml"
OLD = FORMATS / "store-2-errors.zarr"
NEW = FORMATS / "store-2-checked.zarr"
UNCHECKED = "4 values of best_error (in trials 0 to 1; in 2 of 2 problems"

pytestmark = pytest.mark.filterwarnings("ignore:.* holds (franke|. values? of)")


@pytest.fixture
def old():
    shutil.copytree(OLD, "old.zarr")
    return blsflow.open_results("old.zarr").load()


def edited_study(old_text, new_text):
    Path("edited.toml").write_text(STUDY.read_text().replace(old_text, new_text))
    return "edited.toml"


@pytest.mark.filterwarnings("error::blscore.BlsWarning")
def test_a_new_store_has_nothing_to_say_and_shows_no_mark(bls):
    results = blsflow.open_results(NEW)
    assert not {"unchecked", "earlier_formula"} & results.attrs.keys()
    assert bls("status", NEW)[1:] == (
        "store-2-errors: 4 done, 0 failed, 0 pending (finished)\n",
        "",
    )


@pytest.mark.filterwarnings("always::blscore.BlsWarning")
def test_an_old_store_says_so_on_opening_in_its_status_and_in_its_report(bls):
    with pytest.warns(blscore.BlsWarning) as caught:
        blsflow.open_results(OLD)
    on_opening = " ".join(str(warning.message) for warning in caught)
    status = bls("status", OLD)[2]
    assert bls("report", OLD)[0] == 0
    report = Path("report.html").read_text("utf-8")
    for text in on_opening, status, report:
        assert UNCHECKED in text
        assert "4 values of quadrature_error" in text
        assert "holds franke as releases up to 0.3.0 had it, in problem hills" in text
    assert "franke_squared" in report.partition("[problems.hills]")[2]  # the study that repeats it


def test_an_old_store_extends_with_its_formula_and_still_knows_its_unchecked_values(run, old):
    extended = run(STUDY, "old.zarr", trials=3)
    xr.testing.assert_equal(extended.isel(trial=[0, 1]), old)
    assert UNCHECKED in extended.attrs["unchecked"]
    assert "came out the same" in extended.attrs["history"]
    before, _, now = extended.best_error.sel(problem="hills", degree=2).values
    assert now == pytest.approx(before, rel=1e-9)
    assert now != pytest.approx(blsflow.open_results(NEW).best_error[0, 0, 0].item(), rel=1e-3)
    before, _, now = extended.best_error.sel(problem="peak", degree=2).values
    assert now != pytest.approx(before, rel=0.05)


def test_a_replay_for_another_statistic_does_not_mark_the_stored_errors(run, old):
    results = run(edited_study("record = [", 'record = ["relative_error", '), "old.zarr")
    assert results.relative_error.notnull().all()
    assert results.attrs["unchecked"] == old.attrs["unchecked"]


@pytest.mark.filterwarnings("ignore:the fit may be unstable")
def test_replay_gives_an_old_stores_numbers(bls, old):
    expected = old.error.sel(problem="hills", degree=2, trial=1).item()
    out = bls("replay", STUDY, "trial=1", "problem=hills", "degree=2", "-o", "old.zarr")[1]
    assert float(out.partition("\nerror = ")[2].split()[0]) == pytest.approx(expected)
    study = blsflow.Study.from_file(edited_study('"franke"', '"franke_squared"'))
    assert blsflow.replay(study, 1, problem="hills", degree=2).error == pytest.approx(expected)


def test_the_two_formulas_are_never_joined(bls):
    status, _, err = bls("merge", OLD, NEW, "-o", "all.zarr")
    assert (status, '"franke_squared"' in err) == (2, True)
    with pytest.raises(ValueError, match="different problems under one name"):
        blsflow.combine([OLD, NEW])


@pytest.mark.parametrize("is_old_first", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_checked_error_replaces_an_unchecked_one_in_a_merge_or_a_combination(
    run, bls, old, is_old_first
):
    new = run(edited_study('"franke"', '"franke_squared"'), "new.zarr", trials=1)
    stores = ["old.zarr", "new.zarr"][:: 1 if is_old_first else -1]
    combined = blsflow.combine(stores)
    assert bls("merge", *stores, "-o", "all.zarr")[0] == 0
    assert bls("merge", stores[0], "-o", stores[1])[0] == 0
    for joined in combined, blsflow.open_results("all.zarr"), blsflow.open_results(stores[1]):
        for name in "best_error", "quadrature_error":
            np.testing.assert_array_equal(joined[name][..., 0], new[name][..., 0])
            np.testing.assert_array_equal(joined[name][..., 1], old[name][..., 1])
            assert f"2 values of {name} (in trials 1 to 1;" in joined.attrs["unchecked"]
        assert "earlier_formula" in joined.attrs
