"""`learn` and `Learner`, against closed forms and true errors."""

import numpy as np
import pytest
from oracles import GAUSSIAN, UNIFORM
from scipy import stats

import blscore as bls


def rms_error(surrogate, f):
    x = surrogate.space.sample_inputs(5000, rng=1)
    return np.sqrt(np.mean((surrogate(x) - f(x)) ** 2, axis=0))


def growth(x):
    return np.exp(x.sum(axis=1) / 2)


def test_ishigami_has_its_closed_form_indices_from_80_runs(tmp_path):
    def f(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    result = bls.learn(f, [{"low": -np.pi, "high": np.pi}] * 3, budget=80, rng=0)
    result.surrogate.save(tmp_path / "model.npz")
    surrogate = bls.load(tmp_path / "model.npz")
    np.testing.assert_allclose(
        surrogate.sobol_indices().total_order, [0.5576, 0.4424, 0.2437], atol=1e-4
    )
    np.testing.assert_allclose(surrogate.gradient([[0, 0, 0]]), [[1, 0, 0]], atol=1e-3)
    assert (len(result.points), result.converged, surrogate.z) == (80, False, np.inf)


def test_a_polynomial_is_recovered_to_rounding_from_fewer_runs_than_its_space_has():
    def f(x):
        return 1 + x[:, 0] * x[:, 3] ** 2 - 1e-4 * x[:, 5] ** 4 + x[:, 7]

    result = bls.learn(f, [UNIFORM, GAUSSIAN] * 4, budget=80, rng=0)
    assert rms_error(result.surrogate, f) < 1e-11
    assert result.error < 1e-11


def test_a_tolerance_is_met_by_the_true_error():
    result = bls.learn(growth, [UNIFORM] * 4, tolerance=1e-3, rng=0)
    assert result.converged
    assert rms_error(result.surrogate, growth) < 1e-3 * np.sqrt(result.surrogate.variance)


@pytest.mark.slow
def test_noise_is_found():
    """In the median, since about one run in twenty misses, and rounding decides which."""

    def f(x):
        return x[:, 0] * x[:, 1] + np.exp(x[:, 2])

    rng = np.random.default_rng(0)
    results = [
        bls.learn(lambda x: f(x) + rng.normal(0, 0.2, len(x)), [UNIFORM] * 4, budget=150, rng=rng)
        for _ in range(7)
    ]
    assert np.median([rms_error(each.surrogate, f) for each in results]) < 0.08
    assert np.median([each.surrogate.loo_error for each in results]) == pytest.approx(0.2, rel=0.4)


@pytest.mark.filterwarnings("ignore:the tails")
def test_any_input_of_a_polynomial_space_will_do():
    inputs = {
        "a": stats.norm(1, 2),
        "b": stats.lognorm(0.5),
        "k": stats.poisson(2),
        "g": 9.81,
        "d": [1, 2, 6],
    }
    result = bls.learn(
        lambda x: (x[:, 0] - 1) * np.log(x[:, 1]) + x[:, 2] * x[:, 4] + x[:, 3],
        inputs,
        correlation={"a": {"b": 0.6}},
        budget=60,
        rng=0,
    )
    assert result.surrogate.mean == pytest.approx(0.6 + 6 + 9.81)


def test_few_values_are_each_run_once():
    result = bls.learn(
        lambda x: np.sin(9 * x @ [1, 2.1, 3.7]), [stats.randint(0, 2)] * 3, budget=99, rng=0
    )
    assert len(np.unique(result.points, axis=0)) == len(result.points) == 8
    np.testing.assert_allclose(result(result.points), result.values, atol=1e-9)
    assert bls.learn(lambda x: 0 * x[:, 0] + 3, UNIFORM, budget=9).surrogate.mean == 3


@pytest.mark.slow
def test_a_time_series_shares_its_work():
    def f(x):
        t = np.linspace(0, 3, 1000)
        return np.exp(-(1 + 0.3 * x[:, :1]) * t) * np.cos((3 + 0.3 * x[:, 1:2]) * t)

    result = bls.learn(f, [UNIFORM] * 3, budget=60, rng=0)
    assert result.surrogate.coefficients.shape[1] == 1000
    assert rms_error(result.surrogate, f).max() < 1e-3


@pytest.mark.slow
def test_a_table_may_be_sorted_repeated_and_have_gaps():
    x = np.sort(np.random.default_rng(0).uniform(-1, 1, (80, 2)), axis=0)
    x[:, 1] = np.random.default_rng(1).permutation(x[:, 1])
    y = np.column_stack([np.abs(x).sum(axis=1), growth(x)])
    y[::2, 1] = np.nan
    learner = bls.Learner([UNIFORM] * 2, rng=0)
    learner.tell(np.repeat(x, 3, axis=0), np.repeat(y, 3, axis=0))
    with pytest.warns(bls.BlsWarning, match="160 rows are taken for copies"):
        surrogate = learner.surrogate
    true = rms_error(surrogate, lambda x: np.column_stack([np.abs(x).sum(axis=1), growth(x)]))
    assert true[1] < 1e-4
    assert 1 / 3 < learner.surrogate.loo_error[0] / true[0] < 3


def test_points_that_are_pending_are_not_asked_for_again():
    learner = bls.Learner(UNIFORM, rng=0)
    with pytest.raises(RuntimeError, match="no surrogate yet"):
        learner.surrogate  # noqa: B018
    x = np.vstack([learner.ask(1) for _ in range(6)])
    assert np.diff(np.sort(x[:, 0])).min() > 0.05
    learner.tell(x[:1].round(5), [1.0])
    assert (repr(learner), learner.error) == (
        "<Learner: 1 run, 5 asked for and not yet told>",
        np.inf,
    )
    discrete = bls.Learner(stats.randint(0, 5), rng=0)
    assert sorted(np.vstack([discrete.ask(3), discrete.ask(3)])[:, 0]) == [0, 1, 2, 3, 4]


def test_a_failing_region_is_avoided():
    def f(x):
        return np.where(x[:, 0] + x[:, 1] > 0.8, np.nan, growth(x))

    with pytest.warns(bls.BlsWarning, match="gave NaN"):
        result = bls.learn(f, [UNIFORM] * 3, budget=120, rng=0)
    assert np.isnan(result.values[60:]).mean() < 0.18  # the region's own probability
    assert result.surrogate.mean == pytest.approx((2 * np.sinh(0.5)) ** 3, abs=1e-3)


@pytest.mark.parametrize("method", [bls.learn, bls.approximate])
def test_ctrl_c_loses_no_evaluation_and_progress_is_shown(method, capsys):
    seen = []

    def one_point(x):
        if len(seen) == 13:
            raise KeyboardInterrupt
        seen.append(x)
        return x[0] * x[1]

    with pytest.raises(KeyboardInterrupt) as caught:
        method(one_point, [UNIFORM] * 2, budget=30, vectorized=False, progress=True, rng=0)
    np.testing.assert_array_equal(caught.value.known[0], seen)
    assert "/30 runs" in capsys.readouterr().err
    result = method(
        lambda x: x.prod(axis=1), [UNIFORM] * 2, budget=9, known=caught.value.known, rng=0
    )
    assert (len(result.points), result.surrogate.variance) == (22, pytest.approx(1 / 9))


def test_a_batch_is_the_size_of_each_call():
    sizes = []
    bls.learn(lambda x: sizes.append(len(x)) or growth(x), [UNIFORM] * 2, budget=23, batch=5, rng=0)
    assert sizes == [5, 5, 5, 5, 3]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_few_terms_among_twenty_inputs_are_found_after_a_false_start(seed):
    def f(x):
        return (
            x[:, 11] / (2 + x[:, 0]) + (x[:, 3] - x[:, 19]) ** 2 / 3 + x[:, 18] ** 3 + x[:, 4] / 9
        )

    result = bls.learn(f, [UNIFORM] * 20, budget=130, rng=seed)
    assert rms_error(result.surrogate, f) < 1e-4
