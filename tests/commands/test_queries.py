"""What predict, ci and explain write."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, SAMPLES, fit, read_csv, simulate
from scipy.stats import norm


def test_the_first_lines_of_the_readme_run_as_written(drrf):
    assert (
        drrf(
            "fit", SAMPLES / "data.parquet", "--outcome", "y", "--target", "x", "--treatment", "d"
        ).code
        == 0
    )
    outcome = drrf("predict", "model.drrf", SAMPLES / "grid.csv")
    assert (
        outcome.err == "" and (outcome.table.effect - outcome.table.true_effect).abs().mean() < 0.1
    )


def test_columns_of_each_command(drrf, model, grid):
    predicted, interval = (
        drrf("predict", model, grid),
        drrf("ci", model, grid, "--level", "0.9").table,
    )
    assert [row[:2] for row in predicted.cells] == [
        ["id", "x"],
        ["007", "0.25"],
        ["008", "0.5"],
        ["009", "0.75"],
    ]
    assert list(interval) == ["id", "x", "effect", "std_error", "ci_lower", "ci_upper"]
    assert interval.effect.equals(predicted.table.effect)
    np.testing.assert_allclose(
        interval.ci_upper - interval.effect, norm.ppf(0.95) * interval.std_error
    )
    assert list(drrf("explain", model, grid, "--keep", "id").table) == [
        "id",
        "effect",
        "base_value",
        "shap_x",
    ]
    assert list(drrf("predict", model, grid, "--keep", "none").table) == ["effect"]


def test_formats_hold_the_same_values(drrf, model, grid):
    expected = {
        "id": ["007", "008", "009"],
        "x": [0.25, 0.5, 0.75],
        "effect": drrf("predict", model, grid).table.effect.tolist(),
    }
    for name in ("out.parquet", "out.json", "out.tsv", "out.csv.gz"):
        assert drrf("predict", model, grid, "-o", name).data == b""
    as_text = {"dtype": {"id": str}}
    for table in (
        pd.read_parquet("out.parquet"),
        pd.read_parquet(io.BytesIO(drrf("predict", model, grid, "--format", "parquet").data)),
        pd.DataFrame(json.loads(Path("out.json").read_text())),
        read_csv("out.tsv", sep="\t", **as_text),
        read_csv("out.csv.gz", **as_text),
    ):
        assert table.to_dict("list") == expected


def test_a_header_alone_gives_no_rows(drrf, model):
    Path("none.csv").write_text("x\n")
    assert (
        drrf("ci", model, "none.csv", "--uniform").data == b"x,effect,std_error,ci_lower,ci_upper\n"
    )
    assert json.loads(drrf("explain", model, "none.csv", "--format", "json").data) == []


def test_a_rows_answer_does_not_depend_on_its_batch_or_column_order(drrf, monkeypatch):
    data = simulate(12_000)
    fit(data[:600], targets="x,w0").save("two.drrf")
    data.to_csv("all.csv", index=False)
    data[["w1", "w0", "x"]][5:6].to_csv("one.csv", index=False)
    whole = drrf("ci", "two.drrf", "all.csv", "--jobs", "3")
    assert drrf("ci", "two.drrf", "one.csv").cells[1][3:] == whole.cells[6][5:]
    monkeypatch.setattr("drrf_cli.files.streams.BLOCK", 50_000)
    assert drrf("ci", "two.drrf", "all.csv", "--jobs", "1").data == whole.data


def test_a_clashing_column_is_renamed(drrf, model):
    Path("clash.csv").write_text("x,effect,effect_input\n0.5,mine,too\n")
    outcome = drrf("predict", model, "clash.csv")
    assert outcome.cells[0] == ["x", "effect_input_input", "effect_input", "effect"]
    assert outcome.cells[1][:3] == ["0.5", "mine", "too"] and "is written as" in outcome.err


def test_formulas_are_guarded_and_ordinary_text_is_not(drrf, model):
    formulas = ["=1+1", " =A1", "@SUM(A1)", "+cmd|' /C calc'!A0", "-2+3", '=HYPERLINK("a","b")']
    ordinary = ["-5", "-A12", "@name", "+1 (555) 0100", "-1.5e+10", "a=b", 'x,"y"\nz', "-"]
    pd.DataFrame({"=h()": formulas + ordinary, "x": 0.5}).to_csv("text.csv", index=False)
    guarded, raw = (
        drrf("predict", model, "text.csv"),
        drrf("predict", model, "text.csv", "--raw-text"),
    )
    assert [row[0] for row in guarded.cells] == [
        "'" + text for text in ["=h()", *formulas]
    ] + ordinary
    assert "7 text cells" in guarded.err and "--raw-text" in guarded.err
    assert [row[0] for row in raw.cells[1:]] == formulas + ordinary and raw.err == ""


def test_odd_parquet_columns_pass_through(drrf, model):
    odd = {"x": [0.5], "tags": [["a", "b"]], "raw": [b"\xff"], "at": pd.to_datetime(["2024-01-02"])}
    pd.DataFrame(odd).to_parquet("odd.parquet")
    assert drrf("predict", model, "odd.parquet").cells[1][1:3] == ['["a", "b"]', "ff"]
    (row,) = json.loads(drrf("predict", model, "odd.parquet", "--format", "json").data)
    assert row["tags"] == ["a", "b"] and row["at"].startswith("2024-01-02")


def test_rows_that_training_did_not_see_get_a_blank_unless_allowed(drrf, model):
    Path("far.csv").write_text("id,x\na,1\nb,7\nc,900\nd,\n")
    outcome = drrf("predict", model, "far.csv")
    assert outcome.table.effect.isna().tolist() == [False, True, True, True]
    assert "in 2 rows (first: 2, 3)" in outcome.err and "blank in 1 row" in outcome.err
    effects = drrf("predict", model, "far.csv", "--allow", "out_of_range,new_blanks").table.effect
    assert effects[:3].nunique() == 1 and effects[3] == pytest.approx(2, abs=0.3)


def test_a_file_in_other_units_is_refused(drrf, model):
    Path("far.csv").write_text("x\n25\n50\n75\n")
    assert drrf("predict", model, "far.csv", "--plot", "far.png").refused("far outside")
    assert not Path("far.png").exists()


def test_a_late_error_leaves_no_partial_output(drrf, model, monkeypatch):
    monkeypatch.setattr("drrf_cli.files.streams.BLOCK", 100)
    Path("late.csv").write_text("x\n" + "0.5\n" * 500 + "half\n")
    assert drrf("predict", model, "late.csv").refused("row 501", "'half'")
    assert drrf("predict", model, "late.csv", "-o", "out.parquet").refused("row 501")
    assert [path.name for path in Path().iterdir()] == ["late.csv"]


def test_wrong_calls(drrf, model, grid):
    Path("other.csv").write_text("id,z\n1,2\n")
    assert drrf("predict", model, "other.csv").refused("no column 'x'")
    assert drrf("predict", model, "absent.csv").refused("absent.csv")
    assert drrf("fit", "absent.csv", *QUICK).refused("absent.csv")
    assert drrf("predict", grid, model).refused("not a drrf model")
    assert drrf("ci", model, grid, "--level", "95").refused("--level")
    assert drrf("explain", model).refused("--importance")
    assert drrf("predict", model, grid, "--plot", "a.gif").refused(".png")
    assert drrf("predict", model, grid, "-o", "a.xls").refused(".xls")
    assert drrf("summary", model, "--by", "w0").refused("--target")


def test_a_uniform_band_is_wider_but_short_of_bonferroni(drrf, model):
    def reach(values):
        pd.DataFrame({"x": values}).to_csv("q.csv", index=False)
        table = drrf("ci", model, "q.csv", "--uniform").table
        return ((table.ci_upper - table.effect) / table.std_error).mean()

    assert 2.3 < reach(np.linspace(0.01, 0.99, 2000)) < norm.isf(0.025 / 2000) - 0.5
    assert reach([0.5] * 100) == pytest.approx(1.96, abs=0.1)


def test_several_arms_in_every_command(drrf, grid):
    data, rng = simulate(3000), np.random.default_rng(1)
    data["d"] = np.where(data.d == 1, rng.choice(["pill", "Advice"], 3000), "control")
    data["y"] -= 3 * (data.d == "Advice")
    data.to_csv("arms.csv", index=False)
    assert (
        "Advice, pill against the baseline control"
        in drrf("fit", "arms.csv", *QUICK, "--target", "w1").err
    )
    grid.write_text("x,w1\n0.25,0\n0.75,0\n")
    for command in ("predict", "ci", "explain"):
        table = drrf(command, "model.drrf", grid, "--plot", "arms.png").table
        assert table[["x", "contrast"]].to_numpy().tolist() == [
            [x, arm] for x in (0.25, 0.75) for arm in ("Advice", "pill")
        ]
        np.testing.assert_allclose(table.effect, [-1.5, 1.5, -0.5, 2.5], atol=0.2)
    averages = (
        drrf("summary", "model.drrf").table.query("section == 'average' and term == 'ate'").estimate
    )
    means = drrf("scores", "model.drrf").table.groupby("contrast").score.mean()
    np.testing.assert_allclose(averages, means)
    importance = drrf("explain", "model.drrf", "--importance").table
    assert (
        list(importance) == ["contrast", "feature", "mean_abs_shap"]
        and list(importance.feature) == ["x", "w1"] * 2
    )
    assert drrf("report", "model.drrf", "-o", "-").data.count(b"<h2>Effect of d = ") == 2
