"""Point clouds whose columns are separated by spaces, and that have words in them."""

import pytest

from blsflow._errors import InputError
from blsflow._problem.cloud import read_cloud


def read(folder, text, **keys):
    (folder / "cloud.txt").write_text(text)
    return read_cloud("points", {"file": "cloud.txt", **keys}, folder)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("x kind\n1 steel\n2 wood\n", {}),
        ("kind x\nsteel 1\nwood 2\n", {}),
        ("# x kind\r\n1 steel\r\n2 wood\r\n", {}),
        ("x y kind\n1 3 steel\n2 4 wood\n", {"columns": ["x", "kind"]}),
    ],
)
def test_a_word_is_named_as_the_cause(tmp_path, text, keys):
    with pytest.raises(InputError, match=r"line 2: kind is 'steel', .* separated by spaces"):
        read(tmp_path, text, **keys)


def test_both_remedies_work(tmp_path):
    text = "x y kind\n1 3 steel\n2 4 wood\n"
    numbers, _ = read(tmp_path, text, columns=["x", "y"])
    assert numbers.points.points.tolist() == [[1, 3], [2, 4]]
    for delimiter in ",\t":
        whole, _ = read(tmp_path, text.replace(" ", delimiter))
        assert whole.points.points.tolist() == [[1, 3, 0], [2, 4, 1]]


def test_a_missing_column_is_not_blamed_on_words(tmp_path):
    with pytest.raises(InputError, match="no header line has a column 'z'"):
        read(tmp_path, "x y\n1 3\n2 4\n", columns=["x", "z"])


def test_columns_that_are_read_as_one_warn(tmp_path):
    _, (doubt,) = read(tmp_path, "x y kind\n1 2 mild steel\n2 3 wood\n3 5 mild steel\n")
    assert "'x y kind' is taken as a single input" in doubt.message
    assert read(tmp_path, "kind\nsteel\nwood\n")[1] == []
