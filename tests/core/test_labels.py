"""Points and values in the containers that people have them in."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import GAUSSIAN
from scipy import stats

import blscore as bls

SPACE = bls.PolynomialSpace({"a": stats.uniform(), "b": stats.uniform()}, 1)
DESIGN = bls.build_design(SPACE, "c-bls", rng=0)
VALUES = DESIGN.points @ [1, 10]
SURROGATE = DESIGN.fit(VALUES)
SWAPPED = pd.DataFrame({"b": DESIGN.points[:, 1], "a": DESIGN.points[:, 0]})
ROW = pd.DataFrame({"b": [0.9], "a": [0.1]})


@pytest.mark.parametrize(
    "x",
    [
        ROW,
        ROW.assign(note="text"),
        ROW.rename(columns={"b": " B"}),
        ROW.iloc[0],
        ROW.to_records(index=False),
        ROW.to_dict("records"),
        {"b": [0.9], "a": 0.1},
        xr.Dataset.from_dataframe(ROW),
        xr.DataArray(ROW),
        pd.DataFrame([[0.1, 0.9]]),
    ],
)
def test_a_point_is_read_by_its_names(x):
    np.testing.assert_allclose(SURROGATE(x), [9.1])


def test_every_door_matches_by_name():
    indices = bls.fit(SPACE, SWAPPED, VALUES).sobol_indices()
    np.testing.assert_allclose(indices.first_order, [1 / 101, 100 / 101])
    np.testing.assert_array_equal(bls.build_design(SPACE, keep=SWAPPED).points, DESIGN.points)
    np.testing.assert_array_equal(SPACE(SWAPPED), SPACE(DESIGN.points))
    known, inputs = (SWAPPED, VALUES), {"a": stats.uniform(), "b": stats.uniform()}
    result = bls.approximate(lambda x: x @ [1, 10], inputs, known=known, budget=5, rng=0)
    np.testing.assert_allclose(result(ROW), [9.1])


def test_names_that_match_in_part_warn_and_go_by_position():
    with pytest.warns(bls.BlsWarning, match="none for a, so they are taken by position"):
        np.testing.assert_allclose(SURROGATE(ROW.rename(columns={"a": "alpha"})), [1.9])
    unnamed = bls.PolynomialSpace([GAUSSIAN] * 2, 1)
    np.testing.assert_array_equal(unnamed(pd.DataFrame({"x0": [1], "x1": [2]})), unnamed([[1, 2]]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "points",
    [
        {"alpha": [0.1], "b": [0.9]},
        [{"alpha": 0.1, "b": 0.9}],
        np.array([(0.1, 0.9)], dtype=[("alpha", float), ("b", float)]),
    ],
)
def test_records_with_a_wrong_key_are_refused_with_no_word_of_positions(points):
    with pytest.raises(ValueError, match=r"must have the keys \['a', 'b'\]"):
        SURROGATE(points)


def test_a_correlation_is_read_by_its_names():
    order = ["c", "a", "b"]
    matrix = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], index=order, columns=order)
    for correlation in matrix, matrix.iloc[::-1], matrix.to_dict(), {"c": {"a": 0.5}}:
        space = bls.PolynomialSpace(dict.fromkeys("abc", GAUSSIAN), 1, correlation=correlation)
        design = bls.build_design(space, rng=0)
        assert design.fit(design.points @ [1, 0, 1]).variance == pytest.approx(3)


def test_rows_that_pandas_would_align_warn():
    with pytest.warns(bls.BlsWarning, match="same row labels in different orders"):
        bls.fit(SPACE, SWAPPED, pd.Series(VALUES).sort_values())


@pytest.mark.parametrize(
    "hide",
    [
        lambda y: np.ma.masked_equal(y, -9999),
        lambda y: list(np.ma.masked_equal(y, -9999)),
        lambda y: pd.Series(y, dtype="Float64").replace(-9999, pd.NA),
    ],
)
def test_masked_means_missing(hide):
    with pytest.warns(bls.BlsWarning, match="dropped 1 of"):
        assert DESIGN.fit(hide(np.append(-9999, VALUES[1:]))).mean == pytest.approx(5.5)


def test_a_fill_value_without_its_mask_is_doubted():
    with pytest.warns(bls.BlsWarning, match="row 0 has the value -9999"):
        DESIGN.fit(np.append(-9999, VALUES[1:]))


def test_complex_and_masked_results_are_never_taken_for_numbers():
    with pytest.raises(TypeError, match="real and imaginary parts as two columns"):
        bls.approximate(lambda x: np.exp(1j * x[:, 0]), GAUSSIAN, budget=9)
    with pytest.raises(ValueError, match="got a masked value"):
        bls.best_approximation(SPACE, lambda x: np.ma.log(x[:, 0] - 0.5))


@pytest.mark.parametrize(
    ("x", "words"), [([0.1, 0.9], "in a list"), (np.zeros((2, 5)), "transpose")]
)
def test_a_wrong_shape_gets_advice(x, words):
    with pytest.raises(ValueError, match=words):
        SURROGATE(x)
