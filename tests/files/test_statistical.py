"""Value labels, missing values and dates of Stata, SPSS and SAS files."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import QUICK, simulate

from drrf_cli import InputError
from drrf_cli.files.columns import NUMBER, read_column, read_labels, read_numbers

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture(params=["dta", "sav"])
def labelled(request, read):
    def sheet_of(values, labels):
        write = getattr(pyreadstat, f"write_{request.param}")
        write(pd.DataFrame({"a": values}), "data", variable_value_labels={"a": labels})
        return read("data")

    return sheet_of


def test_labels_make_a_category_and_codes_stay_at_hand(labelled):
    sheet = labelled([1, 2, 3, 7, 1], {1: "north", 2: "east", 3: "East"})
    assert sheet.table["a"].to_pylist() == ["north", "east (2)", "East (3)", "7", "north"]
    cells = read_column(sheet, 0)
    assert (cells.kind, cells.codes) == ("category", [7, 2, 3, 1])
    assert cells.as_numbers().values.tolist() == [1, 2, 3, 7, 1]
    assert read_numbers(sheet, 0, NUMBER).tolist() == [1, 2, 3, 7, 1]


def test_a_scale_with_words_at_its_ends_is_a_number(labelled):
    sheet = labelled([1, 2, 3, 4, 5], {1: "never", 5: "always"})
    assert read_column(sheet, 0).values.tolist() == [1, 2, 3, 4, 5]
    assert read_labels(sheet, 0).labels == ["2", "3", "4", "always", "never"]
    assert not sheet.reading.findings.warnings


def test_a_refusal_that_is_not_declared_missing_is_a_warning(labelled):
    sheet = labelled([20, 30, 40, 99], {99: "Refused"})
    read_column(sheet, 0)
    assert "99" in sheet.reading.findings.warnings[0]


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        ({0: "survived", 1: "died"}, [0, 1]),
        ({1: "Yes", 2: "No"}, [1, 0]),
        ({1: "10", 2: "20"}, [10, 20]),
        ({0: "None", 1: "1"}, [0, 1]),
    ],
)
def test_a_labelled_outcome_is_a_number(labelled, labels, values):
    cells = read_column(labelled(list(labels), labels), 0, numeric_role=True)
    assert cells.kind != "category" and cells.values.tolist() == values


def test_declared_and_extended_missing_values_are_blanks(read):
    extended = {"missing_user_values": {"a": ["a"]}}
    pyreadstat.write_dta(pd.DataFrame({"a": [1.5, "a", None]}), "data.dta", **extended)
    declared = {"missing_ranges": {"a": [-9, {"lo": 97, "hi": 99}]}}
    pyreadstat.write_sav(pd.DataFrame({"a": [1.5, -9, 98]}), "data.sav", **declared)
    for path in ("data.dta", "data.sav"):
        assert read(path).table["a"].to_pylist() == [1.5, None, None]


@pytest.mark.parametrize(
    ("kind", "display", "stored", "meant"),
    [
        ("dta", "%tdDD_Mon_CCYY", 23554, "2024-06-27"),
        ("dta", "%tc", 23554.5 * 86_400_000, "2024-06-27 12:00:00"),
        ("dta", "%tw", 64 * 52 + 1, "2024-01-08"),
        ("dta", "%tm", 64 * 12 + 5, "2024-06-01"),
        ("dta", "%tq", -1, "1959-10-01"),
        ("dta", "%th", 129, "2024-07-01"),
        ("dta", "%ty", 2024, "2024"),
        ("sav", "MOYR8", 13_936_579_200, "2024-06-01"),
        ("sav", "DATETIME20", 13_936_579_260, "2024-06-01 00:01:00"),
        ("xport", "MONYY7.", 23528, "2024-06-01"),
        ("xport", "E8601DT19.", 60, "1960-01-01 00:01:00"),
        ("xport", "BEST12.", 23528, "23528"),
    ],
)
def test_a_display_format_makes_a_date(read, kind, display, stored, meant):
    write = getattr(pyreadstat, f"write_{kind}")
    write(pd.DataFrame({"a": [stored, np.nan]}), "data", variable_format={"a": display})
    first, blank = read("data").table["a"].to_pylist()
    assert (str(first), blank) == (meant, None)


def test_statas_short_floats_are_what_was_typed(read):
    pd.DataFrame({"a": np.float32([0.1, 123_456_792])}).to_stata("data", write_index=False)
    assert read("data").table["a"].to_pylist() == [0.1, 123_456_792]


def test_text_in_another_encoding_names_the_option(read, tmp_path):
    pd.DataFrame({"a": ["Kxln"]}).to_stata("data", write_index=False, version=118)
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes().replace(b"Kxl", b"K\xf6l"))
    with pytest.raises(InputError, match="--encoding"):
        read("data")
    assert read("data", encoding="latin1").table["a"].to_pylist() == ["Köln"]


def test_postcodes_stored_as_text_are_labels_however_many(read):
    pyreadstat.write_dta(pd.DataFrame({"zip": list(map(str, range(90_100, 90_200))) * 3}), "data")
    assert len(read_column(read("data"), 0).labels) == 100


def test_a_sas_catalog_beside_the_data_gives_its_labels(read, tmp_path, monkeypatch):
    """No open library writes a catalog, so its reader is stood in for."""
    data = pd.DataFrame({"a": [1.0, 2.0]})
    pyreadstat.write_sas7bdat(data, "data.sas7bdat", variable_format={"a": "SEX8."})
    (tmp_path / "formats.sas7bcat").write_bytes(b"damaged")
    assert "read as numbers" in read("data.sas7bdat").reading.findings.warnings[0]
    catalog = SimpleNamespace(value_labels={"SEX": {1.0: "male", 2.0: "female"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: ({}, catalog))
    assert read("data.sas7bdat").table["a"].to_pylist() == ["male", "female"]


def test_a_labelled_outcome_and_treatment_fit_as_their_codes_do(drrf):
    data = simulate(300)
    data["y"] = (data.y > 1).astype(int)
    data.to_csv("codes.csv", index=False)
    labels = {"y": {0: "survived", 1: "died"}, "d": {0: "watchful waiting", 1: "surgery"}}
    pyreadstat.write_sav(data, "labels.sav", variable_value_labels=labels)
    scores = []
    for path in ("codes.csv", "labels.sav"):
        fitted = drrf("fit", path, *QUICK)
        scores.append(drrf("scores", "model.drrf").data)
    assert scores[0] == scores[1] and "surgery against the baseline watchful waiting" in fitted.err
