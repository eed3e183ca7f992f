"""Learning through tables, in studies, and on a cluster."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import write_study
from matplotlib.figure import Figure
from scipy import stats

import blscore
import blsflow


@pytest.mark.slow
def test_without_a_degree_the_tables_alone_carry_the_learning(bls):
    Path("problem.toml").write_text(
        "[problem.inputs]\na = { low = 0, high = 1 }\nb = { low = 0, high = 1 }"
    )
    files = []
    for budget in 10, 20, 40:
        have = ["--have", *files] if files else []
        assert (
            bls("design", "problem.toml", *have, "--budget", budget, "-o", f"{budget}.csv")[0] == 0
        )
        files.append(f"{budget}.csv")
        pd.read_csv(files[-1]).eval("y = exp(a + b)").to_csv(files[-1], index=False)
    table = pd.concat(map(pd.read_csv, files))
    assert len(table.drop_duplicates()) == 40
    status, out, _ = bls("fit", "problem.toml", *files)
    assert (status, "no certificate" in out, "stable" in out) == (0, True, False)
    model = blscore.load("model.npz")
    assert model.mean == pytest.approx([(np.e - 1) ** 2], rel=1e-6)
    table.iloc[::-1].to_csv("reversed.csv", index=False)
    bls("fit", "problem.toml", "reversed.csv")
    np.testing.assert_allclose(blscore.load("model.npz").mean, model.mean, rtol=1e-7)
    assert (
        "for 5 more, give 45" in bls("design", "problem.toml", "--have", *files, "--budget", 5)[2]
    )


def write_problem(bounds=""):
    inputs = "inputs = { a = { low = 0, high = 1 }, b = { low = 0, high = 1 } }"
    Path("problem.toml").write_text(f"[problem]\n{inputs}\n{bounds}")
    return pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["a", "b"])


@pytest.mark.slow
@pytest.mark.filterwarnings("default::blscore.BlsWarning")
def test_an_outlier_and_a_blind_spot_are_named_by_line_and_reach_the_report(bls):
    table = write_problem().eval("b = b / 2").eval("y = 10 + exp(a + b)")
    table.loc[6, "y"] = 0
    table.to_csv("runs.csv", index=False)
    status, out, said = bls("fit", "problem.toml", "runs.csv")
    assert (status, "over the declared inputs" in out) == (0, True)
    assert "runs.csv, line 8: this run is set aside" in said
    assert said.count("like those of the runs") == 1
    assert bls("report", "model.npz", "-o", "page.html")[0] == 0
    page = Path("page.html").read_text("utf-8")
    assert "Set aside as an outlier" in page
    assert "do not cover b above" in page


@pytest.mark.parametrize(
    "bounds",
    [
        pytest.param("[0, inf]", marks=pytest.mark.slow),
        pytest.param("{ low = 0 }", marks=pytest.mark.slow),
        "{ Y = [0, 9.5] }",
    ],
)
def test_a_problem_file_bounds_the_results(bls, bounds):
    table = write_problem(f"output_bounds = {bounds}")[:16]
    table.assign(y=np.maximum(table.a - 0.5, 0)).to_csv("runs.csv", index=False)
    assert bls("fit", "problem.toml", "runs.csv")[0] == 0
    assert blscore.load("model.npz")(np.random.default_rng(1).random((999, 2))).min() == 0


@pytest.mark.filterwarnings("default::blscore.BlsWarning")
def test_a_bound_on_a_result_that_is_not_fitted_is_named(bls):
    write_problem("output_bounds.z = [0, 1]").eval("y = a").to_csv("runs.csv", index=False)
    status, _, said = bls("fit", "problem.toml", "runs.csv")
    assert (status, "output_bounds.z is not used, as the results are 'y'" in said) == (0, True)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ("0", "a low end and a higher one"),
        ("[1, 0]", "a low end and a higher one"),
        ('[0, "none"]', "such as [0, 1], [0, inf]"),
        ("[0, 1]\ndegree = 1", "is for a learned surrogate"),
    ],
)
def test_bad_bounds_in_a_problem_file_are_named(bls, bounds, words):
    write_problem(f"output_bounds = {bounds}").eval("y = a").to_csv("runs.csv", index=False)
    status, _, said = bls("fit", "problem.toml", "runs.csv")
    assert (status, words in said) == (2, True)


@pytest.mark.slow
def test_learning_stands_beside_the_papers_methods_in_one_store_and_plot(run, bls):
    methods = ["x-bls", "approximate", "learn"]
    results = run(write_study(degree=[5], method=methods, trials=2, rest="budget = [12, 24]"))
    assert (results.n == results.budget).all()
    fixed, grown, learned = results.error.sel(budget=24, degree=5).median("trial").values
    assert max(grown, learned) < fixed / 3
    assert (results.z.sel({"method": "approximate"}) <= 0.9).all()
    lines = blsflow.plot.error(results, ax=Figure().subplots()).lines
    assert [list(line.get_xdata()) for line in lines] == [[12, 24]] * 3
    assert bls("report", "out.zarr")[0] == bls("summary", "out.zarr")[0] == 0


@pytest.mark.slow
def test_a_study_of_learning_alone_needs_no_degree(run, bls):
    def study(**sweep):
        return blsflow.Study(function="runge", inputs=stats.uniform(), sweep=sweep, trials=1)

    assert run(study(method="learn", budget=[20], noise=1e-3)).error.item() < 1e-2
    assert "nan" not in bls("summary", "out.zarr")[1].splitlines()[2].split()[:2]
    assert bls("report", "out.zarr")[0] == 0
    with pytest.raises(ValueError, match="needs a budget"):
        study(method="learn")
    with pytest.raises(ValueError, match="degree is missing, which 'owls' needs"):
        study(method=["learn", "owls"], budget=9)


def test_each_batch_may_go_to_a_cluster(client):
    result = blscore.learn(
        lambda x: blsflow.evaluate(np.exp, x, client=client), stats.uniform(), budget=12, rng=0
    )
    assert result.surrogate.mean == pytest.approx(np.e - 1)
