"""Phase diagrams, and plots of a summary's estimates, against counts by hand and closed forms."""

import math
import re

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.path import Path as Polygon
from scipy import stats

import blscore
import blsflow
from blsflow import plot
from blsflow._report.style import label_categories

UNIT = {"low": -1, "high": 1}
DEGREES = {2: 1, 8: 7, 4: 3}  # by m
SIZES = {
    "11m": lambda m: 11 * m,
    "m/2": lambda m: m // 2,
    "2m": lambda m: 2 * m,
    "m*log(m)+3": lambda m: math.ceil(m * math.log(m) + 3),
    "30m": lambda m: 30 * m,
}
IN_ORDER = ["m/2", "2m", "m*log(m)+3", "11m", "30m"]
TRIALS = 20
RATE = 1.9 * math.log(1.9) - 0.9  # of the Chernoff bound, at δ = 0.9


@pytest.fixture(autouse=True)
def _figures():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def run_study(client, tmp_path_factory):
    def run(**keywords):
        store = tmp_path_factory.mktemp("phase") / "phase.zarr"
        return blsflow.run(blsflow.Study(**keywords), store, client=client, progress=False).load()

    return run


@pytest.fixture(scope="module")
def results(run_study):
    sweep = {"degree": list(DEGREES.values()), "method": ["sls", "owls", "bls"], "n": list(SIZES)}
    sweep |= {"n_resamples": 3, "n_test": 20}
    return run_study(
        function="runge", inputs=UNIT, sweep=sweep, record=["condition"], trials=TRIALS
    )


@pytest.fixture(scope="module")
def owls(results):
    return results.sel(strategy="owls")


@pytest.fixture(scope="module")
def by_problem(run_study):
    """m changes with the problem and with the number of inputs, and the size is a budget."""
    problems = {
        name: {"function": "rational", "inputs": UNIT, "degree": degree}
        for name, degree in {"cubic": 3, "linear": 1}.items()
    }
    sweep = {"n_inputs": [1, 2], "method": ["owls", "s-bls"], "budget": [40, 12], "n_test": 20}
    return run_study(problems=problems, sweep=sweep, trials=3)


@pytest.fixture(scope="module")
def rare(run_study):
    sweep = {"degree": 1, "method": ["sls", "owls"], "n": [1, 6, 30]}
    with pytest.warns(blscore.BlsWarning, match="only for the method owls"):
        return run_study(inputs=UNIT, sweep=sweep, record=["instability"], trials=5)


def cells_at(collection, x, y):
    return [
        k
        for k, path in enumerate(collection.get_paths())
        if Polygon(path.vertices).contains_point((x, y))
    ]


def value_at(ax, x, y):
    (cell,) = cells_at(ax.collections[0], x, y)
    return ax.collections[0].get_array()[cell]


def labelled(artists, start):
    return [each for each in artists if each.get_label().startswith(start)]


def curve(ax, start):
    (line,) = labelled(ax.lines, start)
    return line.get_xydata().T


def texts(labels):
    return [each.get_text() for each in labels]


def test_each_cell_stands_at_its_own_m_and_n(results):
    axes = plot.phase(results)
    assert [ax.get_title() for ax in axes.flat] == ["sls", "owls", "bls"]
    for ax in axes.flat:
        for m, degree in DEGREES.items():
            for label, size in SIZES.items():
                z = results.z.sel(strategy=ax.get_title(), degree=degree, sample_size=label)
                assert value_at(ax, m, size(m)) == (z <= 0.9).mean()
    turned = plot.phase(results.sel(strategy="owls"), "n", "degree", "z_mean")
    z = results.z.sel(strategy="owls", degree=7, sample_size="11m")
    assert value_at(turned, 88, 7) == pytest.approx(z.mean())


@pytest.mark.filterwarnings("ignore:.*least n:blscore.BlsWarning")
def test_the_curves_are_the_least_n_and_the_theorems_n_where_it_holds(results):
    plain, optimal, boosted = plot.phase(results, probability=0.8).flat
    m = np.array([2, 4, 8])
    assert not labelled(plain.lines, "theorem")
    for ax, count in (optimal, 1), (boosted, 3):
        proved = np.ceil(m * np.log(2 * m / 0.2 ** (1 / count)) / RATE)
        np.testing.assert_array_equal(curve(ax, "theorem"), [m, proved])
        table = blsflow.least_n(results.sel(strategy=ax.get_title()), probability=0.8).sort_index()
        np.testing.assert_array_equal(curve(ax, "least n for"), [m, table.n])
    bars = np.array(boosted.collections[-1].get_segments())[..., 1]
    np.testing.assert_array_equal(bars, table[["n_low", "n_high"]])
    turned = plot.phase(results.sel(strategy="bls"), "n", "m", probability=0.8)
    np.testing.assert_array_equal(curve(turned, "theorem"), [proved, m])


