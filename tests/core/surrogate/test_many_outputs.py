"""Thousands of outputs are worked on in blocks, which must not show in any result."""

import numpy as np
import pytest

import blscore as bls
from blscore._surrogate import predictor, sampling

INPUTS = [{"low": 0, "high": 1}] * 3
pytestmark = pytest.mark.filterwarnings("ignore:.*(error|peak)")


def findings(correlation):
    points = np.random.default_rng(0).random((20, 3))
    times = np.linspace(0.1, 5, 50)
    values = np.exp(-points[:, :1] * times) * np.sin((1 + points[:, 1:2]) * times) + points[:, 2:]
    learner = bls.Learner(INPUTS, correlation=correlation, rng=0)
    learner.tell(points, values)
    surrogate = learner.surrogate
    moments = surrogate.moments()
    sobol = surrogate.sobol_indices(confidence=0.95)
    assert sobol.total_order_error.any()  # so the indices were sampled
    return [
        surrogate.coefficients,
        moments.mean_low,
        moments.variance_high,
        sobol.first_order_low,
        sobol.total_order,
        sobol.total_order_high,
    ]


@pytest.mark.parametrize(
    "correlation",
    [None, pytest.param([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], marks=pytest.mark.slow)],
)
def test_blocks_of_outputs_and_of_points_change_nothing(monkeypatch, correlation):
    monkeypatch.setattr(sampling, "WORK_FOR_INDICES", 1)  # which gives the fewest points
    whole = findings(correlation)
    monkeypatch.setattr(predictor, "_OUTPUTS_AT_ONCE", 7)
    monkeypatch.setattr(sampling, "_MOST_VALUES", 50 * 100)
    for in_blocks, expected in zip(findings(correlation), whole, strict=True):
        np.testing.assert_allclose(in_blocks, expected, rtol=1e-7, atol=1e-10)
