"""Array scripts for each queue: headers as in its manual, and bodies that bash runs."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from harness import write_study

INDEX = {
    "slurm": "SLURM_ARRAY_TASK_ID",
    "pbs": "PBS_ARRAY_INDEX",
    "sge": "SGE_TASK_ID",
    "lsf": "LSB_JOBINDEX",
}


def scripts(bls, scheduler, *more, rest=""):
    echo = Path("not python").resolve()
    echo.write_text(f"#!{sys.executable}\nimport json, sys\nprint(json.dumps(sys.argv[4:]))")
    echo.chmod(0o755)
    Path("c.toml").write_text(
        f'scheduler = "{scheduler}"\ncores = 2\nmemory = "1GB"\npython = "{echo}"\n{rest}'
    )
    status, out, err = bls("submit", *more, "--cluster", "c.toml", "--dry-run")
    assert status == 0, err
    return re.split(r"(?m)^(?=#!)", out)[1:]


def arguments(script, scheduler="slurm", index=1):
    environment = os.environ | {INDEX[scheduler]: str(index)}
    return json.loads(subprocess.check_output(["bash", "-c", script], env=environment))


@pytest.mark.parametrize(
    ("scheduler", "array", "after", "indices"),
    [
        ("slurm", "#SBATCH --array=1,3-4", "#SBATCH --dependency=afterany:ARRAY", [1, 3, 4]),
        pytest.param(
            "pbs",
            "#PBS -J 1-3",
            "#PBS -W depend=afterany:ARRAY[]",
            [1, 2, 3],
            marks=pytest.mark.slow,
        ),
        pytest.param("sge", "#$ -t 1-3", "#$ -hold_jid ARRAY", [1, 2, 3], marks=pytest.mark.slow),
        pytest.param(
            "lsf",
            '#BSUB -J "bls-shard[1-3]"',
            '#BSUB -w "ended(ARRAY)"',
            [1, 2, 3],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_only_missing_shards_are_sent_and_names_stay_text(bls, scheduler, array, after, indices):
    study, stem = write_study("it's; touch x.toml", method="'owls'"), "$(touch y) {a,b} `z`"
    assert bls("run", study, "--shard", "2/4", "-o", f"{stem}-shards/2-of-4.zarr")[0] == 0
    shards, merge = scripts(bls, scheduler, study, "--array", 4, "-o", f"{stem}.zarr")
    before = set(Path().iterdir())
    assert (array in shards.splitlines(), after in merge.splitlines()) == (True, True)
    assert shards.count(" -J ") <= 1
    paths = [f"{stem}-shards/{k}-of-4.zarr" for k in range(1, 5)]
    for index, k in zip(indices, [1, 3, 4], strict=True):
        expected = ["run", f"--shard={k}/4", f"--output={paths[k - 1]}", "--workers=2", "--", study]
        assert arguments(shards, scheduler, index) == expected
    assert arguments(merge) == ["merge", f"--output={stem}.zarr", "--", *paths]
    assert set(Path().iterdir()) == before


def test_empty_shards_are_not_sent_and_pbs_gets_no_array_of_one(bls):
    study = write_study(trials=1, degree=2, method="'owls'")
    shards, merge = scripts(bls, "pbs", study, "--array", 5)
    assert (" -J " in shards, "afterany:ARRAY\n" in merge) == (False, True)
    assert arguments(shards)[1] == "--shard=1/5"
    assert bls("run", study, "--shard", "1/5")[0] == 0
    (merge,) = scripts(bls, "pbs", study, "--array", 5)
    assert ("depend" in merge, bls(*arguments(merge))[0]) == (False, 0)
    assert scripts(bls, "pbs", study, "--array", 5) == []


@pytest.mark.parametrize(
    ("scheduler", "refused", "taken"),
    [
        ("slurm", "--array=1-3", "--comment=no-a1"),
        ("slurm", "--qos=long -a 1-3", "-A 13"),
        ("pbs", "-J 1-3", "-j oe"),
        ("sge", "-t 1-3", "-tc 3"),
        ("lsf", "-J 'w[1-3]'", "-J w -R span[hosts=1]"),
    ],
)
def test_an_array_among_the_directives_is_refused(bls, scheduler, refused, taken):
    for line, expected in (taken, 0), (refused, 2):
        text = f'scheduler = "{scheduler}"\ncores = 1\nmemory = "1GB"\ndirectives = ["{line}"]'
        Path("c.toml").write_text(text)
        status, _, err = bls("submit", "quickstart", "--cluster", "c.toml", "--dry-run")
        assert (status, "bls submit --array N" in err) == (expected, bool(expected))


@pytest.mark.parametrize(
    ("scheduler", "throttle", "after"),
    [
        ("slurm", "#SBATCH --array=1-3%2", "--dependency=afterany:ARRAY:ARRAY2"),
        ("pbs", "#PBS -W max_run_subjobs=2", "-W depend=afterany:ARRAY[]:ARRAY2[]"),
        ("sge", "#$ -tc 2", "-hold_jid ARRAY,ARRAY2"),
        ("lsf", '#BSUB -J "bls-shard[1-3]%2"', '-w "ended(ARRAY) && ended(ARRAY2)'),
    ],
)
def test_parts_cover_the_shards_and_take_turns_only_if_throttled(bls, scheduler, throttle, after):
    command = write_study(), "--array", 7
    *parts, merge = scripts(bls, scheduler, *command, "--at-once", 2, rest="max_array_size = 3")
    shards = [
        arguments(part, scheduler, index)[1]
        for part, size in zip(parts, [3, 3, 1], strict=True)
        for index in range(1, size + 1)
    ]
    assert shards == [f"--shard={k}/7" for k in range(1, 8)]
    assert all(throttle in part.splitlines() for part in parts[:2])
    assert (after in parts[2], after in merge, "ARRAY3" in merge) == (True, True, True)
    *parts, merge = scripts(bls, scheduler, *command, rest="max_array_size = 3")
    assert (after in parts[2], after in merge) == (False, True)


def test_a_refused_part_is_reported_and_with_overwrite_nothing_starts(bls, program):
    program(
        "qsub",
        'n=$(($(ls job* | wc -l) + 1)); [ $n -le 2 ] || { echo "too many jobs"; exit 1; }\n'
        'cp "$1" job$n; echo "$n[].far"',
    )
    program("qdel", 'echo "$@" >> cancelled')
    program("qstat", "exit 1")
    Path("c.toml").write_text('scheduler = "pbs"\ncores = 1\nmemory = "1GB"\nmax_array_size = 2')
    command = "submit", write_study(), "--cluster", "c.toml", "--array", 6
    status, out, err = bls(*command)
    assert (status, out.split(), "too many jobs" in err) == (2, ["1[].far", "2[].far"], True)
    assert "Only shards 1-4 are queued. Shards 5-6 and the merge are not" in err
    assert "qstat failed" in bls(*command)[2]
    program("qstat", "true")
    for name in "job1", "job2":
        Path(name).unlink()
    status, out, err = bls(*command, "--overwrite")
    assert (status, out, "Nothing was erased" in err) == (2, "", True)
    assert all("#PBS -h\n" in Path(name).read_text() for name in ("job1", "job2"))
    assert Path("cancelled").read_text().split() == ["2[].far", "1[].far"]
