"""Tables for a document are rounded, and users' text in them stays text."""

import math
import re
from pathlib import Path

import pyarrow as pa
import pytest
from markdown_it import MarkdownIt

from drrf_cli.files.destinations import Outputs
from drrf_cli.files.documents import show_number
from drrf_cli.files.protection import TABLE
from drrf_cli.files.writing import TableWriter
from drrf_cli.findings import Findings

TEXTS = [
    "a|b",
    "a\\|b",
    "*x* _y_ a_b",
    "<b>&amp;</b>",
    "[a](b) ![c](d)",
    "`c` ~~d~~",
    "<http://a.b>",
]
LINES = {
    "term": ["ate", "rows", "tiny"],
    "estimate": [-1.23456, 12345.0, 2.5e-9],
    "std_error": [0.45678, None, math.nan],
    "ci_upper": [math.inf, None, None],
    "p_value": [0.00687, None, 1e-9],
}


def written(name, columns):
    with Outputs() as outputs:
        writer = TableWriter(outputs.add(name, TABLE), None, Findings())
        writer.write(pa.table(columns))
        writer.close()
        outputs.commit()
    return Path(name).read_text("utf-8")


def rendered(markdown):
    """The cells that a reader sees. None may hold anything but text."""
    rows = []
    for token in MarkdownIt().enable(["table", "strikethrough"]).parse(markdown):
        if token.type == "tr_open":
            rows.append([])
        elif token.type == "inline":
            assert {child.type for child in token.children} <= {"text"}
            rows[-1].append("".join(child.content for child in token.children))
    return rows


def test_markdown_is_rounded_with_blanks():
    assert rendered(written("t.md", LINES)) == [
        list(LINES),
        ["ate", "-1.235", "0.457", "inf", "0.007"],
        ["rows", "12,345", "", "", ""],
        ["tiny", "2.500e-09", "", "", "<0.001"],
    ]


def test_latex_is_a_booktabs_tabular():
    assert re.sub(" +", " ", written("t.tex", LINES)).splitlines()[1:] == [
        r"\begin{tabular}{lrrrr}",
        r"\toprule",
        r"term & estimate & std\_error & ci\_upper & p\_value \\",
        r"\midrule",
        r"ate & $-$1.235 & 0.457 & $\infty$ & 0.007 \\",
        r"rows & 12,345 & & & \\",
        r"tiny & $2.500 \times 10^{-9}$ & & & $<$0.001 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.000123456, 0.0000456, "0.0001235"),
        (123456.7, 2345.6, "123,457"),
        (-0.0001, 0.5, "0.000"),
        (1.23456, 0.09996, "1.235"),
        (1.23456, 1e-17, "1.235"),
        (2024.0, math.nan, "2024"),
        (1.8e300, math.nan, "1.800e+300"),
    ],
)
def test_an_estimate_ends_where_its_error_does(value, error, shown):
    assert show_number(value, error) == shown


def test_text_stays_text_in_markdown():
    cells = rendered(written("t.md", {"# |": [*TEXTS, "two\nlines"]}))
    assert [cell for (cell,) in cells] == ["# |", *TEXTS, "two lines"]


def test_text_stays_text_in_latex():
    lines = written("t.tex", {"a": ["[1]\\input{x}", "5% & $6 #_^~", "a--b\n\nc"]}).splitlines()
    assert [line[:-2].strip() for line in lines[5:8]] == [
        r"{[}1{]}\textbackslash{}input\{x\}",
        r"5\% \& \$6 \#\_\textasciicircum{}\textasciitilde{}",
        "a-{}-b c",
    ]


def test_a_summary_for_a_document_has_the_summarys_numbers(drrf, model):
    exact = drrf("summary", model).table
    assert drrf("summary", model, "-o", "t.md").code == 0
    header, *rows = rendered(Path("t.md").read_text("utf-8"))
    assert header == list(exact) and [row[1] for row in rows] == list(exact.term)
    assert float(rows[0][2]) == pytest.approx(exact.estimate[0], abs=exact.std_error[0] / 100)


def test_a_long_table_is_no_document(drrf, model):
    Path("long.csv").write_text("x\n" + "0.5\n" * 10_001)
    assert drrf("predict", model, "long.csv", "-o", "t.md").refused("10,000 rows", ".csv")


@pytest.mark.parametrize("name", ["x.sql", "x.HTML", "x.docx", "x.pdf", "x.png", "x.xml.gz"])
def test_the_ending_of_another_format_is_refused(drrf, model, name):
    assert drrf("summary", model, "-o", name).refused("Cannot write", ".md")
    assert not Path(name).exists()


@pytest.mark.parametrize("name", ["x", "x.txt", "x.2024-06"])
def test_an_ending_that_names_no_format_gets_csv(name):
    assert written(name, {"a": [1], "b": [2]}) == "a,b\n1,2\n"
