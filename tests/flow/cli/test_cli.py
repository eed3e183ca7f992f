import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest
from harness import write_study

import blscore
import blsflow


def test_the_installed_command_gives_its_version():
    command = Path(sys.executable).with_name("bls")
    assert (
        subprocess.check_output([command, "--version"], text=True) == f"bls {blscore.__version__}\n"
    )


def test_a_new_study_runs_and_is_never_overwritten(bls):
    assert "paper/example2-stable" in bls("list")[1]
    assert bls("new", "mine")[0] == 0
    status, out, err = bls("run", "mine.toml", "--trials", 2)
    assert status == 0
    assert out.splitlines()[1].split() == [
        "degree",
        "m",
        "method",
        "done",
        "log10",
        "error",
        "n",
        "Z",
    ]
    assert len(out.splitlines()) == 2 + 12
    assert "24/24 trials" in err
    assert "\r" not in err
    assert bls("status", "mine.zarr")[:2] == (0, "mine: 24 done, 0 failed, 0 pending (finished)\n")
    Path("mine.toml").write_text("edited")
    assert bls("new", "mine.toml")[0] == 2
    assert Path("mine.toml").read_text() == "edited"


def test_every_format_of_the_summary_holds_the_same_numbers(bls):
    write_study(method=["owls", "=1+1"], rest="[methods.'=1+1']\nmethod = 'bls'")
    bls("run", "study.toml")
    summary = blsflow.summarize(blsflow.open_results("small.zarr")).isel(degree=1, method=1)
    median = float(summary.log10_error.sel(quantile=0.5))
    from_json = json.loads(bls("summary", "small.zarr", "--format", "json")[1])[3]
    assert (from_json["method"], from_json["log10_error_q50"]) == ("=1+1", median)
    assert from_json["z_q10_low"] is None
    text = bls("summary", "small.zarr", "--format", "csv", "--of", "log10_error")[1]
    from_csv = list(csv.DictReader(io.StringIO(text)))[3]
    assert (from_csv["method"], float(from_csv["log10_error_q50"])) == ("'=1+1", median)
    assert "z_mean" not in from_csv
    table = bls("summary", "small.zarr")[1]
    assert f"{median:.2f} [" in table
    assert f"{float(summary.log10_error_diff):.2f} [" in table


def test_a_name_cannot_steer_the_store_elsewhere(bls):
    path = Path(write_study(trials=1, degree=1, method="'owls'"))
    path.write_text(path.read_text().replace('"small"', '"../a b"'))
    assert bls("run", path)[0] == 0
    assert bls("summary", "a-b.zarr")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "quickstrat"], "did you mean 'quickstart'"),
        (["run", "quickstart", "--trials", 0], "trials must be between"),
        (["run", "quickstart", "--workers", 0], "workers must be between"),
        (["run", "quickstart", "--scheduler", "nonsense://127.0.0.1"], "cannot reach"),
        (["run", "quickstart", "-o", "nonsense://x"], "Protocol not known"),
        (["run", "quickstart", "--cluster", "absent.toml"], "cannot be read"),
        (["summary", "absent.zarr"], "no such store"),
        (["replay", "quickstart", "degree=5"], "name the trial"),
        (["replay", "quickstart", "trial=0", "degree=6", "method=owls"], "no cell with degree = 6"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(bls, arguments, words):
    status, out, err = bls(*arguments)
    assert (status, out) == (2, "")
    assert words in err
