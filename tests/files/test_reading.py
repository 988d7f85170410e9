"""However a file is saved, it gives the same numbers, or an error that names the ambiguity."""

import csv
import datetime
import gzip
import io
from decimal import Decimal
from pathlib import Path

import helpers
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import QUICK, process, simulate

from drrf_cli import InputError
from drrf_cli.files.columns import read_column
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading


def clean_table():
    data = simulate(120)
    data["d"] = data.d.map({0: "no", 1: "yes"})
    data["income"] = (30_000 + 9000 * data.pop("w1")).round(2)
    data["town"] = np.resize(["Orléans", "Köln, Süd", 'the "Bay"'], 120)
    data["day"] = pd.date_range("2024-01-01", periods=120).strftime("%Y-%m-%d")
    data.loc[3, "w0"] = data.loc[4, "town"] = np.nan
    return data


DATA = clean_table()
TEXT = DATA.to_csv(index=False)


def saved(index=False, **changes):
    options = {key: changes.pop(key) for key in list(changes) if key not in DATA}
    return DATA.assign(**changes).to_csv(index=index, **options).encode()


def european(value):
    return f"{value:,.2f} €".translate(str.maketrans(",.", ".,"))


def dated(form):
    return saved(day=pd.to_datetime(DATA.day).dt.strftime(form))


VARIANTS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "windows-1252": TEXT.encode("cp1252"),
    "gzip": gzip.compress(TEXT.encode()),
    "zstd": pa.compress(TEXT.encode(), "zstd", asbytes=True),
    "parquet": DATA.to_parquet(),
    "gzipped parquet": gzip.compress(DATA.to_parquet()),
    "tabs": saved(sep="\t"),
    "semicolons": saved(sep=";"),
    "excel's sep line": b"sep=;\n" + saved(sep=";"),
    "decimal commas": saved(sep=";", decimal=","),
    "quoted decimal commas": saved(decimal=","),
    "dollars": saved(income=DATA.income.map("${:,.2f}".format)),
    "euros": saved(sep=";", decimal=",", income=DATA.income.map(european)),
    "spaces for thousands": saved(
        income=DATA.income.map(lambda v: f"{v:,.2f}".replace(",", "\u00a0"))
    ),
    "percent": saved(x=DATA.x.map("{:.2%}".format)),
    "accounting": saved(y=DATA.y.map(lambda v: f"({-v})" if v < 0 else str(v))),
    "true minus": saved(y=DATA.y.astype(str).str.replace("-", "\u2212")),
    "crlf": saved(lineterminator="\r\n"),
    "cr": saved(lineterminator="\r"),
    "no last newline": TEXT.rstrip().encode(),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "quoted newlines": saved(town=DATA.town.str.replace(" ", "\r\n")),
    "title": b"Trial export, March\n\n" + saved(),
    "padded title": b"Trial export,,,,,,\n,,,,,,\n" + saved(),
    "empty rows": TEXT.replace("\n", "\n\n,,,,,,\n", 3).encode() + b" \n\n",
    "empty columns": TEXT.replace("\n", ",,\n").encode(),
    "pandas index": saved(index=True),
    "pandas index saved twice": saved(index=True, index_label="Unnamed: 0"),
    "r row names": saved(index=True, index_label=False, sep="\t"),
    "header case and spaces": TEXT.replace("y,d,x,", " Y , D ,X,", 1).encode(),
    "label case and spaces": saved(
        d=[f" {v.title()}" if i % 3 else v for i, v in enumerate(DATA.d)]
    ),
    "booleans": saved(d=DATA.d == "yes"),
    "padded numbers": saved(x=" " + DATA.x.astype(str) + " "),
    **{f"blank as {word}": saved(na_rep=word) for word in ("NA", "NaN", ".", "null", "#N/A")},
    **{
        f"dates as {form}": dated(form)
        for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%b %d, %Y")
    },
}


def design_of(source):
    sheet = read_whole(source, ["y", "d"], Reading())
    return helpers.design_of(sheet, "x,town")


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_of_a_training_file_gives_the_same_design(variant):
    Path("data").write_bytes(VARIANTS[variant])
    found, expected = design_of("data"), design_of(DATA)
    for name in ("outcome", "treatment", "covariates", "levels"):
        np.testing.assert_array_equal(getattr(found.sample, name), getattr(expected.sample, name))
    np.testing.assert_allclose(found.targets, expected.targets, rtol=1e-14)
    assert found.schema.targets[1].labels == ["Köln, Süd", "Orléans", 'the "Bay"']


def test_every_variant_of_a_query_file_gives_the_same_effects(drrf):
    Path("clean.csv").write_text(TEXT)
    assert drrf("fit", "clean.csv", *QUICK, "--target", "town,income,day").code == 0
    expected = drrf("predict", "model.drrf", "clean.csv").table.effect
    assert expected.nunique() > 10
    for variant, content in VARIANTS.items():
        Path("query").write_bytes(content)
        np.testing.assert_array_equal(
            drrf("predict", "model.drrf", "query").table.effect, expected, variant
        )


@pytest.mark.parametrize("variant", ["parquet", "gzip", "utf-16"])
def test_standard_input_takes_any_format(model, variant):
    assert len(process("ci", model, "-", "--uniform", stdin=VARIANTS[variant]).table) == 120


def test_a_partitioned_folder_gives_its_folder_names_as_a_column():
    DATA.dropna().to_parquet("parts", partition_cols=["d"])
    expected = design_of(DATA.dropna().sort_values("d", kind="stable"))
    np.testing.assert_array_equal(design_of("parts").sample.treatment, expected.sample.treatment)


