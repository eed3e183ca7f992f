"""Just past each stated limit, and damaged or random files: a refusal, and never a traceback."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from harness import write_study
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import GAUSSIAN, UNIFORM
from scipy import stats

import blscore
import blsflow
from blsflow._errors import InputError
from blsflow._execution.cluster_file import read_cluster_file
from blsflow._files.tables import read_table
from blsflow._study.problem_file import load_problem_file

LINE = blscore.PolynomialSpace(UNIFORM, 1)


def study(**changes):
    return blsflow.Study(**{"inputs": UNIFORM, "sweep": {"degree": 1}, "trials": 1} | changes)


def sparse_file(size):
    with open("big", "wb") as file:
        file.truncate(size)
    return Path("big")


PAST_THE_EDGE = {
    "1,000 distributions": lambda: blscore.PolynomialSpace([UNIFORM] * 1001, 0),
    "at most 1,000, got 1001": lambda: blscore.PolynomialSpace(UNIFORM, 1001),
    "at most 250 for x1": lambda: blscore.PolynomialSpace(GAUSSIAN, 251),
    "at most 200 for x1": lambda: blscore.PolynomialSpace(stats.beta(2, 2), 201),
    "m = 200,704 .* limit of 200,000": lambda: blscore.PolynomialSpace(
        [UNIFORM] * 2, 447, index_set="tensor"
    ),
    "limit of 100,000": lambda: blscore.PolynomialSpace([UNIFORM] * 500, 2),
    "limit of 4 GB": lambda: blscore.build_design(LINE, n=250_000_001),
    "n_resamples must be at most": lambda: blscore.build_design(LINE, n_resamples=10**12 + 1),
    "1,000,001 distinct": lambda: blscore.PolynomialSpace(np.arange(10**6 + 1), 1),
    "1 to 200 labels": lambda: blscore.PolynomialSpace({"a": {"labels": [*range(201)]}}, 1),
    "too narrow": lambda: blscore.PolynomialSpace(stats.norm(1, 0.9e-12), 1),
    "limit of 2,000,000": lambda: blscore.PolynomialSpace([UNIFORM] * 2, 1).quadrature(1415),
    "n_nodes must be between": lambda: blscore.FunctionSpace(UNIFORM, lambda x: x + np.zeros(2049)),
    "1 to 100,000 numbers": lambda: study(inputs=np.arange(100_001)),
    "100,002 cells": lambda: study(sweep={"degree": [1, 2], "n": range(9, 50_010)}),
    "limit of 100,000,000": lambda: study(sweep={"degree": [1, 2]}, trials=50_000_001),
    "limit of 1,000,000,000": lambda: study(
        sweep={"degree": 1, "budget": 11}, trials=10**8, record=["points"]
    ),
    "n_test must be between": lambda: study(sweep={"degree": 1, "n_test": 10**7 + 1}),
    "n_test must be at most 9,090,909": lambda: study(
        inputs=[UNIFORM] * 11, sweep={"degree": 1, "n_test": 10**7}
    ),
    "workers must be between": lambda: blsflow.run(study(), "out.zarr", workers=1025),
    "limit of 10 MB": lambda: blsflow.Study.from_file(sparse_file(10**7 + 1)),
    "limit of 200 MB": lambda: read_table(sparse_file(2 * 10**8 + 1), ["x"]),
}


@pytest.mark.parametrize("words", PAST_THE_EDGE)
def test_just_past_a_limit_is_refused(words):
    with pytest.raises(ValueError, match=words):
        PAST_THE_EDGE[words]()


@pytest.mark.parametrize("key", ["z/c/0/0/0", "status/c/0/0/0", "method/c/0", "m/c/0", "zarr.json"])
@pytest.mark.parametrize("damage", ["cut", "flip", "delete"])
def test_a_damaged_store_is_refused_and_never_misread(bls, key, damage):
    shutil.copytree(Path(__file__).parents[1] / "formats" / "store-1.zarr", "out.zarr")
    file = Path("out.zarr", key)
    data = bytearray(file.read_bytes())
    data[-6] ^= 0xFF
    file.write_bytes(data[: len(data) // 2] if damage == "cut" else data)
    if damage == "delete":
        file.unlink()
    status, out, err = bls("summary", "out.zarr")
    if (key, damage) == ("status/c/0/0/0", "delete"):  # which only means that all is pending
        assert "pending" in out
    else:
        assert status == 2
        assert "damaged" in err or "not a result store" in err


ODD_VALUES = [
    "0",
    "-1",
    "1e300",
    "nan",
    "inf",
    "true",
    '""',
    '"m"',
    '"0m"',
    '"a:b"',
    "[]",
    "[[]]",
    "{}",
]
ODD_VALUES += [
    "[1, 'a']",
    "[[1], [2, 3]]",
    "{ a = 1 }",
    "1979-05-27",
    "9" * 30,
    "1e-300",
    '"\\u0000"',
    "2.5",
]
RICH_STUDY = """\
name = "a"
description = "b"
seed = 1
trials = 2
record = ["points"]
[problem]
function = "rational"
vectorized = true
index_set = "tensor"
correlation = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
[problem.inputs]
y = [1, 2]
x.distribution = "beta"
x.a = 2
x.b = 3
x.low = 0
x.high = 1
z.values = [1, 2]
z.probabilities = [0.5, 0.5]
[sweep]
degree = [1]
method = ["a"]
budget = "m"
noise = 0
[methods.a]
method = "bls"
delta = 0.5
[precision]
of = "z"
within = 1
"""
PROBLEM = RICH_STUDY[RICH_STUDY.index("[problem]") : RICH_STUDY.index("[sweep]")].replace(
    "vectorized = true", "degree = 1"
)
CLUSTER = 'scheduler = "slurm"\ncores = 1\nmemory = "1GB"\nwalltime = "1"\n'
CLUSTER += 'setup = ["a"]\nlogs = "l"\nwait = "1h"\ntls = true\ndriver.cores = 1\n'
READERS = {
    "study": (blsflow.Study.from_file, RICH_STUDY),
    "problem": (load_problem_file, PROBLEM + "[design]\nbudget = 9\nmethod = 'bls'\n"),
    "cluster": (read_cluster_file, CLUSTER),
}


@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
@pytest.mark.parametrize("kind", READERS)
def test_any_odd_value_at_any_key_is_accepted_or_named(kind):
    read, text = READERS[kind]
    path, lines, messages = Path("odd.toml"), text.splitlines(), []
    path.write_text(text)
    read(path)
    for i, line in enumerate(lines):
        key = line.partition(" = ")[0] if " = " in line else line.strip("[]")
        for changed in ["", *(f"{key} = {value}" for value in ODD_VALUES)]:
            path.write_text("\n".join([*lines[:i], changed, *lines[i + 1 :]]))
            try:
                read(path)
            except InputError as error:
                messages.append(str(error))
    assert len(messages) > 10 * len(lines)
    assert all(message.startswith("odd.toml: ") for message in messages)


EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 4),
        st.binary(max_size=3) | st.sampled_from([b'"', b",", b";", b"\n", b"e9", b"."]),
    ),
    max_size=4,
)


def edited(data, edits):
    for where, length, insert in edits:
        at = int(where * len(data))
        data = data[:at] + insert + data[at + length :]
    return data


@settings(max_examples=300)
@given(EDITS)
@pytest.mark.slow
def test_random_edits_to_files_raise_only_input_errors(edits):
    path = Path(write_study())
    path.write_bytes(edited(path.read_bytes(), edits))
    with contextlib.suppress(InputError):
        assert blsflow.Study.from_file(path).trials > 0
    path.write_bytes(edited(b'title\nx;"a b";y\n1,5;2e3;#N/A\n-2;1.000,25;3\n', edits))
    with contextlib.suppress(InputError):
        values, _ = read_table(path, ["x", "y"]).numbers(["x", "a b", "y"])
        assert not np.isinf(values).any()
