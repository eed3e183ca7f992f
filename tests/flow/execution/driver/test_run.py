import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from harness import assert_same_values, started, write_model, write_study
from scipy import stats

import blscore
import blsflow
from blsflow import Study
from blsflow._execution import batch_size
from blsflow._execution.trial_source import TrialSource
from blsflow._study.experiment import Experiment
from blsflow._study.study import checked_study

UNIFORM = stats.uniform(-1, 2)


@pytest.mark.slow
def test_one_worker_two_workers_and_the_foreground_agree(run):
    study = Study.from_file(write_study(trials=30, rest="noise = 0.1"))
    two = run(study)
    assert_same_values(two, blsflow.run(study, "one.zarr", workers=1, progress=False))
    trial = blsflow.replay(study, 17, degree=4, method="s-bls")
    stored = two.sel({"degree": 4, "method": "s-bls", "trial": 17})
    assert (stored.z, stored.error) == (trial.design.z, trial.error)
    assert len(np.unique(two.z)) == two.z.size


def test_cohorts_store_what_single_trials_give_and_share_their_time(run):
    methods = "[methods.tight]\nmethod = 'c-bls'\nn = 8\nn_resamples = 3"
    path = write_study(trials=300, degree=[4], method=["owls", "tight"], rest=methods)
    study = Study.from_file(path)
    results = run(study)
    assert {1, 2} <= set(np.unique(results.rounds))
    for method in "owls", "tight":
        stored = results.sel({"degree": 4, "method": method})
        trials = [blsflow.replay(study, k, degree=4, method=method) for k in range(0, 300, 10)]
        np.testing.assert_array_equal(stored.z[::10], [each.design.z for each in trials])
        np.testing.assert_array_equal(stored.error[::10], [each.error for each in trials])
    assert results.seconds.min() > 0


@pytest.mark.slow
def test_runners_do_not_share_numpys_global_stream():
    body = "time.sleep(0.1)\nreturn np.random.standard_normal() * (len(x) == 1000) + 0 * x[:, 0]"
    study = write_study(function=write_model(body), trials=12, degree=[1], method=["owls"])
    with started("run", study, "--workers", 2) as driver:
        assert driver.wait(120) == 0
    assert len(np.unique(blsflow.open_results("small.zarr").error)) == 12


def test_a_doubt_that_the_store_would_not_show_reaches_the_user(run):
    model = write_model(
        "from blscore._errors import UnrecordedWarning, warn\n"
        "warn('the chains are stuck', UnrecordedWarning)\nwarn('Z is high')\nreturn x[:, 0]"
    )
    with pytest.warns(blscore.BlsWarning) as caught:
        run(write_study(function=model))
    assert [str(each.message) for each in caught] == ["in some trials, the chains are stuck"]


def test_a_runners_warning_outlives_an_error_in_the_same_step(run, monkeypatch):
    def lose(source, records):
        raise RuntimeError("lost")

    monkeypatch.setattr(TrialSource, "_route", lose)
    model = write_model(
        "from blscore._errors import UnrecordedWarning, warn\n"
        "warn('the chains are stuck', UnrecordedWarning)\nreturn x[:, 0]"
    )
    with pytest.warns(blscore.BlsWarning) as caught, pytest.raises(RuntimeError, match="lost"):
        run(write_study(function=model))
    assert [str(warning.message) for warning in caught] == ["in some trials, the chains are stuck"]


@pytest.mark.slow
def test_plain_xarray_reads_the_store_without_a_warning(run):
    results = run(write_study())
    script = """if True:
        import json, sys, warnings, xarray
        warnings.simplefilter("error")
        sys.modules["blscore"] = sys.modules["blsflow"] = None
        print(json.dumps(xarray.open_zarr("out.zarr").load().to_dict()))
    """
    plain = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    xr.testing.assert_equal(xr.Dataset.from_dict(plain), results.drop_vars("strategy"))
    assert results.z.dims == ("degree", "method", "trial")
    assert set(results) == {"z", "n", "n_drawn", "rounds", "error", "seconds", "status"}
    assert results.m.values.tolist() == [3, 5]
    assert results.attrs["format_version"] == 1
    assert json.loads(results.attrs["study"])["fixed"]["delta"] == 0.9
    assert json.loads(results.attrs["versions"])["numpy"] == np.__version__


