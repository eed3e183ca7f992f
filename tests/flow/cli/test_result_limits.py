"""Limits in a problem file: the runs that they draw, and the estimate that each command gives."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import blsflow

INPUTS = "[problem.inputs]\na = { low = 0, high = 1 }\nb = { low = 0, high = 1 }\n"
MODEL = "def f(x):\n    return {'peak': x[:, 0] + x[:, 1], 'delay': 1e-6 * x[:, 0]}\n"


def write_problem(settings):
    Path("problem.toml").write_text(f"[problem]\n{settings}\n{INPUTS}")


def write_runs(peak=lambda t: t.a + t.b):
    table = pd.DataFrame(np.random.default_rng(0).random((24, 2)), columns=["a", "b"])
    table.assign(peak=peak, delay=1e-6 * table.a).to_csv("runs.csv", index=False)


def assert_chance(text, expected):
    found = re.search(r"\) is (\S+), with a 95% interval from (\S+) to (\S+)\.", text)
    value, low, high = map(float, found.groups())
    assert value == pytest.approx(expected, rel=0.1)
    assert low <= expected <= high


def test_fit_and_the_report_give_the_chance_of_breaking_any_limit(bls):
    write_problem("degree = 1\nlimits = { delay = { low = 1e-7 }, peak = [-inf, 1.8] }")
    write_runs()
    status, out, _ = bls("fit", "problem.toml", "runs.csv")
    assert status == 0
    assert "(peak <= 1.8, delay >= 1e-07)" in out
    assert_chance(out, 0.12)  # a < 0.1, or the corner a + b > 1.8
    _, out, err = bls("fit", "problem.toml", "runs.csv", "--format", "csv")
    assert out.startswith("result,")
    assert_chance(err, 0.12)
    bls("report", "model.npz")
    assert_chance(Path("report.html").read_text("utf-8"), 0.12)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ("{ peek = [0, 1] }", "did you mean 'peak'"),
        ("[0, 1]", "must say which of 2 results"),
        ("{ peak = 1.2 }", "such as [-inf, 1.2]"),
        ("{ peak = [2, 1] }", "low at or below high"),
    ],
)
def test_bad_limits_are_refused(bls, limits, words):
    write_problem(f"limits = {limits}")
    write_runs()
    for command in ["fit", "problem.toml"], ["design", "problem.toml", "-o", "x.csv", "--have"]:
        status, _, err = bls(*command, "runs.csv")
        assert (status, words in err) == (2, True)


@pytest.mark.slow
def test_the_next_batch_lies_nearer_to_the_limit(bls):
    def peak(table):
        return abs(table.a - 0.5) + 0.3 * table.b

    write_runs(peak)
    distances = []
    for k, limits in enumerate(["", "limits.peak = [-inf, 0.35]"]):
        write_problem(limits)
        bls("design", "problem.toml", "--have", "runs.csv", "--budget", 32, "-o", f"{k}.csv")
        distances.append(np.median(abs(peak(pd.read_csv(f"{k}.csv")) - 0.35)))
    assert distances[1] < distances[0] / 2


@pytest.mark.slow
def test_learn_keeps_its_runs_when_the_limits_change(bls):
    Path("model.py").write_text(MODEL)

    def learn(limits):
        write_problem(f'function = "model.py:f"\n{limits}')
        return bls("learn", "problem.toml", "--budget", 10, "-o", "runs")

    status, _, err = learn("limits.peek = [-inf, 1.8]")
    assert (status != 0, "did you mean 'peak'" in err) == (True, True)
    assert_chance(learn("limits.peak = [-inf, 1.8]")[1], 0.02)
    assert_chance(bls("status", "runs")[1], 0.02)
    runs = pd.read_csv("runs/runs.csv")
    assert_chance(learn("limits.peak = [0.5, inf]")[1], 0.125)
    assert_chance(bls("status", "runs")[1], 0.125)
    assert "chance" not in learn("")[1] + bls("status", "runs")[1]
    pd.testing.assert_frame_equal(pd.read_csv("runs/runs.csv"), runs)


@pytest.mark.slow
def test_limits_from_python_draw_the_runs(client):
    def f(x):
        return abs(x[:, 0] - 0.5) + 0.3 * x[:, 1]

    inputs = {name: {"low": 0, "high": 1} for name in "ab"}
    known = np.random.default_rng(0).random((30, 2))
    options = {"budget": 38, "known": (known, f(known)), "client": client, "progress": False}
    result = blsflow.learn(f, inputs, "runs", limits=(None, 0.35), **options)
    distances = abs(result.values - 0.35)
    assert np.median(distances[30:]) < np.median(distances[:30]) / 2
