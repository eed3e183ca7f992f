"""Learning toward limits, against probabilities that have closed forms."""

import numpy as np
import pytest
from scipy import stats

import blscore as bls

NORMAL = stats.norm()


@pytest.mark.slow
def test_both_regions_of_a_kinked_function_are_found():
    def margin(x):
        return np.minimum(3.5 - x[:, 0], 3.6 + x[:, 1])

    truth = 1 - NORMAL.cdf(3.5) * NORMAL.cdf(3.6)
    result = bls.learn(margin, [NORMAL] * 2, budget=70, limits=(0, None), rng=0)
    estimate = result.surrogate.exceedance((0, None))
    assert estimate.low <= truth <= estimate.high
    assert estimate.high / estimate.low < 2
    near = result.points[np.abs(margin(result.points)) < 0.3]
    assert (near[:, 0] > 3).sum() >= 5
    assert (near[:, 1] < -3).sum() >= 5


def test_a_batch_is_spread_along_the_limit():
    def f(x):
        return np.column_stack([x[:, 1], np.hypot(x[:, 0] - 0.2, x[:, 1])])

    learner = bls.Learner([NORMAL] * 2, limits={1: (None, 3)}, rng=0)
    for _ in range(4):
        x = learner.ask(10)
        learner.tell(x, f(x))
    batch = np.vstack([learner.ask(6), learner.ask(6)])  # the first six are still pending
    assert len(np.unique(batch, axis=0)) == 12
    on_circle = batch[np.abs(f(batch)[:, 1] - 3) < 0.4]
    assert len(on_circle) >= 7
    assert len({(a > 0, b > 0) for a, b in on_circle}) >= 3


def test_bad_limits_cost_no_run():
    calls = []
    with pytest.raises(ValueError, match="low at or below high"):
        bls.learn(calls.append, [NORMAL], budget=20, limits=(1, 0))
    assert not calls


@pytest.mark.slow
def test_a_limit_that_is_never_reached_leaves_the_budget_to_the_whole_function():
    unit = {"low": 0, "high": 1}
    result = bls.learn(lambda x: np.exp(x[:, 0]), [unit] * 2, budget=25, limits=(None, 5), rng=0)
    assert len(result.points) == 25
    assert result.surrogate.exceedance((None, 5)).high < 1e-9
    assert result.surrogate.mean == pytest.approx(np.e - 1, rel=1e-5)
