import base64
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from harness import assert_same_values, write_model, write_study
from matplotlib.figure import Figure

import blscore
import blsflow
from blsflow import plot
from blsflow._report.sweep_section import study_file
from blsflow._store.layout import stored_study

MARKUP = "<script>document.title='run'</script> $\\alpha{$ & <b>"
RECORD = "record = ['points', 'quadrature_error', 'best_error']"


def axes():
    return Figure().subplots()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def hostile_store(bls):
    """Unfinished, with failures, and with markup in its name, a label and a message."""
    label = MARKUP.replace("\\", "\\\\")
    model = write_model(f"assert len(x) > 999 or x[0, 0] < 0.5, {MARKUP!r}\nreturn abs(x[:, 0])")
    rest = f'[methods."{label}"]\nmethod = "c-bls"'
    for changes in {"method": f'["owls", "{label}"]'}, {"degree": [6], "method": ["leja"]}:
        path = Path(write_study(function=model, rest=rest, trials=10, **changes))
        path.write_text(path.read_text().replace('"small"', f'"{label}"'))
        bls("run", path, "-o", "out.zarr")
    return "out.zarr"


def test_users_text_stays_text_in_a_self_contained_page(bls, hostile_store):
    assert bls("report", hostile_store)[:2] == (0, "report.html\n")
    page = Page(Path("report.html").read_text("utf-8"))
    assert not page.tags & {"script", "b", "link"}
    assert f"AssertionError: {MARKUP}" in page.text
    assert "Unfinished" in page.text
    assert page.links
    assert all(link.startswith("data:image/svg+xml") for link in page.links)
    assert MARKUP in Page(base64.b64decode(page.links[0].partition(",")[2]).decode()).text
    assert bls("report", hostile_store, "-o", "tables.tex")[0] == 0
    assert r"\$\textbackslash{}alpha\{\$ \& $<$b$>$" in Path("tables.tex").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
@pytest.mark.slow
def test_a_browser_runs_none_of_it(hostile_store):
    page = blsflow.report(hostile_store).resolve()
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom user-data-dir=profile"
    flags += " no-sandbox" if os.geteuid() == 0 else ""
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert re.search("<title>&lt;script&gt;.*blscore report</title>", dom)
    assert not Page(dom).tags & {"script", "b"}


def test_a_report_replaces_only_a_report(bls, run):
    run(write_study(function=None, degree=3, trials=1))
    assert [bls("report", ".")[0] for _ in range(2)] == [0, 0]
    assert bls("report", "out.zarr", "-o", "study.toml")[0] == 2
    assert blsflow.Study.from_file("study.toml").name == "small"


def test_the_study_in_a_report_gives_the_same_store(run):
    rest = "noise = 0.1\nbudget = ['m', 9]\n[methods.a]\nmethod = 'bls'\ndelta = 0.5"
    results = run(write_study(method=["a", "owls"], rest=rest, top=RECORD))
    Path("again.toml").write_text(study_file(stored_study(results.attrs)))
    assert_same_values(run("again.toml", "again.zarr"), results)


@pytest.mark.slow
def test_recorded_points_and_errors_are_the_trials_own_after_an_extension(run):
    run(write_study(degree=[2], method=["s-bls"], top=RECORD))
    results = run(write_study(top=RECORD))
    study = blsflow.Study.from_file("study.toml")
    for cell in {"degree": 2, "method": "s-bls"}, {"degree": 4, "method": "owls"}:
        trial, stored = blsflow.replay(study, 3, **cell), results.sel(cell | {"trial": 3})
        np.testing.assert_array_equal(
            stored.points.dropna("point"), np.sort(trial.design.points, 0)
        )
        best = blscore.best_approximation(trial.design.space, trial.function)
        assert stored.best_error == best.error
        assert stored.quadrature_error == best.error_of(trial.surrogate)


def test_plots_draw_the_stored_numbers_in_one_colour_for_each_method(run):
    rest = "n_resamples = [1, 100]\nn = 40"
    results = run(write_study(degree=[4, 2], method=["c-bls", "s-bls"], rest=rest, top=RECORD))
    one = results.sel(n_resamples=100).sortby("degree")
    median = one.sel({"method": "s-bls"}).median("trial")
    by_m, by_n = (plot.error(one, x, ax=axes()) for x in "mn")
    np.testing.assert_allclose(by_m.lines[1].get_xydata().T, [median.m, median.quadrature_error])
    np.testing.assert_allclose(by_n.lines[1].get_xdata(), median.n)
    by_count = plot.against(results.sel({"degree": 2, "method": "s-bls"}), "z", ax=axes())
    assert by_count.lines[0].get_xydata()[1] == pytest.approx([100, float(median.z[0])])
    assert by_count.lines[0].get_color() == by_m.lines[1].get_color() != by_m.lines[0].get_color()
    density = plot.z_density(one.sel(degree=2), ax=axes())
    heights, edges, _ = density.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    points = plot.points(one.sel({"degree": 2, "method": "c-bls"}), ax=axes())
    np.testing.assert_allclose(points.lines[0].get_xdata(), np.polynomial.legendre.leggauss(40)[0])
    ratio = plot.error_ratio(results.sel({"degree": 2, "method": "c-bls"}), ax=axes())
    assert ratio.lines[-1].get_ydata()[1] == pytest.approx(1001)
    for ax in by_m, by_n, by_count, density, points, ratio, plot.bounds(ax=axes()):
        assert ax.get_xlabel()
        assert ax.get_ylabel()
    with pytest.raises(ValueError, match="select along degree and method and n_resamples"):
        plot.points(results)
