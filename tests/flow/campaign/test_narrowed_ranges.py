"""`bls learn` in a folder whose ranges have narrowed."""

import json
from pathlib import Path

import numpy as np
import pytest
from simulators import calls, write_simulator

import blscore


@pytest.mark.slow
def test_old_runs_are_used_and_no_run_starts_outside(bls, client):
    def learn(*flags):
        return bls("learn", "sim.toml", *flags, "--scheduler", client.scheduler.address)

    problem = Path(write_simulator())
    assert learn("--budget", 24)[0] == 0
    with Path("sim-runs/log/journal.jsonl").open("a") as journal:  # an unfinished run
        point = {"a": 0.9, "b": 0.5}
        journal.write(json.dumps({"event": "point", "run": 25, "point": point}) + "\n")
    problem.write_text(problem.read_text().replace("low = 0, high = 1", "low = 0.4, high = 0.6"))
    Path("calls").write_text("")
    status, _, err = learn("--budget", 26, "--accept-changes")
    assert (status, "the fit also uses" in err, "left out" in err) == (0, True, False)
    assert len(calls("start")) == 2
    assert (np.abs(np.subtract(calls("start"), 0.5)) <= 0.1).all()
    with pytest.warns(blscore.BlsWarning, match="the fit also uses"):
        surrogate = blscore.load("sim-runs/model.npz")
    mean = 25 * (np.exp(0.6) - np.exp(0.4)) * (np.cos(1.2) - np.cos(1.8)) / 3
    assert surrogate.mean == pytest.approx(mean, abs=2e-3)
