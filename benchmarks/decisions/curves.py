"""The error and the coverage of `curve`."""

import numpy as np

from benchmarks.decisions.designs import Design
from benchmarks.fitting import FEW_TREES, holds
from benchmarks.running import Run
from benchmarks.tables import Table, rmse, share

SIZE = {"rows": 1500, "targets": 2}
# The other target has mean zero and is independent, so the true curve is the effect at x1 = 0.
CURVES = {
    "flat": Design(lambda x: [1 + x[1]], **SIZE),
    "wave": Design(lambda x: [np.sin(5 * x[0]) + x[1]], **SIZE),
    "step": Design(lambda x: [1.0 * (x[0] > 0)], **SIZE),
    "bend, heavy tails": Design(lambda x: [x[0] ** 2], **SIZE, heavy_tails=True),
    "bend, 50 clusters": Design(lambda x: [x[0] ** 2], **SIZE, cluster_size=30),
}


def curve_draw(name: str, seed: int) -> dict[str, float]:
    forest = CURVES[name].fit(seed, FEW_TREES)
    curve, band = (forest.curve("x0", uniform=uniform).to_pandas() for uniform in (False, True))
    truth = CURVES[name].effects(np.array([curve.value, 0 * curve.value]))[0]
    return {
        "error": rmse(curve.effect - truth),
        "pointwise": holds(curve, truth).mean(),
        "band": holds(band, truth).all(),
    }


def curves(run: Run) -> Table:
    rows, seeds = [], run.seeds(40)
    for name in run.some(CURVES):
        error, pointwise, band = run.draws(curve_draw, seeds, name).values()
        rows.append([name, f"{error.mean():.3f}", share(pointwise), share(band)])
    header = ["design", "RMSE", "95% intervals cover", "95% bands cover"]
    return Table(header, rows, f"{len(seeds)} draws of {SIZE['rows']:,} rows.")
