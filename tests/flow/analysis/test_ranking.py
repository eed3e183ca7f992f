"""Rankings, against a count by hand; and how often their intervals hold."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import blscore
import blsflow

NAMES = "win_share", "mean_rank", "ratio_to_best"


def results_of(errors, status=1, n=10):
    """From errors with the axes (method, problem, trial)."""
    dims, errors = ("method", "problem", "trial"), np.asarray(errors, float)
    status = np.broadcast_to(status, errors.shape)
    variables = {"error": np.where(status == 1, errors, np.nan), "n": n + 0 * errors}
    labels = {
        dim: [f"{dim[0]}{k}" for k in range(errors.shape[i])] for i, dim in enumerate(dims[:2])
    }
    return xr.Dataset({k: (dims, v) for k, v in (variables | {"status": status}).items()}, labels)


@given(st.integers(2, 5), st.integers(1, 4), st.integers(1, 6), st.integers(0, 999))
def test_the_ranking_is_that_of_a_count_by_hand(methods, problems, trials, seed):
    rng = np.random.default_rng(seed)
    errors = rng.integers(1, 5, (methods, problems, trials)) * 10.0 ** rng.integers(
        -9, 9, (problems, 1)
    )
    expected = np.zeros((methods, 3))
    for problem, trial in itertools.product(range(problems), range(trials)):
        met = errors[:, problem, trial]
        is_best = met == met.min()
        expected += np.transpose(
            [is_best / is_best.sum(), stats.rankdata(met), np.log(met / met.min())]
        )
    expected /= problems * trials
    expected[:, 2] = np.exp(expected[:, 2])
    table = blsflow.rank(results_of(errors).transpose("trial", ...))
    assert table.mean_rank.is_monotonic_increasing
    np.testing.assert_allclose(table.sort_index()[list(NAMES)], expected)
    for name in NAMES:
        assert (table[f"{name}_low"] <= table[name]).all()
        assert (table[name] <= table[f"{name}_high"]).all()


def test_a_failure_is_a_loss_and_a_pending_trial_is_left_out():
    errors = [[[1, 1, 1, 1]], [[2, 2, 2, 0.1]]]
    table = blsflow.rank(results_of(errors, [[[1, 2, 2, 0]], [[1, 1, 2, 1]]])).sort_index()
    assert table.win_share.tolist() == [1 / 3, 1 / 3]
    assert table.failed.tolist() == [2, 1]
    np.testing.assert_allclose(table.ratio_to_best, [100 ** (1 / 3), 20 ** (1 / 3)])


def test_unequal_sizes_and_cells_that_are_left_out_are_said():
    with pytest.warns(blscore.BlsWarning, match="n differs.* from 10 to 30"):
        table = blsflow.rank(results_of(np.ones((2, 1, 3)), n=np.array([10, 30])[:, None, None]))
    assert table.n.tolist() == [10, 30]
    with pytest.warns(blscore.BlsWarning, match="1 of 2 cells are left out"):
        blsflow.rank(results_of(np.arange(12).reshape(2, 2, 3), [[[1], [1]], [[1], [0]]]))
    with pytest.raises(ValueError, match="two or more"):
        blsflow.rank(results_of(np.ones((1, 2, 3))))


@pytest.mark.parametrize(("problems", "trials", "shared"), [(1, 30, 0), (8, 6, 0), (8, 10, 1)])
@pytest.mark.slow
def test_the_intervals_cover(problems, trials, shared):
    """With `shared`, the problems of a trial repeat each other, and tell no more than one does."""
    rng, repeats = np.random.default_rng(0), 200
    means = np.array([0, 0.4, 1, 2.5])[:, None, None]

    def drawn(count):
        noise = rng.standard_normal((4, 1 if shared else problems, count))
        return results_of(np.exp(means + noise) * np.ones((problems, 1)))

    truth = blsflow.rank(drawn(100_000)).sort_index()
    tables = [blsflow.rank(drawn(trials)).sort_index() for _ in range(repeats)]
    for name in NAMES:
        covered = sum(truth[name].between(t[f"{name}_low"], t[f"{name}_high"]) for t in tables)
        assert covered.min() >= stats.binom.ppf(0.001, repeats, 0.95)
    assert np.median([(t.mean_rank_high - t.mean_rank_low).max() for t in tables]) < 2.2


@pytest.fixture(scope="module")
def raced_store(client, tmp_path_factory):
    def zero(space, points, values, *, weights, rng):
        return lambda x: 0 * x[:, 0]

    problems = {"small": {"function": "franke"}, "large": {"function": "borehole"}}
    sweep = {"degree": 1, "budget": [20, 40], "method": ["lhs", "owls"]}
    sweep["estimator"] = ["least_squares", zero]
    study = blsflow.Study("raced", problems=problems, sweep=sweep, trials=4)
    store = tmp_path_factory.mktemp("raced") / "out.zarr"
    blsflow.run(study, store, client=client, progress=False)
    return store


@pytest.fixture
def raced(raced_store):
    return blsflow.open_results(raced_store).load()


def test_pairs_compete_and_the_command_prints_them(raced, raced_store, bls):
    table = blsflow.rank(raced)
    assert set(table.index[2:]) == {"lhs + zero", "owls + zero"}
    assert table.mean_rank.iloc[2:].tolist() == [3.5, 3.5]
    assert set(blsflow.rank(raced.sel(strategy="lhs")).index) == {"least_squares", "zero"}
    status, out, _ = bls("summary", raced_store, "--rank", "--format", "csv")
    assert (status, [line.split(",")[0] for line in out.splitlines()[1:]]) == (0, list(table.index))


def test_latex_has_the_methods_as_columns_and_the_best_in_bold(raced):
    text = blsflow.report(raced, "r.tex").read_text()
    medians = np.log10(raced.error).median("trial").sel(problem="large", budget=40)
    row = next(line for line in text.splitlines() if line.startswith("large & $40$"))
    cells = row.split(" & ")[2:]
    assert [re.search(r"\$(.*)\$", each)[1] for each in cells] == [
        f"{v:.2f}" for v in medians.values.flat
    ]
    assert "textbf" in cells[medians.values.argmin()]
    assert "textbf" not in cells[medians.values.argmax()]
    assert r"median $\log_{10}$ error" in text


def test_a_report_opens_on_the_ranking_the_profile_and_the_heat_map(raced):
    page = blsflow.report(raced).read_text()
    assert re.findall(r"<details open><summary>([^,]*)", page) == [
        "raced: ranking by error over 4 cells"
    ]
    captions = re.findall(r"<figcaption>(\w+ \w+)", page)
    assert captions[:2] == ["Performance profile", "The error"]
    assert Path("report.html").read_text().count("<img") == 4


def test_the_profile_and_the_heat_map_show_the_ratios(raced):
    ratios = raced.error / raced.error.min(["method", "estimator"])
    own = ratios.sel(strategy="owls", estimator="least_squares")
    ax = blsflow.plot.ranking(raced)
    factors, shares = next(
        k for k in ax.lines if k.get_label() == "owls + least_squares"
    ).get_data()
    np.testing.assert_allclose(shares, [(own <= each).mean() for each in factors])
    ax = blsflow.plot.ranking(raced, "heatmap")
    column = [each.get_text() for each in ax.get_xticklabels()].index("owls + least_squares")
    means = np.exp(np.log(own).mean(["budget", "trial"]))
    np.testing.assert_allclose(ax.images[0].get_array()[:, column], means)
    pyplot.close("all")


def test_problems_get_their_own_axes(raced):
    def is_shared(**options):
        axes = blsflow.plot.error(raced, **options)
        return axes[0, 0].get_ylim() == axes[0, 1].get_ylim()

    assert [is_shared(), is_shared(col="problem"), is_shared(sharey=True)] == [False, False, True]
    assert is_shared(row="problem", col="method")
    assert not is_shared(row="problem", col="method", sharey=False)
    pyplot.close("all")


@pytest.mark.slow
def test_a_log_axis_has_labels_that_read_as_their_values(raced):
    line = raced.sel(problem="small", strategy="lhs", estimator="zero")
    for scale, span in itertools.product([1e-12, 1e-5, 0.05, 1, 3e7], [1.01, 1.6, 9, 40, 1e9]):
        line["error"] = 0 * line.error + xr.DataArray([scale, scale * span], dims="budget")
        ax = blsflow.plot.error(line)
        ax.figure.canvas.draw()
        low, high = ax.get_ylim()
        shown = [each for each in ax.get_yticklabels() if low <= each.get_position()[1] <= high]
        assert len(shown) >= 2
        assert not ax.yaxis.get_offset_text().get_text()
        for label in shown:
            power = r"\$\\mathdefault\{(.*?)(\\times)?10\^\{(.*)\}\}\$"
            text = re.sub("^e", "1e", re.sub(power, r"\1e\3", label.get_text()))
            assert float(text) == pytest.approx(label.get_position()[1], rel=1e-9, abs=0)
        pyplot.close("all")


def test_own_methods_look_like_no_other(run):
    def first(space, *, rng):
        return rng.uniform(-1, 1, 9), "uniform"

    def second(space, *, rng):
        return first(space, rng=rng)

    sweep = {"degree": [1, 2], "method": [first, "s-bls", "lhs", "sobol", second]}
    lines = blsflow.plot.error(run(blsflow.Study(function="runge", sweep=sweep, trials=1))).lines
    assert len({line.get_color() for line in lines}) == 5
    assert len({line.get_marker().lower() for line in lines[:3]}) == 3
    pyplot.close("all")


@given(st.integers(0, 999), st.booleans())
def test_a_score_is_ranked_from_the_top(seed, may_be_negative):
    scores = np.random.default_rng(seed).integers(1, 6, (3, 2, 4)) - 3.0 * may_be_negative
    scores[0, 0, 0] = -1 if may_be_negative else 1
    results = results_of(scores).rename(error="r2")
    table = blsflow.rank(results, of="r2", higher_is_better=True).sort_index()
    best = scores.max(axis=0)
    wins = (scores == best) / (scores == best).sum(axis=0)
    np.testing.assert_allclose(table.win_share, wins.mean(axis=(1, 2)))
    np.testing.assert_allclose(table.mean_rank, stats.rankdata(-scores, axis=0).mean(axis=(1, 2)))
    np.testing.assert_allclose(table.gap_to_best, (best - scores).mean(axis=(1, 2)))
    ratios = np.nan if may_be_negative else stats.gmean((best / scores).reshape(3, -1), axis=1)
    np.testing.assert_allclose(table.ratio_to_best, ratios)


def test_a_failure_is_a_loss_when_higher_is_better_too():
    results = results_of([[[4, 4]], [[2, 2]]], [[[1, 2]], [[1, 1]]])
    table = blsflow.rank(results, higher_is_better=True).sort_index()
    assert table.win_share.tolist() == [0.5, 0.5]
    np.testing.assert_allclose(table.ratio_to_best, np.sqrt([10, 2]))


def test_no_error_loses_to_an_error_and_is_no_failure():
    """Of three problems, the first has n < m for both methods, and the second for one."""
    results = results_of([[[np.nan], [np.nan], [1]], [[np.nan], [5], [2]]])
    results = results.assign(n=results.n.fillna(10)).assign_coords(m=("problem", [20, 20, 5]))
    table = blsflow.rank(results).sort_index()
    assert table.win_share.tolist() == [0.5, 0.5]
    assert table.no_error.tolist() == [1, 0]
    assert "failed" not in table