def test_a_cell_depends_on_its_values_and_not_on_its_place(run):
    swept = run(write_study(degree=[7, 4], method=["s-bls", "owls"], rest="noise = [0.5, 0]"))
    alone = run(write_study(degree=4, method="'owls'", rest="delta = 0.9"), "alone.zarr")
    cell = swept.sel({"degree": 4, "method": "owls", "noise": 0})
    assert_same_values(cell.drop_vars(["degree", "method", "noise"]), alone)
    other = run(write_study(degree=4, method="'owls'", seed=2), "other.zarr")
    assert not np.isin(other.z, alone.z).any()


def test_methods_share_their_test_points():
    seen = []
    study = Study.from_file(write_study(problem="n_test = 77"))
    for number, method in (0, "owls"), (0, "s-bls"), (1, "owls"):
        experiment = Experiment(checked_study(study).spec, {"degree": 2, "method": method})
        experiment.load()
        experiment._function = lambda x: seen.append(x) or x[:, 0]
        experiment.sample(number)
    first, second, third = (x for x in seen if len(x) == 77)
    np.testing.assert_array_equal(first, second)
    assert not np.isin(first, third).any()


def test_errors_follow_closed_forms_for_bias_and_noise(run):
    sweep = {"degree": 1, "method": "sls", "n": 2000, "noise": [0, 10], "n_test": 4000}
    study = Study(function=lambda x: x[:, 0] ** 2, inputs=UNIFORM, sweep=sweep, trials=300)
    squared = (run(study).error ** 2).mean("trial")
    assert squared.sel(noise=0) == pytest.approx(4 / 45, rel=0.01)
    # σ² m / n, times a χ² with two degrees of freedom: four standard errors are 23%.
    assert squared.sel(noise=10) - 4 / 45 == pytest.approx(100 * 2 / 2000, rel=0.23)


def test_options_can_be_swept_and_labelled(run):
    rest = "n = [30, 40]\nbudget = ['m', '1.5m', 9]\n[methods.tight]\nmethod = 's-bls'\ndelta = 0.6"
    results = run(write_study(function=None, degree=4, method=["s-bls", "tight"], rest=rest))
    assert results.n.dims == ("method", "sample_size", "budget", "trial")
    assert (results.n_drawn == results.sample_size).all()
    assert (results.n == xr.DataArray([5, 8, 9], {"budget": ["m", "1.5m", "9"]})).all()
    assert results.delta.values.tolist() == [0.9, 0.6]
    assert results.error.isnull().all()


def test_own_methods_and_statistics(run):
    Path("mine.py").write_text("""
import numpy as np

def gauss(space, *, rng, extra=0, budget=None):
    x, w = np.polynomial.legendre.leggauss((budget or space.dim) + extra)
    return x, w * len(w) / 2

def widest(trial):
    return abs(trial.design.points).max()
""")
    rest = "budget = 7\n[methods.mine]\nmethod = 'mine.py:gauss'\nextra = 2"
    top = "record = ['mine.py:widest']"
    results = run(write_study(method=["mine", "mine.py:gauss"], rest=rest, top=top))
    assert (results.z < 1e-13).all()
    for method, n in ("mine", 9), ("mine.py:gauss", 7):
        expected = np.polynomial.legendre.leggauss(n)[0].max()
        assert (results.widest.sel({"method": method}) == expected).all()
    assert "widest_mean" in blsflow.summarize(results)
    with pytest.raises(ValueError, match="did you mean 'extra'"):
        Study.from_file(write_study(method=["mine"], rest=rest.replace("extra", "extr")))


