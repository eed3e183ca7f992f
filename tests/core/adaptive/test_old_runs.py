"""Learning from runs as people have them, and not as the learner would have chosen them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blscore as bls
from blscore._adaptive._repeats import told_from_copies

UNIT = {"low": 0, "high": 1}


def learner_of(x, y, inputs=None):
    learner = bls.Learner(inputs or [UNIT] * x.shape[1], rng=0)
    learner.tell(x, y)
    return learner


def test_what_was_validated_is_what_is_returned_for_dependent_columns():
    u, v = np.random.default_rng(0).random((2, 400))
    x = np.column_stack([u, u**2 + 0.01 * v, np.sin(u) - 0.01 * v**2])
    ranges = [{"low": column.min(), "high": column.max()} for column in x.T]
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
    is_kept, words = told_from_copies(given_rows[:, :1], given_rows[:, 1:])
    assert sorted(given_rows[is_kept].tolist()) == sorted(table.tolist())
    assert ("copies" in words) == (times > 1)


def test_runs_outside_a_narrowed_range_are_left_out_unless_all_are():
    x = np.linspace(0, 2, 21)[:, None]
    with pytest.warns(bls.BlsWarning, match="left out: 10 of 21; row 11 has x1 = 1.1"):
        result = bls.learn(lambda x: x[:, 0], UNIT, budget=1, known=(x, np.minimum(x, 1)), rng=0)
    assert (len(result.points), result.surrogate.mean) == (12, pytest.approx(0.5))
    with pytest.raises(ValueError, match="must lie within the declared inputs"):
        learner_of(x + 5, x)
