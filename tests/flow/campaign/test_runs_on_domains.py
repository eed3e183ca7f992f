"""`bls learn` under constraints and on clouds."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from simulators import calls, points_of, rows, write_simulator

import blscore
import blsflow

pytestmark = pytest.mark.filterwarnings("ignore:a surrogate with the constraint")
FORMATS = Path(__file__).parents[2] / "formats"
SQUARE = {"a": {"low": 0, "high": 1}, "b": {"low": 0, "high": 1}}


@pytest.fixture
def learn(bls, client):
    return lambda *arguments: bls("learn", *arguments, "--scheduler", client.scheduler.address)


def format_of(folder):
    first_line = Path(folder, "log/journal.jsonl").read_text().splitlines()[0]
    return json.loads(first_line)["format_version"]


@pytest.mark.slow
def test_a_new_constraint_leaves_old_runs_out_and_starts_none_outside(learn):
    assert (
        learn(
            write_simulator(before='[ "$RUN" -gt 6 ] && [ "$RUN" -lt 9 ] && exit 1'), "--budget", 12
        )[0]
        == 0
    )
    old = points_of(rows())
    assert format_of("sim-runs") == 2
    # The constraint excludes a failed run, and an unfinished one.
    failed = points_of(rows("failed"))[0]
    with Path("sim-runs/log/journal.jsonl").open("a") as journal:
        point = {"a": failed[0] + 1e-3, "b": failed[1]}
        journal.write(json.dumps({"event": "point", "run": 13, "point": point}) + "\n")
    formula = f"abs(a - {failed[0]}) + abs(b - {failed[1]}) >= 0.4"

    def is_inside(points):
        return np.abs(np.subtract(points, failed)).sum(axis=1) >= 0.4

    write_simulator(
        before='[ "$RUN" -gt 6 ] && [ "$RUN" -lt 9 ] && exit 1',
        problem=f'constraints = "{formula}"',
    )
    status, _, err = learn("sim.toml", "--budget", 20)
    assert (status, "a change to the inputs" in err) == (2, True)
    Path("calls").write_text("")
    status, _, err = learn("sim.toml", "--budget", 20, "--accept-changes", "--retry-failed")
    assert status == 0, err
    assert is_inside(calls("start")).all()
    assert points_of(rows())[:12] == old
    assert re.search(rf" {(~is_inside(old)).sum()} runs? \w+ outside the inputs' domain", err)
    assert format_of("sim-runs") == 3
    with pytest.warns(blscore.BlsWarning, match="breaks the constraint"):
        blscore.load("sim-runs/model.npz")([failed])


@pytest.mark.slow
def test_probes_after_an_outage_stay_inside(learn):
    outage = '[ "$(grep -c start HOME/calls)" -gt 6 ] && exit 1'
    write_simulator(
        before=outage, problem='constraints = "abs((a - 0.5)^2 + (b - 0.5)^2 - 0.2) <= 0.005"'
    )
    status, _, err = learn("sim.toml", "--budget", 60)
    assert (status, "even where runs worked before" in err) == (1, True)
    assert '"probe"' in Path("sim-runs/log/journal.jsonl").read_text()
    assert (np.abs(np.square(np.subtract(calls("start"), 0.5)).sum(axis=1) - 0.2) <= 0.005).all()


@pytest.mark.slow
def test_a_callable_constraint_warns_first_and_still_gives_a_model(client):
    def function(x):
        assert (x.sum(axis=1) <= 1).all()
        return x[:, 0] + x[:, 1] ** 2

    def learn():
        options = {"constraints": lambda x: x.sum(axis=1) <= 1, "progress": False, "tolerance": 0.1}
        return blsflow.learn(function, SQUARE, "sim-runs", client=client, **options)

    with pytest.raises(blscore.BlsWarning, match=r"no model\.npz"):  # as the tests' filter has it
        learn()
    assert not Path("sim-runs").exists()
    for _ in range(2):
        with pytest.warns(blscore.BlsWarning, match=r"no model\.npz|cannot be saved"):
            result = learn()
        assert result.surrogate.mean == pytest.approx(1 / 3 + 1 / 6, rel=0.01)
        assert result.converged
        assert len(rows("done")) == len(rows()) == len(result.points)
    assert not Path("sim-runs/model.npz").exists()


@pytest.mark.slow
def test_a_design_runs_each_row_of_a_cloud_smaller_than_the_budget_once(client):
    points = np.random.default_rng(0).random((7, 2))
    cloud = blscore.PointCloud({"a": points[:, 0], "b": points[:, 1]})
    options = {"degree": 1, "budget": 30, "client": client, "progress": False}
    result = blsflow.learn(lambda x: x[:, 0] + 2 * x[:, 1], cloud, "sim-runs", **options)
    numbers = [int(row["cloud_row"]) for row in rows()]
    assert sorted(numbers) == list(range(1, 8))
    assert np.array_equal(points_of(rows()), points[np.subtract(numbers, 1)])
    assert result.surrogate.mean == pytest.approx(np.mean(points @ [1, 2]))


def test_a_folder_of_format_3_extends_with_rows_of_its_cloud(learn, bls):
    for name in "runs-3.toml", "store-5.csv":
        shutil.copy(FORMATS / name, ".")
    shutil.copytree(FORMATS / "runs-3", "sim-runs")
    old = rows()
    assert "5 done" in bls("status", "sim-runs")[1]
    status, _, err = learn("runs-3.toml", "-o", "sim-runs", "--budget", 50)
    assert status == 0, err
    assert rows()[:5] == old
    cloud = np.loadtxt("store-5.csv", delimiter=",", skiprows=1)[:, :2]
    lines = np.array([int(row["bls_line_in_cloud"]) for row in rows()])
    assert np.array_equal(points_of(rows()), cloud[lines - 2])
    assert sorted(lines - 2) == np.flatnonzero(cloud.sum(axis=1) <= 1.5).tolist()
