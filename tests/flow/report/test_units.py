"""Results in different units, on the terminal, in plots and on the page."""

import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import blscore
import blsflow
from blscore._internal import read_surrogate
from blsflow import plot
from blsflow._analysis.findings import Findings
from blsflow._cli.entry_point import main

INPUTS = {name: {"low": 0, "high": 1} for name in "ab"}
DESIGN = blscore.build_design(blscore.PolynomialSpace(INPUTS, 1), n_min=20, rng=0)
A, B = DESIGN.points.T
STEPS = {f"u t={t}": t * A + B for t in range(4)}
MODEL = DESIGN.fit(pd.DataFrame({"cutoff": 1e4 * A, "delay": 1e-6 * B, "supply": 3.3, **STEPS}))


@pytest.fixture(autouse=True)
def _figures():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def fit(capsys, results, settings="degree = 1"):
    """Run bls fit on functions of a and b, and return its stdout and stderr."""
    table = pd.DataFrame(np.random.default_rng(0).random((60, 2)), columns=["a", "b"])
    table.assign(**results).to_csv("runs.csv", index=False)
    inputs = "".join(f"inputs.{name} = {{ low = 0, high = 1 }}\n" for name in INPUTS)
    Path("problem.toml").write_text(f"[problem]\n{settings}\n{inputs}")
    assert main(["fit", "problem.toml", "runs.csv", "-o", "model.npz"]) == 0
    return capsys.readouterr()


def test_the_terminal_gives_each_result_its_indices_and_names_the_rest(capsys):
    results = {"cutoff": lambda t: 1e4 * t.a, "zero": 0.0}
    results |= dict.fromkeys("uvwxyz", lambda t: 1e-6 * t.b)
    out, err = fit(capsys, results)
    assert re.findall("Sobol indices of (.*)", out) == ["cutoff", *"uvwxy"]
    assert re.search(r"of u\n.*\n +a +0.0000 +0.0000\n +b +1.0000", out)
    assert "no room for z." in err
    assert "constant for zero, so no input matters there." in err
    assert "error is large" not in err


def test_a_large_error_is_found_in_a_small_unit(capsys):
    _, err = fit(capsys, {"cutoff": lambda t: 1e4 * t.a, "delay": lambda t: 1e-9 * np.cos(9 * t.b)})
    assert "This applies to delay. Unless" in err


@pytest.mark.parametrize("settings", ["", "degree = 1"])
def test_more_runs_are_not_advised_for_a_result_that_a_region_lacks(capsys, settings):
    results = {"u": lambda t: t.b, "settling": lambda t: t.b.where(t.a < 0.4)}
    _, err = fit(capsys, results, settings)
    assert "findings for settling are a guess" in err
    assert not re.search("add runs|raise the degree|make it stable", err)
    loaded, _ = read_surrogate("model.npz")
    assert "More runs will not help" in Findings(loaded).remarks("")[-1]


def test_each_result_or_series_has_a_panel_in_its_own_unit():
    cutoff, delay, supply, series = plot.distribution(MODEL, threshold={"delay": 9e-7}).figure.axes
    assert cutoff.patches[0].get_data().edges[-1] == pytest.approx(1e4, rel=0.01)
    assert delay.get_legend().get_texts()[-1].get_text().endswith("= 0.1")
    assert supply.get_xlim() == pytest.approx((2.97, 3.63))
    medians = np.column_stack([range(4), (np.arange(4) + 1) / 2])
    np.testing.assert_allclose(series.lines[0].get_xydata(), medians, atol=0.01)
    assert plot.sobol(MODEL, output="u").get_xlabel() == "t"
    with pytest.raises(ValueError, match="did you mean 'delay'"):
        plot.sobol(MODEL, output="dealy")


def test_the_users_axes_is_divided_and_returned():
    left, right = Figure().subplots(1, 2)
    assert plot.validation(MODEL, ax=left) is left
    panels = [ax for ax in left.figure.axes if ax is not right]
    assert [ax.get_xlabel()[7:] for ax in panels] == ["cutoff", "delay", "supply", "u"]
    assert max(ax.get_position().x1 for ax in panels) < right.get_position().x0
    own = Figure().subplots(2, 2)
    plot.sobol(MODEL, ax=own)
    assert "supply is constant" in own[1, 0].texts[0].get_text()


def test_effects_on_different_units_are_compared_in_standard_deviations():
    of_a, of_b = plot.effects(MODEL)
    for line in of_a.lines[0], of_b.lines[1]:
        x, mean = line.get_xydata().T
        np.testing.assert_allclose(mean, (x - 0.5) * 12**0.5, atol=1e-9)


def test_numbered_results_count_equally_and_many_others_are_cut_off():
    values = np.column_stack([1e6 * A, *[B] * 19])
    findings = Findings(DESIGN.fit(values))
    table = findings.sobol_table(*findings.families, 9)
    assert table.title.endswith("y1 to y20, with equal weights")
    assert [row[1] for row in table.rows] == ["0.0500", "0.9500"]
    named = DESIGN.fit(pd.DataFrame(values[:, :14], columns=list("cdefghijklmnop")))
    with pytest.warns(blscore.BlsWarning, match="no room for o, p"):
        assert len(plot.sobol(named).figure.axes) == 12


@pytest.mark.slow
def test_the_page_has_a_part_for_each_result_that_varies():
    page = blsflow.report(MODEL).read_text("utf-8")
    assert re.findall("<h3>(.*)</h3>", page) == ["cutoff", "delay", "u t=0 to u t=3"]
    assert page.count("<img") == 3 * 5
    assert page.count("weighted by variance") == 1
    assert "error is large" not in page
    assert blsflow.report(MODEL, "tables.tex").read_text("utf-8").count("Sobol indices of") == 3


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_no_table_hides_a_column_in_a_browser(tmp_path):
    values = pd.DataFrame({"cutoff_frequency_in_hertz": 1e7 + np.exp(A), "t": 1e-12 * np.exp(B)})
    page = html.escape(blsflow.report(DESIGN.fit(values)).read_text("utf-8"))
    frames = [f'<iframe width="{width}" srcdoc="{page}"></iframe>' for width in (390, 800, 1100)]
    script = """onload = () => document.body.textContent = JSON.stringify(
        [...document.querySelectorAll("iframe")].flatMap(frame =>
            [...frame.contentDocument.querySelectorAll("html, .scroll")].map(
                box => box.scrollWidth - box.clientWidth)))"""
    file = tmp_path / "frames.html"
    file.write_text(f"<body>{''.join(frames)}<script>{script}</script>", "utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}/profile"]
    command = ["chromium", *flags, "--dump-dom", file.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert json.loads(re.search(r"\[.*\]", dom)[0]) == [0] * 3 * 7
