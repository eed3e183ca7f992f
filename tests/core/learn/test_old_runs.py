"""Learning from runs as people have them, and not as the learner would have chosen them."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import blscore as bls
from blscore._learn.active_learner import ActiveLearner
from blscore._learn.design_gaps import find_design_gaps
from blscore._learn.output_layout import outputs_apart
from blscore._learn.runs import tell_repeats_from_copies
from blscore._spaces.space import basis_of

UNIT = {"low": 0, "high": 1}


def learner_of(x, y, inputs=None):
    learner = bls.Learner(inputs or [UNIT] * x.shape[1], rng=0)
    learner.tell(x, y)
    return learner


@pytest.mark.slow
def test_what_was_validated_is_what_is_returned_for_dependent_columns():
    u, v = np.random.default_rng(0).random((2, 400))
    x = np.column_stack([u, u**2 + 0.01 * v, np.sin(u) - 0.01 * v**2])
    ranges = [{"low": column.min(), "high": column.max()} for column in x.T]
    with pytest.warns(bls.BlsWarning, match="nearly so: x1, x2, x3.* mean little"):
        surrogate = learner_of(x[:200], v[:200], ranges).surrogate
    assert surrogate.validate().q2 > 0.999
    assert surrogate.validate(x[200:], v[200:]).q2 > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "outcomes"])
def test_repeats_of_a_random_output_all_count(kind):
    rng = np.random.default_rng(0)
    x = np.repeat(rng.random((30, 2)), 40, axis=0)
    y = rng.poisson(0.3 + x[:, 0]) if kind == "counts" else rng.random(1200) < x[:, 0] / 4
    mean, variance = (0.8, 0.8) if kind == "counts" else (0.125, 0.104)
    with pytest.warns(bls.BlsWarning, match="taken for repeats of a random output"):
        surrogate = learner_of(x, 1.0 * y).surrogate
    assert surrogate.mean == pytest.approx(mean, abs=4 * np.sqrt(variance / 1200))
    assert surrogate.loo_error == pytest.approx(np.sqrt(variance), rel=0.3)


@pytest.mark.slow
def test_a_table_given_twice_gives_the_same_model():
    rng = np.random.default_rng(0)
    x = rng.random((30, 2))
    y = np.exp(x[:, 0]) + 0.1 * rng.standard_normal(30)
    with pytest.warns(bls.BlsWarning, match="30 rows are taken for copies"):
        twice = learner_of(np.vstack([x, x]), np.append(y, y)).surrogate
    np.testing.assert_array_equal(twice.coefficients, learner_of(x, y).surrogate.coefficients)


@given(st.integers(0, 2**32), st.integers(1, 3))
def test_copies_of_a_table_of_repeats_leave_one_table(seed, times):
    rng = np.random.default_rng(seed)
    x = np.repeat(rng.random((20, 1)), 10, axis=0)
    table = np.column_stack([x, rng.poisson(1, len(x))])
    given_rows = rng.permutation(np.tile(table, (times, 1)))
    is_kept, (diagnostic,) = tell_repeats_from_copies(given_rows[:, :1], given_rows[:, 1:])
    assert sorted(given_rows[is_kept].tolist()) == sorted(table.tolist())
    assert ("copies" in diagnostic.message) == (times > 1)


def test_runs_outside_a_narrowed_range_are_left_out_if_they_spoil_the_fit():
    x = np.linspace(0, 2, 21)[:, None]
    with pytest.warns(bls.BlsWarning, match="leaves out 10 runs outside .* x1 from 1.1 to 2"):
        result = bls.learn(lambda x: x[:, 0], UNIT, budget=1, known=(x, np.minimum(x, 1)), rng=0)
    assert (len(result.points), result.surrogate.mean) == (22, pytest.approx(0.5))
    with pytest.raises(ValueError, match="must lie within the declared inputs"):
        learner_of(x + 5, x)


def test_runs_outside_the_ranges_are_reported_once_even_if_the_values_are_malformed():
    x = np.append(np.linspace(0, 1, 11), np.arange(10.0, 20))[:, None]
    with (
        pytest.warns(bls.BlsWarning, match="left out: 10 of 21") as caught,
        pytest.raises(ValueError, match="values must have shape"),
    ):
        learner_of(x, x[:11])
    assert len(caught) == 1


def grid(*levels):
    return np.array(list(itertools.product(*(np.linspace(0, 1, k) for k in levels))))


def one_at_a_time(d, levels, base):
    axis = np.linspace(0, 1, levels)[:, None]
    return np.unique(np.vstack([np.where(np.arange(d) == k, axis, base) for k in range(d)]), axis=0)


RANDOM = np.random.default_rng(1).random((60, 3))
MANY = np.random.default_rng(1).random((250, 3))


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (one_at_a_time(3, 11, 0.5), "no run varies x1 with x2, x1 with x3, x2 with x3"),
        (one_at_a_time(2, 20, [0.1, 0.8]), "no run varies x1 with x2"),
        (grid(4, 4, 4), r"a few values \(x1 at 4, x2 at 4, x3 at 4\)"),
        (grid(2, 2, 2), r"a few values \(x1 at 2"),
        (grid(20, 3), r"a few values \(x2 at 3\)"),
        pytest.param(RANDOM[:, [0, 1, 0]], "nearly so: x1, x3", marks=pytest.mark.slow),
        (np.column_stack([RANDOM, (2 * RANDOM[:, 0] - 1) ** 2]), "nearly so: x4"),
        (RANDOM * [1, 1, 0.5], r"not cover x3 above 0.49\d*, which has 5\d% of"),
        (np.where(RANDOM < 0.5, RANDOM / 2, 0.5 + RANDOM / 2)[:, :1], "x1 between 0.2.* and 0.7"),
    ],
)
def test_what_the_runs_cannot_show_is_named_once(x, words):
    learner = learner_of(x, x.sum(axis=1))
    with pytest.warns(bls.BlsWarning, match=words):
        assert learner.surrogate(x) == pytest.approx(x.sum(axis=1), abs=1e-3)
    assert learner.error >= 0


def waves(x):
    return np.sin(5 * x[:, 0]) + x[:, 2] * np.exp(2 * x[:, 1])


@pytest.mark.parametrize(
    ("x", "f"),
    [
        (one_at_a_time(3, 11, 0.5), lambda x: x.sum(1) + 12 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5)),
        *((grid(k, k, k), waves) for k in (2, 3, 4, 5)),
        (RANDOM * [1, 1, 0.5], lambda x: x.sum(axis=1) + 3 * np.maximum(x[:, 2] - 0.6, 0)),
        (MANY[MANY[:, 0] + MANY[:, 1] < 1.1], lambda x: np.minimum(x[:, :2].sum(1), 1.1)),
    ],
)
def test_the_error_allows_for_what_the_runs_cannot_show(x, f, tmp_path):
    learner, new = learner_of(x, f(x)), np.random.default_rng(2).random((4000, 3))
    with pytest.warns(bls.BlsWarning, match="like those of the runs.* Over all the declared"):
        surrogate = learner.surrogate
    true = surrogate.validate(new, f(new)).rms_error
    assert true / 4 < surrogate.loo_error < 4 * true
    surrogate.save(tmp_path / "model.npz")
    with pytest.warns(bls.BlsWarning, match="the error is a guess"):
        bls.load(tmp_path / "model.npz")


def test_a_part_in_which_all_runs_failed_is_named():
    learner = learner_of(RANDOM, np.where(RANDOM[:, 2] > 0.6, np.nan, RANDOM[:, 0]))
    with pytest.warns(bls.BlsWarning, match="with x3 ≥ 0.6.*its error is unknown"):
        assert learner.surrogate.mean == pytest.approx(0.5)


def test_new_points_go_where_the_old_runs_are_not():
    x = np.linspace(0, 0.3, 20)[:, None]
    assert np.count_nonzero(learner_of(x, np.sin(3 * x)).ask(6) > 0.4) >= 3


def test_runs_in_another_unit_than_their_law_are_named():
    inputs = {"load": stats.norm(12_000, 1000), "width": UNIT}
    x = RANDOM[:, :2] * [4, 1] + [10, 0]
    with pytest.warns(bls.BlsWarning, match=r"load from 96\d\d to 1.43.*have 10.* units"):
        learner_of(x, x[:, 1], inputs).surrogate  # noqa: B018


@pytest.mark.slow
def test_known_runs_warn_only_while_the_new_ones_leave_them_blind():
    def f(x):
        return np.abs(x[:, 0] - 0.15)

    x = RANDOM[:30, :1] * 0.3
    assert bls.learn(f, UNIT, budget=20, known=(x, f(x)), rng=0).error < 0.1
    x = np.random.default_rng(0).random((60, 6)) * 0.3
    with pytest.warns(bls.BlsWarning, match="not cover"):
        bls.learn(lambda x: x[:, 0], [UNIT] * 6, budget=1, known=(x, x[:, 0]), rng=0)


@given(st.integers(0, 2**32), st.integers(4, 200))
def test_random_points_of_any_law_raise_no_alarm(seed, n):
    laws = [UNIT, stats.norm(5, 2), stats.gamma(2), stats.poisson(2), stats.bernoulli(0.2), 3.0]
    correlation = np.eye(6)
    correlation[1, 2] = correlation[2, 1] = 0.98
    space = bls.PolynomialSpace(laws, 0, correlation=correlation)
    assert (
        find_design_gaps(basis_of(space).inputs, space.sample_inputs(n, rng=seed)).descriptions
        == ()
    )


def three_smooth(x):
    return np.column_stack([x[:, 0] * x[:, 1], np.exp(x[:, 2]), np.sin(x[:, 0]) + x[:, 1] ** 2])


def series(x, count=40):
    times = np.linspace(0.1, 2, count)
    return np.exp(-x[:, :1] * times) * (1 + x[:, 1:2] * times)


def step(x):
    return 1.0 * (x[:, :2].sum(axis=1, keepdims=True) > 1)


@pytest.mark.slow
@pytest.mark.parametrize("f", [three_smooth, series])
@pytest.mark.parametrize("first", [10, 100])
def test_a_step_spoils_no_other_output(f, first):
    x, fresh = np.split(np.random.default_rng(0).random((600, 3)), [100])
    values = np.hstack([f(x), step(x)])
    learner = learner_of(x[:first], values[:first])
    assert learner.error > 0  # which makes it fit, before it can tell the outputs apart
    learner.tell(x[first:], values[first:])
    missed = learner.surrogate(fresh)[:, :-1] - f(fresh)
    assert np.sqrt(np.mean(missed**2)) < 1e-6


@given(st.integers(0, 2**32), st.integers(9, 100), st.integers(20, 200), st.sampled_from([0, 1e-3]))
def test_a_series_stays_together_and_a_step_beside_it_does_not(seed, count, n, noise):
    rng = np.random.default_rng(seed)
    x = rng.random((n, 2))
    values = series(x, count) + noise * rng.standard_normal((n, count))
    assert not outputs_apart(values).any()
    assert np.flatnonzero(outputs_apart(np.hstack([values, step(x)]))).tolist() == [count]


def test_the_inner_learner_keeps_its_diagnostics_and_does_not_warn():
    space = bls.PolynomialSpace(UNIT, 0)
    learner = ActiveLearner.for_space(space, (0, 0.2), np.random.default_rng(0))
    x = np.append(np.linspace(0, 0.3, 12), [0.3, 2.0])[:, None]
    new_runs = learner.runs.check(x, x[:, 0])
    learner.tell(new_runs)
    assert [each.code for each in new_runs.diagnostics] == ["runs_out_of_range"]
    assert [each.code for each in learner.caveats] == ["design_gaps"]
    codes = [each.code for each in learner.pop_diagnostics()]
    assert codes == ["values_outside_bounds", "equal_rows"]
    assert learner.pop_diagnostics() == []
