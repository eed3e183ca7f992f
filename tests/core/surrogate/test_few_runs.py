"""A prior that was fitted to few runs is too sure of itself, and the deviations allow for that."""

import numpy as np
import pytest

import blscore as bls
from blscore._surrogate import predictive_std

pytestmark = pytest.mark.filterwarnings("ignore::blscore.BlsWarning")

INPUTS = [{"low": 0, "high": 1}] * 3
FRESH_POINTS = np.random.default_rng(99).random((1000, 3))


def peak(x):
    return 1 / (1 + 3 * np.square(x - 0.3).sum(axis=1))


def predictions(n_runs, seed):
    """Return the means and standard deviations at the fresh points."""
    points = np.random.default_rng(seed).random((n_runs, 3))
    learner = bls.Learner(INPUTS, rng=seed)
    learner.tell(points, peak(points))
    return learner.surrogate.predict(FRESH_POINTS, return_std=True)


def coverage(n_runs, seed):
    """Return the fraction of true values within 1.96 standard deviations of the prediction."""
    mean, std = predictions(n_runs, seed)
    errors = np.abs(mean - peak(FRESH_POINTS))
    return np.mean(errors <= 1.96 * std)


def test_twelve_runs_get_more_than_twice_the_deviation_of_their_prior(monkeypatch):
    _, std = predictions(12, seed=0)
    monkeypatch.setattr(predictive_std, "_FEW_RUNS", 0.0)
    _, without_allowance = predictions(12, seed=0)
    assert np.median(std / without_allowance) > 2


@pytest.mark.slow
def test_the_interval_from_twelve_runs_holds_most_true_values():
    """The manual promises about 95% on average. The bound allows for having only eight designs."""
    coverages = [coverage(12, seed) for seed in range(8)]
    assert np.mean(coverages) >= 0.9
