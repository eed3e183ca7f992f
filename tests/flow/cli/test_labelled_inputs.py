"""Labels and standard deviations in files, programs, studies, plots and pages."""

import html
import io
from pathlib import Path

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PolyCollection

import blscore
import blsflow

matplotlib.use("agg")
SLOPES = {"NA": 1.0, "1": 2.0, "=a; $(touch hit) <b>": -1.0}
PROBLEM = """[problem]
command = ["sh", "solve.sh", "{{{{ solver }}}}"]
templates = ["deck.in"]
inputs = {{ solver = {{ labels = {} }}, t = {{ low = 0, high = 1 }} }}
"""
SOLVER = """case "$1" in NA) k=1;; 1) k=2;; *) k=-1;; esac
[ "$1" = "$(head -1 deck.in)" ] && awk "BEGIN { printf \\"%.17g\\", $k * $(tail -1 deck.in) }"
"""


def write_problem(labels):
    Path("sim.toml").write_text(PROBLEM.format(list(labels)))
    Path("deck.in").write_text("{{ solver }}\n{{ t }}\n")
    Path("solve.sh").write_text(SOLVER)


def read(source):
    table = pd.read_csv(source, na_filter=False, dtype={"solver": str})
    return table.assign(solver=table.solver.str.removeprefix("'"))


@pytest.fixture
def model():
    space = blscore.PolynomialSpace(
        {"solver": {"labels": list(SLOPES)}, "t": {"low": 0, "high": 1}}, 2
    )
    x, rng = space.sample_inputs(200, rng=0), np.random.default_rng(1)
    y = np.array([*SLOPES.values()])[x[:, 0].astype(int)] * x[:, 1] + 0.1 * rng.standard_normal(200)
    surrogate = blscore.fit(space, x, y, weights="uniform")
    surrogate.save("model.npz")
    return surrogate


@pytest.mark.slow
def test_a_program_gets_labels_and_its_runs_keep_them_when_they_are_reordered(bls, client):
    learn = "learn", "sim.toml", "--scheduler", client.scheduler.address, "--budget"
    write_problem(SLOPES)
    assert bls(*learn, 12)[0] == 0
    write_problem(list(SLOPES)[:0:-1])
    assert bls(*learn, 16)[0] == 2
    status, _, err = bls(*learn, 16, "--accept-changes")
    table = read("sim-runs/runs.csv")
    assert (status, f"warning: {(table.solver == 'NA').sum()} run" in err) == (0, True)
    assert set(table.solver) == set(SLOPES)
    np.testing.assert_allclose(table.y, table.solver.map(SLOPES) * table.t)
    kept = table[table.solver != "NA"]
    np.testing.assert_allclose(blscore.load("sim-runs/model.npz")(kept), kept.y, atol=1e-3)
    assert not list(Path().rglob("hit"))


def test_a_label_in_arithmetic_is_refused_before_any_run(bls):
    write_problem(SLOPES)
    Path("deck.in").write_text('{{ "%.2f" | format(solver) }} {{ t }}')
    status, _, err = bls("learn", "sim.toml", "--budget", 5, "--dry-run")
    assert (status, "a label is text" in err) == (2, True)


def test_evaluate_hands_words_to_a_program_and_refuses_them_for_a_function(client):
    points = pd.DataFrame({"word": ["abc", "NA", "abc"]})
    length = blsflow.Program(["awk", 'BEGIN { print length("{{ word }}") }'])
    assert blsflow.evaluate(length, points, client=client).tolist() == [3, 2, 3]
    with pytest.raises(ValueError, match="word has labels, but a Python function needs numbers"):
        blsflow.evaluate(len, points, client=client)