def test_another_event_has_its_own_curve_and_no_theorem(owls):
    ax = plot.phase(owls, of="p_good", events={"good": "condition <= 9"}, probability=0.5)
    table = blsflow.least_n(owls, event="condition <= 9", probability=0.5).sort_index()
    np.testing.assert_array_equal(curve(ax, "least n for P(condition ≤ 9)")[1], table.n)
    assert not labelled(ax.lines, "theorem")
    never = plot.phase(owls, of="condition < 1")
    np.testing.assert_array_equal(curve(never, "least n is larger"), [[2, 4, 8], [60, 120, 240]])
    with pytest.warns(blscore.BlsWarning, match="falls as n grows"):
        assert not labelled(plot.phase(owls, of="condition > 9").lines, "least n")


def test_cells_without_a_value_or_with_missing_trials_are_marked(owls):
    broken = owls.copy(deep=True)
    broken.status.loc[{"degree": 3, "sample_size": "11m", "trial": [0, 1]}] = 2
    broken.status.loc[{"degree": 7, "sample_size": "30m"}] = 0
    ax = plot.phase(broken, of="error")
    expected = {
        "has failed trials": [(4, 44)],
        "unfinished": [(8, 240)],
        "no value": [(8, 240), (2, 1), (4, 2), (8, 4)],
    }
    for label, places in expected.items():
        (marks,) = labelled(ax.collections, label)
        assert len(marks.get_paths()) == len(places)
        assert all(cells_at(marks, *place) for place in places)
    assert value_at(ax, 4, 44) == np.median(owls.error.sel(degree=3, sample_size="11m")[2:])
    assert [line.get_label() for line in ax.lines] == ["n = m"]
    singular = plot.phase(owls, of="condition").collections[0]
    colours = singular.to_rgba(singular.get_array())
    assert tuple(colours[cells_at(singular, 8, 4)[0]]) == tuple(singular.cmap.get_over())


def test_two_sizes_that_are_equal_in_a_column_share_its_cell(owls):
    twins = owls.assign_coords(sample_size=["11m", "m/2", "2m", "m+4", "30m"])
    heat_map = plot.phase(twins).collections[0]
    assert len(heat_map.get_paths()) == 15
    below, above = cells_at(heat_map, 4, 7.9), cells_at(heat_map, 4, 14)
    assert len(below) == len(above) == 1
    assert below != above


def test_a_budget_and_the_number_of_inputs_make_a_diagram_with_panels(by_problem):
    axes = plot.phase(by_problem, of="z")
    assert [ax.get_title() for ax in axes[0]] == ["cubic, owls", "cubic, s-bls"]
    z = by_problem.z.sel(problem="cubic", strategy="owls", n_inputs=2, budget=12)
    assert value_at(axes[0, 0], 10, 12) == z.median()
    optimal, subsampled = plot.phase(by_problem.sel(problem="cubic"), "n_inputs", "budget").flat
    proved = [math.ceil(m * math.log(2 * m / 0.05) / RATE) for m in (4, 10)]
    np.testing.assert_array_equal(curve(optimal, "theorem"), [[1, 2], proved])
    assert not labelled(subsampled.lines, "theorem")


@pytest.mark.parametrize("name", ["value", "x"])
def test_a_users_key_may_have_any_name(owls, name):
    doubled = owls.expand_dims({name: [5, 7]})
    z = owls.z.sel(degree=3, sample_size="2m").median()
    ax = plot.against(doubled.sel(degree=3, sample_size="2m"), "z", name)
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [[5, 7], [z, z]])
    assert value_at(plot.phase(doubled.sel(degree=3), name, of="z"), 7, 8) == z


def band_at(ax, x):
    corners = ax.collections[0].get_paths()[0].vertices
    return np.unique(corners[corners[:, 0] == x, 1])


