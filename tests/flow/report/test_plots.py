"""What the plots draw, against the stored numbers and closed forms."""

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import blscore
import blsflow
from blsflow import plot

UNIFORM = stats.uniform(-1, 2)
SWEEP = {
    "degree": 4,
    "method": ["c-bls", "s-bls"],
    "delta": [0.5, 0.7, 0.9],
    "n_resamples": [1, 10, 100],
}
DESIGN = blscore.build_design(
    blscore.PolynomialSpace({"a": UNIFORM, "b": UNIFORM}, 3), "owls", rng=0
)
A, B = DESIGN.points.T
SINGLE = DESIGN.fit(A + A * B**2 + 2 * B)
SERIES = DESIGN.fit(np.column_stack([0 * A, A, A + B, B, 2 * B]))


@pytest.fixture(autouse=True)
def _figures():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def results(client, tmp_path_factory):
    study = blsflow.Study(function="runge", inputs=UNIFORM, sweep=SWEEP, trials=12)
    store = tmp_path_factory.mktemp("sweep") / "sweep.zarr"
    return blsflow.run(study, store, client=client, progress=False).load()


def texts(legend):
    return [each.get_text() for each in legend.get_texts() if each.get_text()]


def test_strategy_selects_a_method_whatever_is_done_to_the_dataset(results):
    expected = results.n.sel({"method": "s-bls"}).mean()
    for each in (
        results,
        results.reindex({"method": ["s-bls", "c-bls"]}),
        results.sortby("method", ascending=False),
    ):
        assert each.n.sel(strategy="s-bls").mean() == expected
    assert blsflow.summarize(results).n_mean.sel(strategy="s-bls").mean() == pytest.approx(expected)
    assert results.stack(cell=["method", "delta"]).sizes["cell"] == 6


def test_results_can_be_chunked_and_copied(results):
    expected = results.n.sel(strategy="s-bls").mean()
    assert results.chunk("auto").n.sel(strategy="s-bls").mean().compute() == expected
    assert blsflow.summarize(results).chunk("auto").chunks
    results.to_netcdf("copy.nc")
    assert xr.load_dataset("copy.nc").n.sel(strategy="s-bls").mean() == expected


def test_the_overview_has_each_cells_medians(results):
    table = blsflow.overview(results)
    cell = results.sel(strategy="s-bls", delta=0.7, n_resamples=10)
    row = table.loc["s-bls", 0.7, 10]
    assert table.shape == (18, 8)
    np.testing.assert_allclose(row[["n", "z"]], [cell.n.median(), cell.z.median()])
    np.testing.assert_allclose(row[["low", "high"]], np.sort(np.log10(cell.error))[[2, 9]])
    assert len(blsflow.overview(cell)) == 1


def test_without_a_swept_degree_the_axis_is_what_was_swept(results):
    ax = plot.error(results)
    assert ax.get_xlabel() == "bound on Z, δ"
    assert [len(line.get_xdata()) for line in ax.lines] == [3] * 6
    assert sorted(texts(ax.get_legend())) == ["M = 1", "M = 10", "M = 100", "c-bls", "s-bls"]
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 6


def test_keys_map_to_rows_columns_and_colours_under_one_legend(results):
    axes = plot.against(results, "n", "delta", row="strategy", hue="n_resamples", lw=4)
    assert axes.shape == (2, 1)
    assert [ax.get_title() for ax in axes.flat] == SWEEP["method"]
    assert [ax.get_legend() for ax in axes.flat] == [None, None]
    assert texts(*axes[0, 0].figure.legends) == ["M = 1", "M = 10", "M = 100"]
    line = axes[1, 0].lines[2]
    expected = results.n.sel(strategy="s-bls", n_resamples=100).median("trial")
    np.testing.assert_allclose(line.get_ydata(), expected)
    assert (line.get_linewidth(), line.get_color()) == (4, axes[0, 0].lines[2].get_color())
    mine = Figure().subplots(1, 3)
    assert list(plot.z_density(results, col="delta", ax=mine)[0]) == list(mine)


