"""`bls fit` and `bls report` on a series of 21 steps, whose answers are known."""

import io
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blscore
from blsflow import plot

PROBLEM = "[problem]\ndegree = 2\n[problem.inputs]\n" + "".join(
    f"{k} = {{ low = -1, high = 1 }}\n" for k in "abcd"
)
TIMES = np.arange(21)


def write_runs(path, seed, rows=200):
    """Step t is t + a + t b / 10."""
    table = pd.DataFrame(
        np.random.default_rng(seed).uniform(-1, 1, (rows, 4)), columns=list("abcd")
    )
    steps = {f"<b>t={t}": t + table.a + t * table.b / 10 for t in TIMES}
    table.assign(**steps).to_csv(path, index=False)
    Path("problem.toml").write_text(PROBLEM)
    return path


def test_a_series_takes_one_screen(bls):
    status, out, err = bls("fit", "problem.toml", write_runs("runs.csv", 0))
    assert status == 0
    assert (out + err).count("\n") <= 24
    share = 21 / (21 + np.sum((TIMES / 10) ** 2))
    assert re.search(rf"a +{share:.4f} +{share:.4f}", out)


@pytest.mark.parametrize("form", ["csv", "json"])
def test_as_data_it_has_every_step(bls, form):
    out = bls("fit", "problem.toml", write_runs("runs.csv", 0), "--format", form)[1]
    table = pd.read_csv(io.StringIO(out)) if form == "csv" else pd.DataFrame(json.loads(out))
    variances = 1 + (TIMES / 10) ** 2
    np.testing.assert_allclose(table["mean"], TIMES, atol=1e-12)
    np.testing.assert_allclose(table["std_high"], np.sqrt(variances / 3))
    np.testing.assert_allclose(table["total_order:a"], 1 / variances)


@pytest.mark.slow
def test_a_models_page_has_every_plot_and_says_which_runs_it_was_tested_on(bls):
    bls("fit", "problem.toml", write_runs("runs.csv", 0))
    assert bls("report", "model.npz", "--validate", write_runs("more.csv", 1, rows=30))[0] == 0
    page = Path("report.html").read_text("utf-8")
    captions = " ".join(re.findall("<figcaption>(.*?)<", page))
    assert re.search("Predicted against.*Sobol.*distribution.*effect of a.*effect of d", captions)
    assert "30 held-out runs" in page
    assert "<b>" not in page
    assert "used in the fit" not in page
    bls("report", "model.npz", "--validate", "runs.csv")
    assert "200 of these 200 runs were used in the fit" in Path("report.html").read_text("utf-8")


@pytest.mark.slow
def test_any_saved_model_gets_a_page(bls):
    for file in Path(__file__).parents[2].glob("formats/surrogate-[12].npz"):
        assert bls("report", file)[0] == 0
        assert "--validate" in Path("report.html").read_text("utf-8")
    design = blscore.build_design(blscore.PolynomialSpace({"low": 0, "high": 1}, 2), rng=0)
    design.fit(np.ones(3)).save("constant.model")
    assert bls("report", "constant.model")[0] == 0
    assert "No error estimate" in Path("report.html").read_text("utf-8")
    Path("broken.npz").write_text("no")
    assert bls("report", "broken.npz")[0] == bls("report", "absent.npz")[0] == 2


@pytest.mark.slow
def test_a_sweep_without_a_header_keeps_its_labels_from_the_runs_to_the_plot(bls):
    script = "for f in 1e-5 1e-4 1e-3; do echo $f {{ a }}; done > sweep.txt"
    Path("problem.toml").write_text(
        f'[problem]\ncommand = ["sh", "-c", "{script}"]\nresults = "sweep.txt"\n'
        "[problem.inputs]\na = { low = 1, high = 2 }\n"
    )
    assert bls("learn", "problem.toml", "--budget", 6, "-o", "runs")[0] == 0
    assert bls("fit", "problem.toml", "runs/runs.csv")[0] == 0
    surrogate = blscore.load("model.npz")
    assert list(surrogate.output_names) == ["at 1e-05", "at 0.0001", "at 0.001"]
    axes = plot.distribution(surrogate)
    assert (axes.get_xlabel(), axes.get_xscale()) == ("first column", "log")
    np.testing.assert_allclose(axes.lines[0].get_xdata(), [1e-5, 1e-4, 1e-3])
