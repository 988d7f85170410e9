"""Value labels, missing values and dates of Stata, SPSS and SAS files."""

import struct
from pathlib import Path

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


def test_a_refusal_that_is_not_declared_missing_is_a_blank(labelled):
    sheet = labelled([20, 30, 40, 99], {99: "Refused"})
    assert np.isnan(read_column(sheet, 0).values).tolist() == [0, 0, 0, 1]
    assert "99" in sheet.reading.findings.notices[-1]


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


@pytest.mark.parametrize("encoding", ["latin1", "latin-1", "ISO_8859_15", "windows_1252", "cp1252"])
def test_text_in_another_encoding_names_the_option(read, tmp_path, encoding):
    pd.DataFrame({"a": ["Kxln"]}).to_stata("data", write_index=False, version=118)
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes().replace(b"Kxl", b"K\xf6l"))
    with pytest.raises(InputError, match="--encoding"):
        read("data")
    assert read("data", encoding=encoding).table["a"].to_pylist() == ["Köln"]


def test_postcodes_stored_as_text_are_labels_however_many(read):
    pyreadstat.write_dta(pd.DataFrame({"zip": list(map(str, range(90_100, 90_200))) * 3}), "data")
    assert len(read_column(read("data"), 0).labels) == 100


def write_catalog(path, formats):
    """pyreadstat reads catalogs and writes none, so one is laid out under a data set's header."""
    pyreadstat.write_sas7bdat(pd.DataFrame({"a": [1.0]}), path)
    content = Path(path).read_bytes()
    header_bytes, page_bytes = struct.unpack_from("<II", content, 200)
    header, index, entries = bytearray(content[:header_bytes]), bytes(1008), bytes(16)
    header[15], header[156:164], header[208:216] = 0x63, b"CATALOG ", struct.pack("<Q", 4)
    for name, labels in formats.items():
        body = struct.pack("<8x8s26xQQ80x", name.ljust(8).encode(), len(labels), len(labels))
        for i, code in enumerate(labels):
            value = code.ljust(16).encode() if name[0] == "$" else struct.pack(">d", -code)
            body += struct.pack("<2xH10xI4x", 16 + len(value), i) + value
        for label in labels.values():
            body += struct.pack("<8xH", len(label)) + label.encode() + b"\0"
        index += struct.pack("<4s4xQH60xc209x", b"XLSR", 4, len(entries), b"O")
        entries += struct.pack("<10xH20x", len(body)) + body
    pages = (page.ljust(page_bytes, b"\0") for page in (b"", index, b"", entries))
    Path(path).write_bytes(header + b"".join(pages))


def test_sas_catalogs_beside_the_data_give_its_labels(read):
    data = pd.DataFrame({"a": [1.0, 2.0], "b": ["n", "s"], "c": [1.0, 2.0]})
    pyreadstat.write_sas7bdat(data, "data.sas7bdat", variable_format={"a": "SEX8.", "b": "$SIDE."})
    Path("formats.sas7bcat").write_bytes(b"damaged")
    assert "read as numbers" in read("data.sas7bdat").reading.findings.errors[0].message
    write_catalog("formats.sas7bcat", {"OTHER": {1: "one"}})
    assert not read("data.sas7bdat").reading.findings
    write_catalog("formats.sas7bcat", {"SEX": {1: "m", 2: "f"}, "$SIDE": {"n": "north"}})
    write_catalog("data.sas7bcat", {"SEX": {1: "male", 2: "female"}})
    found = read("data.sas7bdat").table.to_pydict()
    assert found == {"a": ["male", "female"], "b": ["north", "s"], "c": [1, 2]}


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("skipped", [0, 240])  # A whole file appended, or its member alone.
def test_a_transport_file_of_two_members_is_refused(read, version, skipped):
    for name in ("ADSL", "ADAE"):
        pyreadstat.write_xport(
            pd.DataFrame({"a": [1.0]}), name, table_name=name, file_format_version=version
        )
    Path("both").write_bytes(Path("ADSL").read_bytes() + Path("ADAE").read_bytes()[skipped:])
    with pytest.raises(InputError, match=r"2 data sets \('ADSL', 'ADAE'\)"):
        read("both")


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labelled_refusals_in_an_outcome_are_dropped(drrf, kind):
    data = simulate(300)
    data["y"] = np.resize([1, 2, 3, 8, 9], 300)
    labels = {1: "Low", 2: "Middling", 3: "High", 8: "Refused", 9: "Don’t know"}
    getattr(pyreadstat, f"write_{kind}")(data, "data", variable_value_labels={"y": labels})
    outcome = drrf("fit", "data", *QUICK, "--strict")
    assert outcome.code == 0 and "no answer (8 = 'Refused', 9 = 'Don’t know')" in outcome.err
    assert "300 (180 used, 120 left out)" in outcome.err


def test_a_refusal_that_stays_a_level_or_never_occurs_is_no_warning(labelled):
    sheet = labelled([1, 2, 8], {1: "Low", 2: "High", 8: "Prefer not to say"})
    cells = read_column(sheet, 0, numeric_role=True)
    assert not sheet.reading.findings
    cells.as_numbers()
    assert [finding.code for finding in sheet.reading.findings] == ["missing_value_code"]
    sheet = labelled([1, 2], {1: "Low", 2: "High", 8: "Refused"})
    read_column(sheet, 0, numeric_role=True).as_numbers()
    assert not sheet.reading.findings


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
