"""One cell or row never decides the answer silently."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, fit, noted, refusal, simulate

from drrf_cli.columns.outliers import wild_cells

pytestmark = pytest.mark.usefixtures("few_folds")

DATA = simulate(1000)
ROW = np.arange(1000)


@pytest.mark.parametrize(
    ("fill", "rows"),
    [(999999999999, ROW == 7), (-9999, ROW % 10 == 7), (9.97e36, ROW % 3 > 0), (99, ROW == 7)],
)
def test_a_fill_value_in_a_confounder_counts_as_a_blank_and_is_named(fill, rows):
    filled, blank = (fit(DATA.assign(w0=DATA.w0.mask(rows, v)), trees=8) for v in (fill, np.nan))
    assert average_of(filled) == average_of(blank)
    assert filled.notices_[0].startswith(f"'w0' is {fill:.15g} in ")


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_columns_have_no_wild_cells(seed):
    rng = np.random.default_rng(seed)
    columns = rng.lognormal(0, 1.5, 2000), rng.standard_t(3, 2000), rng.poisson(0.2, 2000)
    assert not any(wild_cells(1.0 * column).any() for column in (*columns, 5000 * (ROW < 9)))


def average_without(warning):
    return float(
        re.search(r"(?:is|and) (\S+) \(standard error [^)]*\) (?:instead|without)", warning)[1]
    )


@pytest.mark.parametrize("column", ["y", "d"])
def test_a_wild_outcome_or_dose_is_named_with_the_average_without_it(column):
    data = DATA.assign(d=DATA.d + DATA.w1 + np.sin(ROW), y=DATA.y + 2 * (DATA.w1 + np.sin(ROW)))
    data.loc[7, column] = 9_999_999
    found = refusal(data)
    assert "in row 8" in found.message and found.remedy.add == {"where": [f"{column} != 9999999"]}
    assert average_without(found.message) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("rows", [[9], [9, 40]])
def test_rows_that_move_the_average_by_more_than_its_error_are_named(rows):
    data = DATA.copy()
    data.loc[rows, ["w0", "d", "y"]] = -1.5, 1, 22
    forest = fit(data, trees=8)
    (warning,) = forest.warnings_
    scores = forest.scores().to_pandas().score
    assert ("row 10" if len(rows) == 1 else "(10, 41)") in warning
    assert average_without(warning) == pytest.approx(scores.drop(rows).mean(), abs=1e-3)


@pytest.mark.parametrize("place", [0, 1000])
def test_a_row_of_totals_is_named_and_left_out(place):
    data = pd.concat([DATA[:place], DATA.sum().to_frame().T, DATA[place:]])
    forest = fit(data, trees=8)
    assert noted(forest, "row_of_totals")[0].startswith(f"Row {place + 1} is a row of totals")
    assert average_of(forest) == average_of(fit(DATA, trees=8))


def test_a_row_of_means_that_turns_arms_into_a_dose_is_named():
    data = pd.concat([DATA[:500], DATA[:500].mean().to_frame().T, DATA[500:]])
    assert "in row 501" in refusal(data).message


def test_a_dose_that_is_mostly_zero_is_called_that():
    dose = np.where(ROW % 5 == 0, np.exp(DATA.w1), 0)
    said = refusal(DATA.assign(d=dose, y=DATA.w0 + 3 * (dose > 0) + np.sin(ROW))).message
    assert said.startswith("Most doses are zero") and "any against none" in said


def test_effects_on_a_yes_or_no_are_possible_or_warned_of():
    rng = np.random.default_rng(1)
    data = DATA.assign(d=rng.choice(6, 1000, p=[0.04, 0.04, 0.23, 0.23, 0.23, 0.23]))
    data["y"] = rng.random(1000) < np.where(data.d == 0, 0.03, 0.6 + 0.4 * (data.x > 0.2))
    forest = fit(data, categorical="d", trees=16)
    possible = np.abs(forest.predict(data)).max() <= 1
    assert possible or any("beyond ±1" in warning for warning in forest.warnings_)


def test_weights_that_look_like_counts_get_a_hint_and_survey_weights_do_not():
    data = simulate(20_000)
    data = data.assign(x=(30 * data.x).astype(int), y=data.y > 1)[["y", "d", "x"]]
    counted = data.value_counts().rename("n").reset_index()
    assert "--counts" in fit(counted, weights="n", trees=8).warnings_[0]
    assert not fit(data[:1000].assign(n=1 + ROW % 4), weights="n", trees=8).warnings_
