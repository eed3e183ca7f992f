"""`bls fit` with only a table. The laws that the table was drawn from are the oracle."""

import contextlib
import io
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blscore
from blsflow._campaign.assumptions import distribution_of_numbers
from blsflow._cli import main

FACTORS = {"steel": 1.0, "NA": 1.5, "=wood": 0.7, "1": 1.2}


def runs(n=40):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"material": rng.choice(list(FACTORS), n)})
    table["speed"], table["blades"] = rng.uniform(10, 40, n).round(2), rng.choice([2, 3], n)
    return table.assign(drag=table.material.map(FACTORS) * table.speed + table.blades)


def assumed(name="runs-problem.toml"):
    return tomllib.loads(Path(name).read_text("utf-8"))["problem"]["inputs"]


def test_it_says_what_it_assumed_and_its_file_gives_the_same_model(bls):
    table, n = runs(), 40
    books = {"Run #": range(n), "name": [f"case {k}" for k in range(n)], "status": "ok"}
    books |= {"when": pd.date_range("2026-01-01", periods=n), "wall_time [s]": table.speed / 7}
    table.assign(**books, rho=1.2, extra=["again"] + [""] * (n - 1)).to_csv("runs.csv")
    status, out, err = bls("fit", "runs.csv", "--columns", "drag")
    assert status == 0
    assert "bookkeeping: 'Run #', 'name', 'when', 'wall_time [s]'\n" in err
    assert "the runs' status: 'status'\n" in err
    assert "constant: 'rho'\n" in err
    assert "mostly empty: 'extra'\n" in err
    assert "speed: uniform from 10 to 40\n" in err
    assert "Sobol indices depend on the inputs' distributions, which were only assumed" in err
    assert assumed() == {
        "material": {"labels": sorted(FACTORS)},
        "speed": {"low": 10, "high": 40},
        "blades": {"values": [2, 3]},
    }
    with pytest.warns(blscore.BlsWarning, match="only assumed"):
        moments = blscore.load("model.npz").moments()
    assert moments.mean == pytest.approx(1.1 * 25 + 2.5)
    assert bls("report", "model.npz")[0] == 0
    assert "only assumed" in Path("report.html").read_text("utf-8")
    again = bls("fit", "runs-problem.toml", "-o", "again.npz", "runs.csv", "--columns", "drag")
    assert (again[1], "assumed" in again[2]) == (out, False)


@pytest.mark.slow
def test_an_edited_file_is_kept(bls):
    runs(16).to_csv("runs.csv", index=False)
    Path("runs-problem.toml").write_text("mine")
    for _ in range(2):
        assert "to runs-problem-2.toml" in bls("fit", "runs.csv", "--columns", "drag")[2]
    assert Path("runs-problem.toml").read_text() == "mine"


@pytest.fixture(scope="module")
def clean_fit(tmp_path_factory):
    """What the command prints for a plain table, and the inputs that it assumes."""
    out = io.StringIO()
    with contextlib.chdir(tmp_path_factory.mktemp("clean")), contextlib.redirect_stdout(out):
        runs(20).to_csv("runs.csv", index=False)
        assert main(["fit", "runs.csv", "--columns", "drag"]) == 0
        return out.getvalue(), assumed()


