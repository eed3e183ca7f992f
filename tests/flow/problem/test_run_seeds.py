"""`{{ seed }}` and `{{ run }}`. The programs print them, so the results show what each run got."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from harness import assert_same_values
from scipy import stats
from simulators import rows

import blsflow
from blsflow import Program
from blsflow._problem.program import program_from_table
from blsflow._problem.run_seeds import _EXPONENT, _PRIME, RunSeeds

SEED = Program(["sh", "-c", "echo {{ seed }}", "{{ x }}"])


def test_seeds_are_distinct_in_range_and_without_a_pattern():
    assert math.gcd(_EXPONENT, _PRIME - 1) == 1
    seeds = np.array([RunSeeds(b"a").of_run(k) for k in range(1, 20_001)])
    assert len(set(seeds)) == len(seeds)
    assert 1 <= seeds.min() < seeds.max() <= 2**31 - 1
    steps = np.diff(seeds) % _PRIME
    assert stats.kstest(steps / _PRIME, "uniform").pvalue > 1e-3


def test_seeds_never_change():
    assert [RunSeeds(b"learn 0").of_run(k) for k in (1, 2)] == [278213617, 410878015]


def test_an_input_comes_before_the_seed_and_the_run():
    table = {"command": ["echo", "{{ seed }}", "{{ run }}"]}
    code, _ = program_from_table("", table, ["seed", "run"], Path(), {})
    assert code.prepare(np.array([0.5, 7]), Path()) == ["echo", "0.5", "7"]
    assert (code.is_seeded, list(Path().iterdir())) == (False, [])


def test_evaluate_repeats_a_point_with_other_seeds_and_each_folder_says_which(client):
    program = Program(["echo", "{{ x }}", "{{ run }}", "{{ seed }}"])
    values = blsflow.evaluate(program, {"x": [3, 1, 3]}, client=client)
    assert values[:, :2].tolist() == [[3, 1], [1, 2], [3, 3]]
    assert len(set(values[:, 2])) == 3
    records = [json.loads(path.read_text()) for path in Path("bls-runs").glob("*/bls-run.json")]
    noted = [[each["inputs"]["x"], each["run"], each["seed"]] for each in records]
    assert sorted(noted) == sorted(values.tolist())


@pytest.mark.slow
def test_a_run_of_learn_has_its_seed_in_the_dry_run_and_after_a_kill(bls, client):
    script = 'echo $1 $2 >> ../../calls; [ $1 = 3 ] && mkdir ../../once && kill -9 $PPID; echo "$@"'
    Path("solve.sh").write_text(script)
    problem = (
        '[problem]\ncommand = ["sh", "solve.sh", "{{ run }}", "{{ seed }}", "{{ x }}"]\n'
        "inputs.x = { low = 0, high = 1 }\n"
    )
    Path("sim.toml").write_text(problem)
    Path("other.toml").write_text("seed = 1\n" + problem)
    status, _, err = bls(
        "learn", "sim.toml", "--budget", 6, "--scheduler", client.scheduler.address
    )
    assert status == 0, err
    seeds = {row["run"]: row["y2"].removesuffix(".0") for row in rows("done")}
    calls = sorted(tuple(line.split()) for line in Path("calls").read_text().splitlines())
    assert calls == sorted([*seeds.items(), ("3", seeds["3"])])
    assert len(set(seeds.values())) == 6
    assert f" 1 {seeds['1']} " in bls("learn", "sim.toml", "--budget", 6, "--dry-run")[1]
    assert f" 1 {seeds['1']} " not in bls("learn", "other.toml", "--budget", 6, "--dry-run")[1]


def one_more_run(trial):
    return trial.function(np.zeros((1, 1)))[0]


def seeded_study(trials, **sweep):
    sweep = {"degree": [0, 1], "method": "owls", "n": 3, "n_test": 2} | sweep
    inputs = {"x": {"low": 0, "high": 1}}
    return blsflow.Study(
        function=SEED, inputs=inputs, sweep=sweep, trials=trials, record=[one_more_run]
    )


def test_each_run_of_a_trial_has_its_own_seed_and_cells_share_the_test_values():
    trials = [blsflow.replay(seeded_study(2), k, degree=p) for k in (0, 1) for p in (0, 1)]
    assert trials[0].test_values.tolist() == trials[1].test_values.tolist()
    seeds = [*trials[0].test_values, *trials[2].test_values]
    for trial in trials:
        seeds += [*trial.values, one_more_run(trial), one_more_run(trial)]
    assert len(set(seeds)) == len(seeds) == 24


@pytest.mark.slow
def test_a_study_with_seeds_is_the_same_however_it_is_split(run):
    whole = run(seeded_study(3), "whole.zarr")
    run(seeded_study(1, degree=[1]))
    assert_same_values(run(seeded_study(3)), whole)
    trial = blsflow.replay(seeded_study(3), 2, degree=0)
    stored = whole.sel(degree=0, trial=2)
    assert stored.error == trial.error