def test_the_bands_are_quantiles_or_order_statistics(results):
    one = results.sel(strategy="s-bls", delta=0.9)
    z = np.sort(one.z.sel(n_resamples=1))
    for band, ends in ("spread", np.quantile(z, [0.1, 0.9])), ("confidence", z[[2, 9]]):
        corners = plot.against(one, band=band).collections[0].get_paths()[0].vertices
        np.testing.assert_allclose(np.unique(corners[corners[:, 0] == 1, 1]), ends)
    with pytest.warns(blscore.BlsWarning, match="too few trials"):
        plot.against(one.isel(trial=[0, 1, 2]), band="confidence")
    line = plot.z_density(one, cumulative=True).lines[0]
    np.testing.assert_allclose(line.get_xydata()[1:].T, [z, np.arange(1, 13) / 12])


def test_many_densities_stand_in_rows(results):
    ax = plot.z_density(results)
    assert len({patch.get_data().baseline.item() for patch in ax.patches}) == 9
    assert ax.get_yticklabels()[0].get_text() == "δ = 0.5, M = 1"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hue": "detla"}, "did you mean 'delta'"),
        ({"x": "delta", "col": "delta"}, "must be different keys"),
        ({"band": "ci"}, "choose from spread, confidence"),
        ({"col": "delta", "ax": Figure().subplots()}, "1 by 3"),
    ],
)
def test_bad_options_are_refused(results, options, words):
    with pytest.raises(ValueError, match=words):
        plot.against(results, **options)


def test_a_report_of_a_selection_opens_on_its_table_and_on_n(results):
    page = blsflow.report(results.sel(n_resamples=10)).read_text("utf-8")
    assert page.index("<table") < page.index("<img")
    assert page.partition("<figcaption>")[2].startswith("Runs against δ")
    assert "72 trials done" in page


@pytest.mark.slow
def test_plots_of_a_learned_surrogate_follow_its_predictions_and_not_its_expansion():
    x = np.random.default_rng(0).random((20, 2))
    learner = blscore.Learner([{"low": 0, "high": 1}] * 2, output_bounds=(None, [9, 1]), rng=0)
    learner.tell(x / 2 + [0, 0.25], np.column_stack([x[:, 1], x[:, 0]]))
    with pytest.warns(blscore.BlsWarning, match="do not cover"):
        surrogate = learner.surrogate
    a, mean = plot.effects(surrogate, output=1)[0].lines[0].get_xydata().T
    np.testing.assert_allclose(mean, np.minimum(2 * a, 1), atol=0.03)
    assert plot.distribution(surrogate, output=1).patches[0].get_data().edges[-1] == 1


def test_main_effects_are_the_conditional_means():
    first, second = (ax.lines[0].get_xydata().T for ax in plot.effects(SINGLE))
    np.testing.assert_allclose([first[1], second[1]], [4 / 3 * first[0], 2 * second[0]], atol=1e-12)
    linked = blscore.PolynomialSpace([stats.norm()] * 2, 1, correlation=[[1, 0.8], [0.8, 1]])
    design = blscore.build_design(linked, rng=0)
    x, mean = plot.effects(design.fit(design.points[:, 1]))[0].lines[0].get_xydata().T
    np.testing.assert_allclose(mean, 0.8 * x, atol=4 * 0.6 / np.sqrt(1000))


def test_sobol_indices_are_bars_or_lines_along_a_series():
    widths = [bar.get_width() for bar in plot.sobol(SERIES, output="y3", confidence=0.9).patches]
    np.testing.assert_allclose(widths, 0.5)
    total_of_b = plot.sobol(SERIES, output=slice(None)).lines[0]
    np.testing.assert_allclose(total_of_b.get_ydata(), [np.nan, 0, 0.5, 1, 1], atol=1e-12)


def test_the_distribution_and_the_validation_show_the_surrogates_values():
    ax = plot.distribution(SERIES, output=-1, threshold=1)
    np.testing.assert_allclose(ax.patches[0].get_data().values, 0.25, rtol=0.05)
    assert texts(ax.get_legend())[-1] == "P(above 1) = 0.25"
    median = plot.distribution(SERIES, output=slice(None)).lines[0]
    np.testing.assert_allclose(median.get_ydata(), np.zeros(5), atol=0.01)
    x = DESIGN.space.sample_inputs(9, rng=1)
    dots = plot.validation(SINGLE, x, x[:, 0], s=3).collections[0].get_offsets()
    np.testing.assert_allclose(dots.T, [x[:, 0], SINGLE(x)])
