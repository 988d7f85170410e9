"""The commands of decisions: their plots, their methods, and models of the first release."""

from pathlib import Path

import pandas as pd
import pytest
from helpers import RELEASED, simulate

from drrf_cli import DRRF


@pytest.mark.parametrize(
    ("command", "arguments", "options", "drawn"),
    [
        ("curve", ["--uniform"], {"uniform": True}, "uniform band"),
        ("policy", ["--depth", 2, "--budget", 0.5], {"depth": 2, "budget": 0.5}, "rows treated"),
        ("evaluate", ["new.csv"], {"data": "new.csv"}, "predicted effect"),
        ("sensitivity", ["--by", "x"], {"by": "x"}, "reaches zero"),
    ],
)
def test_each_has_a_plot_and_a_method(drrf, model, command, arguments, options, drawn):
    simulate(200, seed=1).to_csv("new.csv", index=False)
    done = drrf(command, model, *arguments, "--plot", "plot.svg", "-o", "table.parquet")
    assert done.code == 0 and drawn in Path("plot.svg").read_text("utf-8")
    table = getattr(DRRF.load(model), command)(**options).to_pandas()
    pd.testing.assert_frame_equal(pd.read_parquet("table.parquet"), table)


@pytest.mark.parametrize("model", sorted(RELEASED.glob("format-1/*.drrf")), ids=lambda p: p.stem)
def test_models_of_the_first_release_serve(drrf, model):
    summary = drrf("summary", model).table
    ate = summary.query("section == 'average' and term == 'ate'").estimate.to_numpy()
    bounds = drrf("sensitivity", model).table.set_index("term").estimate
    assert (bounds[["lower"]].to_numpy() + bounds[["upper"]].to_numpy()) / 2 == pytest.approx(ate)
    curve = drrf("curve", model).table
    assert curve.effect.notna().all() and curve.effect.min() < ate.min() < curve.effect.max()
    policy = drrf("policy", model, "--depth", 1)
    if model.stem == "dose":
        assert policy.refused("chooses among arms")
    else:
        best = policy.table.set_index("term").estimate["best_constant"]
        assert best == pytest.approx(max(0, *ate))


def test_overlap_is_a_column_on_request(drrf, model, grid):
    for command in ("predict", "ci", "explain"):
        plain, marked = (
            drrf(command, model, grid).table,
            drrf(command, model, grid, "--overlap").table,
        )
        assert list(marked) == [*plain, "overlap"] and marked.overlap.all()
    assert DRRF.load(model).ci(grid, overlap=True)["overlap"].to_pylist() == [True] * 3