def test_against_draws_each_kind_of_estimate_with_its_own_interval(results):
    one = results.sel(strategy="owls", degree=3)
    cell = one.sel(sample_size="2m")
    for name, happened in {
        "p_stable": cell.z <= 0.9,
        "condition <= 9": cell.condition <= 9,
    }.items():
        exact = stats.binomtest(int(happened.sum()), TRIALS).proportion_ci()
        ax = plot.against(one, name, "n")
        assert ax.lines[0].get_xydata()[1] == pytest.approx([8, happened.values.mean()])
        np.testing.assert_allclose(band_at(ax, 8), exact)
    student = stats.ttest_1samp(cell.z, 0).confidence_interval
    np.testing.assert_allclose(band_at(plot.against(one, "z_mean", "n"), 8), student())
    summary = blsflow.summarize(one, confidence=0.5)
    np.testing.assert_allclose(band_at(plot.against(summary, "z_mean", "n"), 8), student(0.5))
    quartile = plot.against(one, "z_q25", "n", band=None).lines[0]
    assert quartile.get_ydata()[1] == pytest.approx(np.quantile(cell.z, 0.25))
    logs = np.log10(results.error.sel(degree=3, sample_size="11m"))
    ax = plot.against(results.sel(degree=3), "log10_error_diff", "n", versus="bls")
    difference = (logs.sel(strategy="owls") - logs.sel(strategy="bls")).mean()
    assert dict(curve(ax, "owls").T)[44] == pytest.approx(difference)
    assert ax.get_yscale() == "linear"


def test_the_bound_stands_beside_the_failures_of_optimal_draws_only(rare, owls):
    ax = plot.against(rare, "instability", "n")
    n = np.array([1, 6, 30])
    means = rare.instability.sel(strategy="owls").mean("trial")
    assert ax.get_yscale() == "log"
    np.testing.assert_allclose(ax.lines[1].get_xydata().T, [n, means])
    assert [line.get_label() for line in ax.lines] == ["sls", "owls", "owls, theorem's bound"]
    bound = np.minimum(4 * np.exp(-n * RATE / 2), 1)
    np.testing.assert_allclose(ax.lines[2].get_ydata(), bound)
    assert len(plot.against(rare, "instability", "n", theorem=False).lines) == 2
    stable = plot.against(rare, "p_stable", "n", theorem=True)
    assert [line.get_label() for line in stable.lines] == ["sls", "owls", "owls, theorem's bound"]
    np.testing.assert_allclose(stable.lines[2].get_ydata(), 1 - bound)
    counted = plot.against(owls.sel(degree=1), "z > delta", "n")
    assert 60 not in counted.lines[0].get_xdata()  # no failure was seen there
    assert curve(counted, "owls, upper limit")[:, -1] == pytest.approx(
        [60, 1 - 0.025 ** (1 / TRIALS)]
    )


def test_sizes_in_m_stand_in_order_of_value(results, owls):
    by_size = plot.against(owls, "z", "degree", hue="n")
    legend = [text.rpartition(" ")[2] for text in texts(by_size.get_legend().get_texts())]
    assert legend == IN_ORDER
    greens = [line.get_color()[1] for line in by_size.lines]
    assert greens == sorted(set(greens))
    assert texts(plot.against(owls, "z", "sample_size").get_xticklabels()) == IN_ORDER
    titles = [ax.get_title() for ax in plot.z_density(owls, col="n").flat]
    assert [title.removeprefix("n drawn = ") for title in titles] == IN_ORDER
    rows = texts(plot.ranking(results.sel(degree=7), "heatmap").get_yticklabels())
    assert [row.removeprefix("n drawn = ") for row in rows] == IN_ORDER[1:]


