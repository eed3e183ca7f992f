"""Launches in which some runs lack a result. The function itself is the oracle."""

import contextlib

import numpy as np
import pytest

import blscore
import blsflow

X = np.random.default_rng(0).random((500, 2))
INPUTS = {name: {"low": 0, "high": 1} for name in "ab"}


def exact(x):
    return np.column_stack([x[:, 0] + 2 * x[:, 1] ** 2, x[:, 0] * x[:, 1]])


@pytest.fixture
def learn(client, tmp_path):
    """Learn a function whose second result is absent where asked. Also return the warnings."""

    def learn(is_absent, **options):
        def measures(x):
            results = {"gain": x[0] + 2 * x[1] ** 2, "cutoff": x[0] * x[1]}
            return {"gain": results["gain"]} if is_absent(x) else results

        options |= {"vectorized": False, "client": client, "progress": False}
        with pytest.warns(blscore.BlsWarning) as caught:
            result = blsflow.learn(measures, INPUTS, tmp_path / "runs", **options)
        return result, "\n".join(str(warning.message) for warning in caught)

    return learn


@pytest.mark.slow
def test_a_tolerance_is_confirmed_on_enough_runs_that_have_the_result(learn):
    result, warnings = learn(lambda x: x[0] * 1e6 % 1 < 0.3, tolerance=0.01)
    assert result.converged
    assert np.count_nonzero(~np.isnan(result.values[:, 1])) > 64
    assert not np.isnan(result.values[:, 0]).any()
    assert "gave NaN" not in warnings
    np.testing.assert_allclose(result(X), exact(X), atol=1e-6)


@pytest.mark.slow
def test_a_region_without_a_result_ends_the_launch_unconfirmed(learn):
    result, warnings = learn(lambda x: x[0] > 0.6, tolerance=0.01)
    assert len(result.points) < 200
    assert (result.converged, result.error > 0.1) == (False, True)
    assert "give no value of cutoff" in warnings
    assert "tolerance 0.01 is confirmed except" in warnings
    np.testing.assert_allclose(result(X)[:, 0], exact(X)[:, 0], atol=1e-6)


def test_a_result_with_too_few_runs_is_left_out(learn, tmp_path):
    def is_after_third_run(x):
        for number in range(3):
            with contextlib.suppress(FileExistsError):
                (tmp_path / f"slot{number}").mkdir()
                return False
        return True

    options = {"columns": ["never", "cutoff", "gain"], "output_bounds": (0, [0.1, 1, 3])}
    result, warnings = learn(is_after_third_run, budget=20, **options)
    assert result.surrogate.output_names == ("gain",)
    assert "cutoff (in 3 of 20). To leave it out, name the other results in --columns" in warnings
    np.testing.assert_allclose(result.values, exact(result.points)[:, 0])
    np.testing.assert_allclose(result(X), exact(X)[:, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("is_regional", [False, True])
def test_a_design_is_certified_only_on_the_runs_that_have_a_result(learn, is_regional):
    is_absent = (lambda x: x[0] > 0.5) if is_regional else (lambda x: x[0] * 1e6 % 1 < 0.2)
    result, warnings = learn(is_absent, degree=3, budget=60 if is_regional else None)
    space = result.surrogate.space
    has_cutoff = ~np.isnan(result.values[:, 1])
    z_of_cutoff = blscore.stability(space, result.points[has_cutoff])
    assert blscore.stability(space, result.points) <= 0.9
    assert result.surrogate.z >= z_of_cutoff - 1e-12
    assert (z_of_cutoff > 0.9) == is_regional
    assert ("no certificate: cutoff" in warnings) == is_regional
    assert len(result.points) < 8 * space.dim
    np.testing.assert_allclose(result(X), exact(X), atol=1e-6)
