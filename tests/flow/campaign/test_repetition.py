"""The check of an edited function or reader. The model itself notes each call, in `calls`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from simulators import calls, rows, write_simulator

from blsflow._campaign.repetition import difference, most_telling
from blsflow._readers.results import Result

FORMATS = Path(__file__).parents[2] / "formats"
MODEL = """\
import sys
import numpy as np
sys.path.insert(0, "{home}/lib")
import gains

generator = np.random.default_rng(0)
def make(n):
    return generator.random(n)
C = make(2)

def f(x, rng):
    with open("{home}/calls", "a") as file:
        print("start", *x[0], file=file)
    return gains.GAIN * (x @ C) + 0.001 * rng.random()
"""
PROBLEM = """\
[problem]
function = "model.py:f"
inputs = { a = { low = 0, high = 1 }, b = { low = 0, high = 1 } }
"""


@pytest.fixture
def learn(bls, client):
    def learn(budget, *arguments, file="sim.toml"):
        address = client.scheduler.address
        return bls("learn", file, "--scheduler", address, "--budget", budget, *arguments)

    return learn


def edit(file, old, new):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


def contents(folder="sim-runs"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def as_of_an_earlier_release(folder="sim-runs"):
    journal = Path(folder, "log/journal.jsonl")
    events = [json.loads(line) for line in journal.read_text().splitlines()]
    for event in events:
        for key in "code", "model", "seed":
            event.pop(key, None)
    journal.write_text("".join(json.dumps(event) + "\n" for event in events))


@pytest.mark.slow
def test_an_edit_is_checked_by_one_run_and_refused_if_that_differs(learn):
    Path("lib").mkdir()
    Path("lib/gains.py").write_text("GAIN = 2.0\n")
    Path("model.py").write_text(MODEL.format(home=Path.cwd()))
    Path("sim.toml").write_text(PROBLEM)
    assert learn(5)[0] == 0

    before = contents()
    edits = [
        ("model.py", "C = make(2)", "OTHER = make(5)\nC = make(2)"),
        ("lib/gains.py", "2.0", "2.000001"),
        ("sim.toml", "a = { low = 0, high = 1 }, b", "b = { low = 0, high = 1 }, a"),
    ]
    for file, old, new in edits:
        edit(file, old, new)
        status, _, err = learn(6)
        assert (status, "Repeating run-" in err, "and now gives" in err) == (2, True, True), file
        assert contents() == before
        edit(file, new, old)
    assert len(calls("start")) == 5 + 3
    assert set(calls("start")[:5]) >= set(calls("start")[5:7])

    edit("model.py", "C = make(2)", "C = make(2)\nOTHER = make(5)")
    edit("sim.toml", "[problem]", "seed = 7\n[problem]")  # the run keeps its own generator
    first = rows()
    status, _, err = learn(6)
    assert (status, "the same result" in err, len(calls("start"))) == (0, True, 8 + 2)
    assert (rows()[:5], len(rows())) == (first, 6)

    edit("model.py", "def f", "# A comment.\nUNUSED = 3\ndef f")
    assert "Repeating" not in learn(6)[2]

    edit("lib/gains.py", "2.0", "3.25")
    assert (learn(7, "--accept-changes")[0], len(calls("start"))) == (0, 10 + 1)
    edit("lib/gains.py", "3.25", "6.5 / 2")
    assert "run-0007 will be repeated" in learn(7, "--dry-run")[2]
    status, _, err = learn(7)
    assert (status, "run-0007 gave the same" in err) == (0, True)


@pytest.mark.slow
def test_a_folder_of_format_1_is_checked_once(learn):
    shutil.copytree(FORMATS / "runs-1", "runs")
    problem = FORMATS / "runs-1.toml"
    for budget, is_checked in (11, True), (12, False):
        status, _, err = learn(budget, "-o", "runs", file=problem)
        assert (status, "Repeating" in err) == (0, is_checked)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blscore.BlsWarning")
def test_an_old_folder_of_a_noisy_function_extends_and_an_edit_has_a_way_out(learn):
    model = "import numpy as np\ng = np.random.default_rng(5)\n"
    Path("model.py").write_text(model + "def f(x):\n    return x[:, 0] + g.random()\n")
    Path("sim.toml").write_text(PROBLEM)
    assert learn(8)[0] == 0
    as_of_an_earlier_release()
    assert "Repeating" not in learn(8)[2]  # there is no run to make
    status, _, err = learn(9)
    assert (status, "Repeating" in err, len(rows())) == (0, True, 9)
    edit("model.py", "import numpy as np", "import numpy as np\nnp.random.seed(1)")
    edit("model.py", "default_rng(5)", "default_rng()")
    status, _, err = learn(10)
    assert (status, "is only noise, go on with --accept-changes" in err) == (2, True)


@pytest.mark.slow
def test_an_edited_reader_is_checked_on_the_kept_folders(learn):
    write_simulator()
    edit("sim.toml", '"out.json"', '"reader.py:read"')
    Path("reader.py").write_text(
        "import json\nSTEPS = iter([1, 2])\nFACTOR = next(STEPS)\n"
        "def read(folder):\n    return FACTOR * json.load(open(folder / 'out.json'))['y']\n"
    )
    assert learn(4)[0] == 0
    edit("reader.py", "FACTOR = next", "OTHER = next(STEPS)\nFACTOR = next")
    status, _, err = learn(5)
    assert (status, "and now gives" in err, "--reread" in err) == (2, True, True)
    edit("reader.py", "[1, 2]", "[0, 1]")
    assert (learn(5)[0], len(calls("start"))) == (0, 5)


def test_the_run_to_repeat_is_one_that_can_show_an_edit():
    points = np.array(
        [[0.5, 0], [1, 0.5], [0.3, 0.4], [0.4, 0.6], [0.6, 0.3], [0.2, 1], [0.7, 0.7]]
    )
    values = np.array([[1.0], [2], [0], [9], [9], [3], [4]])
    seconds = [1, 1, 1, 1, 1, 1, 60]
    assert most_telling(points, values, seconds) == 6
    values[2] = 5
    assert most_telling(points, values, seconds) == 2
    assert most_telling(points[:1], np.zeros((1, 1)), [1]) == 0


@pytest.mark.parametrize(
    ("old", "new", "is_same"),
    [
        ({"u": 0.1 + 0.2, "v": 1e-20}, {"v": 1e-20, "u": 0.3}, True),
        ({"u": 1, "v": 1e-20}, {"u": 1, "v": 2e-20}, False),
        ({"u": 1e9}, {"u": 1e9 + 0.1}, False),
        ({"u": 1e-17}, {"u": -1e-17}, True),
        ({"u": 1, "v": np.nan}, {"u": 1, "v": np.inf}, True),
        ({"u": 1}, {"u": np.nan}, False),
        ({"u": np.inf}, {"u": 1}, False),
        ({"u": 1, "v": 2}, {"u": 1}, False),
        ({"u": 1}, {"u": 1, "v": 2}, False),
    ],
)
def test_every_result_must_agree_up_to_rounding(old, new, is_same):
    old, new = (Result(np.array([*each.values()], float), tuple(each)) for each in (old, new))
    assert (difference(old, new, {"u": 1.0, "v": 1e-20}) == "") == is_same