def with_units_and_an_average(table, name):
    header, body = table.to_csv(index=False).split("\n", 1)
    Path(name).write_text(f"My runs\n\n{header}\n-,[m/s],,[N]\n{body}Average,25,2.5,30\n")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda table, name: table.to_csv(name, sep=";", decimal=",", encoding="utf-16")),
        pytest.param(
            "a.txt",
            lambda table, name: table.to_csv(name, sep=" ", index=False),
            marks=pytest.mark.slow,
        ),
        ("a.xlsx", lambda table, name: table.replace({"=wood": "'=wood"}).to_excel(name)),
        pytest.param("a.csv", with_units_and_an_average, marks=pytest.mark.slow),
        pytest.param(
            "a.csv",
            lambda t, name: Path(name).write_text(t.to_csv().replace("\n", "\n,-,-,,-\n", 1)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_table_as_people_save_it_gives_the_same(bls, clean_fit, name, write):
    clean_out, clean_inputs = clean_fit
    write(runs(20), name)
    assert bls("fit", name, "--columns", "drag")[:2] == (0, clean_out)
    assert assumed("a-problem.toml") == clean_inputs


@pytest.mark.parametrize("labels", [["NA", "None"], ["1", "2", "NA"], ["max", "mean", "min"]])
def test_words_that_look_like_gaps_or_summaries_stay_labels(bls, labels):
    table = pd.DataFrame({"kind": labels * 4, "y": [*range(len(labels))] * 4})
    table.assign(y=table.y + np.linspace(0, 0.01, len(table))).to_csv("runs.csv", index=False)
    assert bls("fit", "runs.csv", "--columns", "y")[1].startswith(f"{len(table)} runs")
    table.kind[: len(labels)].to_csv("new.csv", index=False)
    found = pd.read_csv(
        io.StringIO(bls("predict", "model.npz", "new.csv")[1]), na_filter=False, dtype={"kind": str}
    )
    assert found.kind.tolist() == labels
    np.testing.assert_allclose(found.y, range(len(labels)), atol=0.02)


def test_it_warns_where_the_table_contradicts_the_assumptions(bls):
    rng = np.random.default_rng(0)
    a, lumps = rng.random(100), np.where(rng.random(100) < 0.9, 0, 9) + rng.random(100)
    table = pd.DataFrame({"a": a, "b": a + rng.random(100) / 2, "lumps": lumps})
    table.assign(y=table.sum(axis=1)).to_csv("runs.csv", index=False)
    err = bls("fit", "runs.csv", "--columns", "y")[2]
    assert "no simple distribution fits the values of 'lumps'" in err
    assert "a and b have correlation" in err
    assert f"but in the rows it has {table.sum(axis=1).mean():.4g}" in err


def test_a_column_that_failed_runs_lack_is_another_result(bls):
    table = runs(20).assign(lift=lambda t: t.speed**2)
    table.loc[3, ["drag", "lift"]] = np.nan
    table.to_csv("runs.csv", index=False)
    assert "lack it too: 'lift'" in bls("fit", "runs.csv", "--columns", "drag")[2]
    assert "lift" not in assumed()


def test_a_failed_run_may_have_only_its_status_and_its_result_is_not_used(bls):
    table = runs(20).assign(status="ok", run=range(20))
    table.loc[3, "material":"status"] = [None] * 4 + ["crashed"]
    table.loc[5, "status"] = "Diverged"
    table.to_csv("runs.csv", index=False)
    _, out, err = bls("fit", "runs.csv", "--columns", "drag")
    assert (out[:7], list(assumed())) == ("18 runs", ["material", "speed", "blades"])
    assert "line 7: status is Diverged, so its results are not used" in err


@pytest.mark.parametrize(
    ("text", "arguments", "words"),
    [
        ("x,y\n1,2\n2,3\n", [], "name its results: --columns"),
        ("x,y\n1,2\n2,3\n", ["--columns", "z"], "no header line has a column 'z'"),
        ("x,y\n1,2\n1,3\n", ["--columns", "y"], "no column beside y can be an input"),
        ("x,y\n1,\n2,\n", ["--columns", "y"], "no number yet in y"),
        ("x,y\n1,2\n2,3\n3 m,4\n4,1\n5,1\n6,2\n", ["--columns", "y"], "line 4: x is '3 m'"),
        ("x,y\n1,2\n,3\n3,4\n", ["--columns", "y"], "line 3: x has no value"),
    ],
)
def test_a_bad_table_is_refused_and_nothing_is_written(bls, text, arguments, words):
    Path("runs.csv").write_text(text)
    status, _, err = bls("fit", "runs.csv", *arguments)
    assert (status, words in err) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["runs.csv"]


@pytest.mark.parametrize(
    ("kind", "draw"),
    [
        (None, lambda rng: rng.uniform(-3, 5, 400)),
        (None, lambda rng: rng.choice(np.linspace(1, 9, 9), 400)),
        ("norm", lambda rng: rng.normal(-3, 5, 400)),
        ("loguniform", lambda rng: 10 ** rng.uniform(-6, 0, 400)),
        ("lognorm", lambda rng: rng.lognormal(0, 0.7, 400)),
    ],
)
def test_a_sample_gets_the_law_that_it_came_from(kind, draw):
    laws = [distribution_of_numbers(draw(np.random.default_rng(seed))) for seed in range(20)]
    assert sum(fits and law.get("distribution") == kind for law, fits in laws) >= 19


@given(st.integers(2, 60), st.integers(-100, 100), st.floats(-1e3, 1e3), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
def test_an_assumed_law_holds_every_value(n, power, shift, seed):
    column = (np.random.default_rng(seed).random(n) ** 3 + shift) * 10.0**power
    law = {key: value for key, value in distribution_of_numbers(column)[0].items() if key != "log"}
    ((low, high),) = blscore.PolynomialSpace({"x": law}, 0).support
    slack = 1e-14 * np.abs(column).max()
    assert low - slack <= column.min() < column.max() <= high + slack