def test_parquet_types():
    day = datetime.date(1970, 1, 11)
    columns = {
        "number": pa.array([Decimal("1.10"), None]),
        "flag": pa.array([True, None]),
        "date": pa.array([day, None]),
        "stamp": pa.array([datetime.datetime(1970, 1, 2, 12), None], pa.timestamp("ns", "UTC")),
        "category": pa.array(["7", None]).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), "typed.parquet")
    sheet = read_whole("typed.parquet", [], Reading())
    found = [read_column(sheet, i) for i in range(5)]
    assert [cells.kind for cells in found] == ["number", "flag", "date", "date", "category"]
    np.testing.assert_array_equal(
        [cells.values for cells in found], [[v, np.nan] for v in (1.1, 1, 10, 1.5, 0)]
    )


def first_column(text, **reading):
    Path("cells.csv").write_text(text)
    return read_column(read_whole("cells.csv", ["a"], Reading(**reading)), 0)


@pytest.mark.parametrize(
    ("text", "option", "settled", "value"),
    [
        ('a,b\n"1,234",u\n', "--decimal", {"decimal": "."}, 1234),
        ("a;b\n1,234;u\n", "--decimal", {"decimal": ","}, 1.234),
        ("a;b\n1.234;u\n", "--decimal", {"decimal": ","}, 1234),
        ("a,b\n01/02/1970,u\n", "--date-order", {"date_order": "dmy"}, 31),
    ],
)
def test_an_ambiguous_cell_names_the_option_that_settles_it(text, option, settled, value):
    with pytest.raises(InputError, match=f"row 1, column 'a'.*{option}"):
        first_column(text)
    assert first_column(text, **settled).values.tolist() == [value]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a;b\n1.234;0,5\n", [1234]),
        ("a,b\n1.234,u\n", [1.234]),
        ("a\n0,5\n0,25\n", [0.5, 0.25]),
        ("a\n1.5\n\n3\n\n", [1.5, np.nan, 3]),
        ('a,b\n2,5" nail\n3,"x\ny"\n', [2, 3]),
    ],
)
def test_cells_that_the_rest_of_the_file_settles(text, values):
    np.testing.assert_array_equal(first_column(text).values, values)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("a,b\n5%,u\n0.3,u\n", "row 2.*no percent sign"),
        ("a,b\n$5,u\n€3,u\n", "row 2.*another currency"),
        ("a;b\n1.5;u\n2.5;u\n3,5;u\n", "row 3.*not a number"),
        ("a,b\n1,2\n3\n4,5\n", "row 2: 1 field where the header has 2"),
        ('a,b\n1,"open\n2,3\n', "never closed"),
        ("", "empty"),
    ],
)
def test_cells_that_cannot_be_trusted_are_refused(text, problem):
    with pytest.raises(InputError, match=problem):
        first_column(text)


def test_na_is_namibia_among_country_codes():
    assert first_column("a,b\nUS,1\nNA,1\nDE,1\nFR,1\n,1\n").labels == ["DE", "FR", "NA", "US"]


@pytest.mark.parametrize("block", [7, 64, 1001])
def test_block_boundaries_change_nothing(block, monkeypatch):
    monkeypatch.setattr("drrf_cli.files.streams.BLOCK", block)
    rows = [[str(i), f'é "{i}"\r\n,x'] for i in range(300)] + [["0.5", "late"]]
    text = io.StringIO()
    csv.writer(text).writerows([["a", "b"], *rows])
    Path("long.csv").write_bytes(text.getvalue().encode())
    sheet = read_whole("long.csv", ["a"], Reading())
    assert [list(row.values()) for row in sheet.table.to_pylist()] == rows
    assert read_column(sheet, 0).values[-1] == 0.5


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (VARIANTS["gzip"][:-30], "cut short"),
        (VARIANTS["parquet"][:-30], "Parquet"),
        (b"PK\x03\x04 and so on", "workbook"),
        (b"x\n1\x002\n", "zero bytes"),
        (b"x,a\n1,\xff\n" + "2,é\n3,é\n".encode(), "--encoding"),
        (b"x,a\n1,\x81\n2,b\n3,c\n", "--encoding"),
    ],
    ids=["gzip", "parquet", "excel", "binary", "stray byte", "no known encoding"],
)
def test_a_file_that_is_no_table_is_refused(drrf, model, content, cause):
    Path("odd").write_bytes(content)
    assert drrf("predict", model, "odd").refused("odd", cause)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("word", ["é", "€5", "µg/m³", "1\u00a0234", "ÉÉ"])
def test_text_that_is_unlike_prose_keeps_its_letters(read, encoding, word):
    for count in (1, 50):
        Path("data").write_bytes(("a;b\n" + f"1;{word}\n" * count).encode(encoding))
        assert read("data").table["b"].to_pylist() == [word] * count


@pytest.mark.parametrize(("encoding", "word"), [("utf-8", "é"), ("cp1252", "é"), ("utf-16", "😀")])
def test_the_first_odd_letter_may_lie_in_any_block_or_across_two(read, monkeypatch, encoding, word):
    monkeypatch.setattr("drrf_cli.files.streams.BLOCK", 16)
    for length in (*range(250, 270), *range(530, 550)):
        cells = ["a" * length, word]
        Path("data").write_bytes("\n".join(["x", *cells]).encode(encoding))
        assert read("data").table["x"].to_pylist() == cells


def test_wide_text_under_a_workbooks_name_is_text(read):
    Path("export.xls").write_bytes(saved(sep="\t").decode().encode("utf-16"))
    assert read("export.xls").names == list(DATA)
