import numpy as np
import pytest
from oracles import z_of
from spaces import SPACES

import blscore as bls

pytestmark = pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)


def test_optimal_draws_have_identity_gram_within_the_chernoff_bound(space):
    n = bls.sample_size(space.dim, delta=0.05, eta=1e-6)
    assert z_of(space, space.sample_optimal(n, rng=0)) <= 0.05


def test_the_basis_is_orthonormal_under_its_quadrature(space):
    points, weights = space.quadrature()
    rows = space(points) * np.sqrt(weights)[:, None]
    np.testing.assert_allclose(rows.T @ rows, np.eye(space.dim), atol=1e-10)


def test_weights_and_stability_follow_their_definitions(space):
    x = space.sample_optimal(3 * space.dim, rng=0)
    np.testing.assert_allclose(space.weight(x), 1 / (space(x) ** 2).mean(axis=1))
    for size in (1, len(x)):
        assert bls.stability(space, x[:size]) == pytest.approx(z_of(space, x[:size]), abs=1e-12)


def test_members_are_recovered_to_rounding(space):
    coefficients = np.random.default_rng(0).normal(size=(space.dim, 3))
    design = bls.build_design(space, rng=0)
    values = space(design.points) @ coefficients
    for surrogate in design.fit(values), bls.fit(space, design.points, values):
        np.testing.assert_allclose(surrogate.coefficients, coefficients, atol=1e-12)
        assert surrogate.z == pytest.approx(design.z, abs=1e-12)


def test_the_winner_is_the_one_that_scoring_every_candidate_finds(space):
    for n in (space.dim + 1, 5 * space.dim):
        plan = bls.DesignPlan(space, "bls", n=n, n_resamples=200, rng=1)
        scores = [z_of(space, plan.build([(0.0, i)]).points) for i in range(200)]
        z, index = plan.search(0, 0, 200)
        assert z == pytest.approx(min(scores), abs=1e-12)
        assert scores[index] == pytest.approx(z, abs=1e-12)


def test_bad_points_are_named(space):
    with pytest.raises(ValueError, match="x must have shape"):
        space(np.zeros((2, space.n_inputs + 1)))
    with pytest.raises(ValueError, match="finite, got nan in row 0"):
        space(np.full((1, space.n_inputs), np.nan))
    with pytest.raises(TypeError, match="real numbers"):
        space([["a"] * space.n_inputs])
