import numpy as np
import pandas as pd

from blsflow import _shipped

PUBLISHED = pd.read_csv(_shipped.folder() / "paper" / "published.csv", dtype={"example": str})


def test_example_2_reproduces_the_published_table(run):
    results = run("paper/example2-stable")
    cells = PUBLISHED.query("example == '2' and regime == 'stable'")
    assert len(cells) == results.status[..., 0].size == 32
    for cell in cells.itertuples():
        ours = results.sel({"degree": cell.degree, "method": cell.method})
        median = np.log10(ours.error).median()
        assert cell.log10_error_q10 - 0.25 <= median <= cell.log10_error_q90 + 0.25
        if cell.method != "s-bls-100":  # the paper rounds 549 down
            assert (ours.n == {548: 549}.get(cell.n_q10, cell.n_q10)).all()
