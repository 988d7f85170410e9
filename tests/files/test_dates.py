"""Dates as programs write them are dates, and codes that look like them are labels."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, simulate

from drrf_cli import DRRF
from drrf_cli.files.columns import read_column
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading

TIME = "2024-06-27 10:12:58"
FORMS = {
    "27jun2024": "2024-06-27",
    "7jun1961": "1961-06-07",
    "27jun2024 10:12:58": TIME,
    "27jun2024 10:12:58.250": f"{TIME}.25",
    "27JUN2024:10:12:58": TIME,
    "27JUN24:10:12:58": TIME,
    "27JUN2024:10:12:58 PM": "2024-06-27 22:12:58",
    "27JUN24": "2024-06-27",
    "27-JUN-24": "2024-06-27",
    "27-JUN-24 10.12.58.000000 AM": TIME,
    "27-JUN-24 12.12.58.000000000 AM": "2024-06-27 00:12:58",
    "27-JUN-24 10.12.58,500000": f"{TIME}.5",
    "27-JUN-24 12.12.58.000000 PM +02:00": TIME,
    "27-JUN-24 03.12.58.000000 AM -7:00": TIME,
    "27-JUN-24 06.12.58.000000000 AM AMERICA/NEW_YORK": TIME,
    "27-JUN-24 03.12.58.000000 AM US/Pacific PDT": TIME,
    "27-JUN-24 10.12.58.000000 AM GMT": TIME,
    "27-Jun-24": "2024-06-27",
    "6/27/2024 10:12 AM": "2024-06-27 10:12",
    "Thursday, June 27, 2024": "2024-06-27",
    "Thursday, 27 June 2024": "2024-06-27",
    "Thu 6/27/24": "2024-06-27",
    "Thu, 27 Jun 2024 15:42:58 +0530": TIME,
    **dict.fromkeys(["Jun-24", "JUN2024", "June 2024", "2024m6", "2024M06"], "2024-06-01"),
    **dict.fromkeys(["2024q2", "2024-Q2", "Q2 2024"], "2024-04-01"),
    "2024h2": "2024-07-01",
    "2024w2": "2024-01-08",
}


def column_of(cells, reading=None, **options):
    return read_column(read_whole({"a": cells}, [], reading or Reading()), 0, **options)


@pytest.mark.parametrize("text", FORMS)
def test_a_written_date_is_its_day(text):
    cells = column_of([text, ""])
    expected = pd.Timestamp(FORMS[text]).timestamp() / 86_400
    assert cells.kind == "date"
    np.testing.assert_allclose(cells.values, [expected, np.nan], rtol=1e-14)


@pytest.mark.parametrize(
    "codes",
    [
        ["MAR01", "MAR02", "MAR03"],
        ["MAR01", "DEC02", "SEP03", "ABC04"],
        ["12MAR34", "15DEC20", "45JUN24"],
        ["2024M1", "2024M2", "2024M13"],
        ["1234M5", "5678Q2"],
        ["SEPT2", "MARCH1", "OCT4"],
        ["Jun 24", "Jul 01"],
        ["MARKET01", "DECAL02"],
        ["1.2.10", "1.3.11"],
    ],
)
def test_codes_that_look_like_dates_stay_labels(codes):
    assert sorted(column_of(codes).labels) == sorted(codes)


def test_quarters_can_be_arms():
    assert column_of(["2024Q1", "2024Q2"], numeric_role=True).labels == ["2024Q1", "2024Q2"]


def test_a_year_that_may_be_in_the_wrong_century_is_refused():
    doubtful, plain = Reading(), Reading()
    column_of(["27JUN55", "27JUN75"], doubtful)
    column_of(["27JUN2055", "27JUN24"], plain)
    assert "two-digit years" in doubtful.findings.errors[0].message and not plain.findings


def test_dates_that_a_model_stored_as_a_category_are_answered_as_one():
    data = simulate(300)
    data["when"] = np.where(data.x > 0.5, "27jun2024", "28jun2024")
    fit(data, targets="when", categorical="when", exclude="x").save("model.drrf")
    high, low = DRRF.load("model.drrf").predict({"when": ["27JUN2024", "28jun2024"]})
    assert high > low
