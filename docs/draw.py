"""Redraw the manual's plots in a folder where `bls run paper` and the README's study ran."""

from pathlib import Path

from matplotlib import pyplot

from blsflow import open_results, plot

PLOTS = {
    "cost": ("../runge", lambda results, ax: plot.error(results, "n", ax=ax)),
    "interpolation": ("example2-interpolation", plot.error),
    "points": (
        "points-c-bls-gaussian",
        lambda r, ax: plot.points(r.sel(n_resamples=50_000), ax=ax),
    ),
    "large-m": ("large-m", plot.error_ratio),
}

pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "blscore"})
for name, (study, draw) in PLOTS.items():
    figure, ax = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    draw(open_results(Path("paper-results", f"{study}.zarr")).load(), ax=ax)
    figure.savefig(
        Path(__file__).parent / "images" / f"{name}.svg",
        metadata=dict.fromkeys(["Date", "Creator"]),
    )