def test_a_design_writes_labels_that_a_fit_reads_back(bls):
    write_problem(SLOPES)
    Path("sim.toml").write_text(Path("sim.toml").read_text() + "degree = 2\n")
    for name in "points.csv", "points.xlsx":
        assert bls("design", "sim.toml", "-o", name, "--budget", 12)[0] == 0
    table, cells = read("points.csv"), list(openpyxl.load_workbook("points.xlsx").active["A"])
    assert [(c.value, c.data_type) for c in cells[1:]] == [(label, "s") for label in table.solver]
    assert "\n=" not in Path("points.csv").read_text()
    table.assign(y=table.solver.map(SLOPES) * table.t).to_csv("runs.csv")
    assert bls("fit", "sim.toml", "runs.csv")[0] == 0
    found = read(io.StringIO(bls("predict", "model.npz", "points.xlsx")[1]))
    np.testing.assert_allclose(found.y, table.solver.map(SLOPES) * table.t, atol=1e-12)
    Path("new.csv").write_text("t,solver\n0.5,NA\n0.5,NB\n")
    assert (
        "line 3: solver is 'NB', which is not one of" in bls("predict", "model.npz", "new.csv")[2]
    )


def test_a_study_takes_labels_and_refuses_others_for_its_store(run):
    Path("kinds.csv").write_text("kind\nNA\nb\nb\n1\n")
    Path("f.py").write_text("def f(x):\n    return x[:, 0] * (1 + (x[:, 1] == 1))\n")
    text = 'trials = 2\n[problem]\nfunction = "f.py:f"\ninputs.x = { low = 0, high = 1 }\n'
    text += 'inputs.kind = { data = "kinds.csv" }\n[sweep]\ndegree = [1, 2]\n'
    Path("study.toml").write_text(text)
    results = run("study.toml")
    assert results.m.values.tolist() == [4, 7]
    assert results.error.sel(degree=2).max() < 1e-12 < 0.01 < results.error.sel(degree=1).min()
    Path("study.toml").write_text(text.replace('data = "kinds.csv"', 'labels = ["b", "NA", 1]'))
    with pytest.raises(ValueError, match="inputs"):
        run("study.toml")


def test_predict_writes_each_deviation_beside_its_result(bls, model):
    Path("new.csv").write_text("t,solver\n0.5,NA\n0.25,1\n")
    found = read(io.StringIO(bls("predict", "model.npz", "new.csv", "--std")[1]))
    assert found.columns.tolist() == ["solver", "t", "y", "y_std"]
    np.testing.assert_allclose(found[["y", "y_std"]].T, model.predict(found, return_std=True))
    np.testing.assert_allclose(found.y_std, 0.1, rtol=0.2)


def test_bands_and_bars_are_the_deviations(model):
    of_label, of_number = blsflow.plot.effects(model)
    assert [each.get_text() for each in of_label.get_xticklabels()][:2] == ["NA", "1"]
    np.testing.assert_allclose(of_label.lines[0].get_ydata(), [0.5, 1, -0.5], atol=0.04)
    (bars,), (band,) = of_label.collections, of_number.collections
    assert isinstance(band, PolyCollection)
    np.testing.assert_allclose(np.ptp(bars.get_segments(), axis=1)[:, 1], 2 * 1.96 * 0.1, rtol=0.2)
    edge = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose(edge.max() - edge.min(), 2 * 1.96 * 0.1, rtol=0.25)
    x = model.space.sample_inputs(30, rng=5)
    mean, std = model.predict(x, return_std=True)
    for runs, expected in ((x, mean + 0.1), std), ((), 0.1):
        ax = blsflow.plot.validation(model, *runs)
        (bars,) = (each for each in ax.collections if isinstance(each, LineCollection))
        lengths = np.ptp(bars.get_segments(), axis=1)[:, 1]
        np.testing.assert_allclose(lengths, 2 * 1.96 * expected, rtol=1e-9 if runs else 0.3)
    matplotlib.pyplot.close("all")


def test_a_report_has_the_runs_and_the_laws_and_all_tables_before_its_plots(bls, model):
    assert bls("report", "model.npz")[0] == 0
    page = Path("report.html").read_text("utf-8")
    opening = html.unescape(page.partition("<figure")[0])
    for words in "from 200 runs", "Sobol indices of y", "uniform from 0 to 1", repr([*SLOPES][2]):
        assert words in opening
    assert "hit) <b>" not in page
