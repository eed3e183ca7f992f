import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import GAUSSIAN, UNIFORM, z_of
from scipy import stats
from spaces import SPACES

import blscore as bls


def member(space, outputs=()):
    design = bls.build_design(space, "owls", rng=0)
    return design.fit(np.random.default_rng(0).normal(size=(len(design.points), *outputs)))


def test_ishigami_has_its_closed_form_moments_and_indices():
    space = bls.PolynomialSpace([stats.uniform(-np.pi, 2 * np.pi)] * 3, 10)
    design = bls.build_design(space, "owls", n=3000, rng=0)
    x1, x2, x3 = design.points.T
    y = np.sin(x1) * (1 + 0.1 * x3**4) + 7 * np.sin(x2) ** 2
    surrogate = design.fit(np.column_stack([y, 1e3 + 0 * y]))
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance, sobol = v1 + v2 + v13, surrogate.sobol_indices()
    np.testing.assert_allclose(surrogate.mean, [3.5, 1e3], atol=2e-3)
    np.testing.assert_allclose(surrogate.variance, [variance, 0], atol=1e-2)
    np.testing.assert_allclose(sobol.first_order[:, 0] * variance, [v1, v2, 0], atol=1e-2)
    np.testing.assert_allclose(sobol.total_order[:, 0] * variance, [v1 + v13, v2, v13], atol=1e-2)
    assert not sobol.total_order[:, 1].any()


@pytest.mark.parametrize("name", SPACES)
def test_moments_and_gradients_match_quadrature_and_differences(name):
    space = SPACES[name]
    surrogate, (nodes, weights) = member(space, [2]), space.quadrature()
    values = surrogate(nodes)
    np.testing.assert_allclose(surrogate.mean, weights @ values, atol=1e-9)
    np.testing.assert_allclose(
        surrogate.variance, weights @ (values - weights @ values) ** 2, atol=1e-9
    )
    x = space.sample_inputs(5, rng=0)
    for k, step in enumerate(1e-6 * np.eye(space.n_inputs)):
        slope = (space(x + step) - space(x - step)) @ surrogate.coefficients / 2e-6
        np.testing.assert_allclose(surrogate.gradient(x)[:, k], slope, rtol=1e-5, atol=1e-7)


def test_leave_one_out_equals_refitting_without_each_point():
    space = SPACES["legendre"]
    design = bls.build_design(space, n_min=15, rng=0)
    x, y = design.points, np.abs(design.points[:, 0])
    roots = np.sqrt(design.weights)
    rows, missed = space(x) * roots[:, None], []
    for i in range(15):
        others = np.arange(15) != i
        missed.append(
            rows[i] @ np.linalg.lstsq(rows[others], (y * roots)[others])[0] - y[i] * roots[i]
        )
    assert design.fit(y).loo_error == pytest.approx(np.sqrt(np.mean(np.square(missed))))
    with pytest.warns(bls.BlsWarning, match="no point to spare"):
        assert np.isnan(bls.build_design(space, budget=6, rng=0).fit(y[:6]).loo_error)


def test_failed_runs_are_dropped_and_z_is_that_of_the_rest():
    space = SPACES["legendre"]
    design = bls.build_design(space, "owls", rng=0)
    values = np.column_stack([design.points**2, design.points])
    values[3, 0] = values[7, 1] = np.nan
    with pytest.warns(bls.BlsWarning, match="2 of 134 rows"):
        surrogate = design.fit(values)
    assert surrogate.z == pytest.approx(z_of(space, np.delete(design.points, [3, 7], axis=0)))
    np.testing.assert_allclose(surrogate([0.5]), [[0.25, 0.5]])
    with pytest.raises(ValueError, match="keep="):
        design.fit(np.where(np.arange(134) < 5, 1, np.nan))


def test_outside_the_inputs_evaluation_warns_and_fitting_is_an_error():
    space = SPACES["legendre"]
    with pytest.warns(bls.BlsWarning, match=r"row 1 has x1 = 1.5, outside \[-1, 1\]"):
        member(space)([0, 1.5])
    with pytest.raises(ValueError, match=r"row 9 has x1 = 1\.01"):
        bls.fit(space, np.linspace(-1, 1.01, 10), np.ones(10))


@pytest.mark.filterwarnings("ignore:the tails")
@pytest.mark.parametrize("name", [*SPACES, "odd inputs"])
def test_a_saved_surrogate_is_the_same_function(name, tmp_path):
    listed = stats.rv_discrete(values=([1, 4], [0.3, 0.7]))
    inputs = {"é": stats.cauchy(), "data": [1, 2, 2, 5], "c": 3, "k": stats.poisson(2), "v": listed}
    space = SPACES.get(name) or bls.PolynomialSpace(inputs, 2)
    surrogate, x = member(space, [3]), space.sample_inputs(9, rng=1)
    surrogate.save(tmp_path / "model")
    loaded = bls.load(tmp_path / "model")
    np.testing.assert_allclose(loaded(x), surrogate(x), atol=1e-12)
    np.testing.assert_array_equal(loaded.loo_error, surrogate.loo_error)
    assert (loaded.z, loaded.space.input_names) == (surrogate.z, space.input_names)


def test_what_cannot_be_saved_says_why(tmp_path):
    histogram = stats.rv_histogram(([1, 2], [0, 1, 2]))
    for space, words in (
        (bls.FunctionSpace(UNIFORM, np.sin), "holds no code"),
        (bls.PolynomialSpace(histogram, 1), "x1 has no such name"),
    ):
        with pytest.raises(ValueError, match=words):
            member(space).save(tmp_path / "model.npz")
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.npz"
    member(bls.PolynomialSpace([UNIFORM, GAUSSIAN], 2)).save(path)
    return path


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format_version": 1', '"format_version": 7', "upgrade blscore"),
        ('"norm"', '"logistic"', "differs from the one that was saved"),
        ('"norm"', '"describe"', "not a distribution"),
    ],
)
def test_an_altered_header_is_refused(saved, tmp_path, old, new, words):
    arrays = dict(np.load(saved))
    text = arrays["header"].tobytes().decode().replace(old, new)
    assert json.loads(text)
    np.savez(tmp_path / "altered.npz", **arrays | {"header": np.frombuffer(text.encode(), "u1")})
    with pytest.raises(ValueError, match=words):
        bls.load(tmp_path / "altered.npz")


def test_a_pickle_or_a_false_size_in_the_file_is_refused(saved, tmp_path):
    np.savez(tmp_path / "pickled.npz", **dict(np.load(saved)) | {"probes": np.array([{}])})
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("header.npy", header.getvalue())
    for name in "pickled.npz", "huge.npz":
        with pytest.raises(ValueError, match="damaged"):
            bls.load(tmp_path / name)


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255), st.booleans())
def test_a_damaged_file_is_refused_or_is_still_the_same(saved, where, flip, cut):
    data, damaged = bytearray(saved.read_bytes()), Path(f"{saved}.damaged")
    data[int(where * len(data))] ^= flip
    damaged.write_bytes(data[: int(where * len(data))] if cut else data)
    try:
        outcome = bls.load(damaged).coefficients.tolist()
    except ValueError as error:
        outcome = "damaged" in str(error)
    assert outcome in (True, bls.load(saved).coefficients.tolist())