def test_x_is_m_whichever_key_changes_it(by_problem):
    part = by_problem.sel(strategy="owls", budget=40)
    across_problems = plot.error(part.sel(n_inputs=1), "m").lines[0].get_xydata().T
    errors = part.error.sel(n_inputs=1, problem=["linear", "cubic"]).median("trial")
    np.testing.assert_allclose(across_problems, [[2, 4], errors])
    across_inputs = plot.error(by_problem, "m")
    assert [list(ax.lines[0].get_xdata()) for ax in across_inputs.flat] == [[4, 10], [2, 3]]
    by_m = plot.error(by_problem.sel(problem="cubic", strategy="owls"), "budget", hue="m")
    assert texts(by_m.get_legend().get_texts()) == ["owls, m = 4", "owls, m = 10"]


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda r: plot.error(r.sel(degree=3), "m"), "x is 'm'"),
        (lambda r: plot.against(r, "z", "n_resamples"), "x is 'n_resamples'"),
        (lambda r: plot.z_density(r.sel(degree=3), ax=Figure().subplots(), sharey=True), "sharey"),
    ],
)
def test_an_argument_of_an_earlier_release_that_has_no_effect_warns(owls, draw, words):
    with pytest.warns(blscore.BlsWarning, match=words):
        draw(owls)


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda r: plot.against(r, "p_stable", band="spread"), "band must be 'confidence' or None"),
        (lambda r: plot.against(r, "z", events={"a": "z < 1"}), "events has no use"),
        (lambda r: plot.against(r, "z_mean", versus="owls"), "versus has no use"),
        (lambda r: plot.against(r, "z", theorem=True), "theorem bounds only"),
        (lambda r: plot.against(r, "conditon"), "did you mean 'condition'"),
        (lambda r: plot.phase(r.sel(strategy="sls"), theorem=True), "covers only owls"),
        (lambda r: plot.phase(r, y="method", probability=0.5), "need the swept n or budget"),
        (lambda r: plot.phase(r.sel(degree=3)), "no swept key changes"),
        (lambda r: plot.phase(r, col="degree"), "must be different keys"),
        (lambda r: plot.phase(r, ax=Figure().subplots()), "1 by 3"),
    ],
)
def test_an_argument_that_cannot_be_followed_is_refused(results, draw, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        draw(results)


def test_cells_with_fewer_than_m_points_change_no_plot_of_the_error(results):
    whole = results.sel(degree=7)
    fitted = whole.drop_sel(sample_size="m/2")
    for draw in (lambda part: plot.error(part, "n")), plot.ranking:
        with_short, without = draw(whole), draw(fitted)
        assert with_short.viewLim.bounds == without.viewLim.bounds
        for line, expected in zip(with_short.lines, without.lines, strict=True):
            np.testing.assert_array_equal(line.get_xydata(), expected.get_xydata())


@pytest.mark.parametrize("shift", [0, -5])
@pytest.mark.slow
def test_a_ranking_of_scores_measures_from_the_highest(results, shift):
    part = results.sel(degree=3, sample_size=["11m"])
    scored = part.assign(score=1 / part.z + shift)
    best = scored.score.max("method")
    losses = best - scored.score if shift else best / scored.score
    ax = plot.ranking(scored, of="score", higher_is_better=True)
    steps, shares = curve(ax, "sls")
    np.testing.assert_allclose(shares, [(losses.sel(strategy="sls") <= k).mean() for k in steps])
    ax = plot.ranking(scored, "heatmap", of="score", higher_is_better=True)
    means = losses.mean("trial") if shift else np.exp(np.log(losses).mean("trial"))
    expected = means.sel(strategy=texts(ax.get_xticklabels()))
    np.testing.assert_allclose(ax.images[0].get_array().ravel(), expected.values.ravel())


def captions_of(page):
    return re.findall(r"<figcaption>(.*?)</figcaption>", page)


@pytest.mark.slow
def test_a_report_opens_on_the_phase_diagram_and_shows_records_and_notices(owls, rare):
    noticed = owls.sel(degree=[1, 3]).assign_attrs(unchecked="holds errors that were not checked")
    page = blsflow.report(noticed).read_text("utf-8")
    assert captions_of(page)[0].startswith("Phase diagram")
    assert "The condition number against n" in captions_of(page)
    assert "The least n at which P(Z ≤ δ) reaches 0.95" in page
    assert '<p class="warning">The store holds errors that were not checked.' in page
    captions = captions_of(blsflow.report(rare).read_text("utf-8"))
    assert [text for text in captions if text.startswith(("Phase", "P(Z &gt; δ)"))] == [
        "P(Z &gt; δ) by splitting, with 95% intervals and the theorem&#39;s bound, against n"
    ]


@pytest.mark.slow
def test_a_report_has_no_empty_panel_for_cells_without_an_error(results):
    captions = captions_of(blsflow.report(results.sel(degree=[1, 3])).read_text("utf-8"))
    of_errors = [text for text in captions if text.startswith("Error against m")]
    assert [text.rpartition(" = ")[2] for text in of_errors] == IN_ORDER[1:]


def test_many_short_names_on_an_axis_are_slanted():
    ax = Figure().subplots()
    label_categories(ax.xaxis, ["m/2", "m", "2m"])
    assert ax.get_xticklabels()[0].get_rotation() == 0
    label_categories(
        ax.xaxis, ["m/2", "m", "1.5m", *(f"{k}m" for k in (2, 3, 4, 6, 8, 12, 16, 24))]
    )
    assert ax.get_xticklabels()[0].get_rotation() > 0
