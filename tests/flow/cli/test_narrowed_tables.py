"""Tables of runs from before a problem file's ranges were narrowed."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import blscore
from blsflow import plot

INPUTS = """
[problem.inputs]
r = { low = 995, high = 1005 }
mesh = { labels = ["coarse", "fine"], probabilities = [0, 1] }
"""


def write(settings="", inputs=INPUTS, unit=1):
    Path("p.toml").write_text(f"[problem]\n{settings}\n{inputs}")
    rows = ["r,mesh,y"]
    for row, r in enumerate([*np.linspace(990, 1010, 21), 10010]):  # the last is mistyped
        y = (r - 1000) ** 2 + 7 * (row % 2)
        rows.append(f"{r * unit},{'coarse' if row % 2 else 'fine'},{y}")
    Path("runs.csv").write_text("\n".join(rows) + "\n")


def test_a_learner_uses_all_but_a_typing_error_and_designs_inside(bls):
    write()
    status, _, err = bls("fit", "p.toml", "runs.csv")
    assert status == 0, err
    assert "r is 10010, outside [995, 1005]. Rows outside the ranges are left out: 1" in err
    with pytest.warns(blscore.BlsWarning, match="16 runs outside .* r from 990 to 1010, mesh = c"):
        assert blscore.load("model.npz").mean == pytest.approx(25 / 3)
    assert bls("design", "p.toml", "--have", "runs.csv", "--budget", 26)[0] == 0
    rows = [line.split(",") for line in Path("points.csv").read_text().split()[1:]]
    assert [(995 <= float(r) <= 1005, mesh) for r, mesh in rows] == [(True, "fine")] * 5


def test_a_certified_fit_says_why_it_leaves_them_out(bls):
    write("degree = 2")
    status, out, err = bls("fit", "p.toml", "runs.csv")
    assert (status, out.startswith("5 runs")) == (0, True)
    assert "left out: 17 of 22. A fit with a degree cannot use runs outside the ranges" in err


def test_other_units_and_a_lost_label_are_refused(bls):
    write(unit=1e-3)
    status, _, err = bls("fit", "p.toml", "runs.csv")
    assert (status, "check the ranges and units" in err) == (2, True)
    write(inputs=INPUTS.replace('"coarse", "fine"], probabilities = [0, 1]', '"fine"]'))
    status, _, err = bls("fit", "p.toml", "runs.csv")
    assert (status, "list it with probability 0" in err) == (2, True)


def test_a_label_of_probability_0_has_no_effect_to_plot():
    kinds = {"labels": ["a", "b", "c"], "probabilities": [0.5, 0, 0.5]}
    design = blscore.build_design(blscore.PolynomialSpace({"kind": kinds}, 1), budget=4, rng=0)
    ax = Figure().subplots()
    plot.effects(design.fit(design.points[:, 0]), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0, 0], [2, 2]], atol=1e-12)