def test_long_lived_workers_run_the_current_model_without_seeing_its_folder(run):
    for slope in 1, 2:
        Path("helper.py").write_text(f"SLOPE = {slope}")
        model = write_model("import helper\nreturn helper.SLOPE * x[:, 0] ** 9")
        study = Study.from_file(write_study(function=model))
        Path("helper.py").unlink()
        Path("model.py").unlink()
        run(study, f"{slope}.zarr")
    once, twice = (blsflow.open_results(f"{slope}.zarr").error for slope in (1, 2))
    np.testing.assert_allclose(twice, 2 * once)


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_resumes_with_its_callable():
    Path("script.py").write_text("""
import blsflow, sys
from scipy import stats

SCALE = float(sys.argv[1])

def f(x):
    return SCALE * x[:, 0] ** 2

study = blsflow.Study(function=f, inputs=stats.norm(), sweep={"degree": 2}, trials=3)
print(float(blsflow.run(study, "out.zarr", workers=1).error.max()) < 1e-12)
""")
    runs = [
        subprocess.run([sys.executable, "script.py", scale], capture_output=True, text=True)
        for scale in "112"
    ]
    assert [each.stdout for each in runs] == ["True\n", "True\n", ""]
    assert "has changed" in runs[2].stderr


def test_workers_of_another_version_are_refused(run, client):
    def set_version(version):
        import blscore

        blscore.__version__ = version

    one = list(client.nthreads())[:1]
    client.run(set_version, "0.0.0", workers=one)
    try:
        with pytest.raises(RuntimeError, match=r"a worker has blscore 0\.0\.0"):
            run(write_study())
    finally:
        client.run(set_version, blscore.__version__, workers=one)
    assert (blsflow.open_results("out.zarr").status == 0).all()


@pytest.fixture
def split_early(monkeypatch):
    """Count a few milliseconds as heavy, so that small searches are split."""
    monkeypatch.setattr(batch_size, "BATCH_SECONDS", 1e-3)


def count_pieces(client):
    """Since the last call. The log keeps only its latest entries, so a running total could fall."""

    def count(dask_scheduler):
        log = list(dask_scheduler.transition_log)
        dask_scheduler.transition_log.clear()
        return sum(str(t[0]).startswith("piece-") and t[2] == "memory" for t in log)

    return client.run_on_scheduler(count)


@pytest.mark.usefixtures("split_early")
@pytest.mark.slow
def test_a_split_design_is_the_cores_design(client):
    space, _ = blscore.PolynomialSpace(UNIFORM, 5), count_pieces(client)
    options = {"n": 10, "n_resamples": 30_000, "delta": 0.29}  # about the median of a round
    rounds = []
    for seed in range(6):
        split = blsflow.build_design(space, "c-bls", **options, rng=seed, client=client)
        whole = blscore.build_design(space, "c-bls", **options, rng=seed)
        np.testing.assert_array_equal(split.points, whole.points)
        assert split.rounds == whole.rounds
        rounds.append(split.rounds)
    assert max(rounds) > 1
    assert count_pieces(client) >= 3 * sum(rounds)
    with pytest.raises(blscore.ConditioningError):
        blsflow.build_design(space, "c-bls", **options | {"delta": 0.01}, client=client)


@pytest.mark.slow
def test_split_trials_store_what_whole_ones_do(run, client, request):
    study = write_study(method=["bls", "s-bls"], trials=3, rest="n = 12\nn_resamples = [1, 3e4]")
    _, whole = count_pieces(client), run(study)
    assert count_pieces(client) == 0
    request.getfixturevalue("split_early")
    assert_same_values(run(study, "split.zarr"), whole)
    assert count_pieces(client) > 12


@pytest.mark.usefixtures("split_early")
def test_a_split_search_takes_an_own_basis_along(run):
    basis = write_model("return np.cos(x * [0, 1, 2])")
    study = Study.from_file(
        write_study(problem=f"basis = '{basis}'", degree=2, method="'bls'", trials=1)
    )
    assert run(study).z.item() == blsflow.replay(study, 0).design.z
