import os
import pty
import re
import subprocess
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pytest
from helpers import PROGRAM, QUICK, fit, simulate

from drrf_cli.display.preview import Preview

NASTY = "<script>alert(1)</script> $\\frac$ [red]"


@pytest.fixture(scope="module")
def nasty(tmp_path_factory):
    """A model, and its data, with markup in a name and in a label."""
    folder = tmp_path_factory.mktemp("nasty")
    data = simulate().rename(columns={"x": NASTY}).assign(kind=np.resize([NASTY, "_b\x1b[2J"], 600))
    fit(data, targets=[NASTY, "kind"]).save(folder / "model.drrf")
    data.to_csv(folder / "data.csv", index=False)
    return folder / "model.drrf", folder / "data.csv"


@pytest.mark.parametrize(
    ("command", "name", "magic"),
    [("predict", "a.png", b"\x89PNG"), ("ci", "a.pdf", b"%PDF"), ("explain", "a.svg", b"<?xml")],
)
def test_plots_are_drawn_beside_the_table(drrf, nasty, command, name, magic):
    assert len(drrf(command, *nasty, "--plot", name).table) == 600
    assert Path(name).read_bytes().startswith(magic)
    if name.endswith("svg"):
        assert not any("script" in element.tag for element in ElementTree.parse(name).iter())


@pytest.mark.parametrize(
    ("targets", "words"),
    [
        ("x", "<!-- x -->"),
        ("kind", "kind = b"),
        ("x,w0,w1", "from the smallest effect"),
        ("day", "2020"),
    ],
)
def test_the_kind_of_plot_suits_the_targets(drrf, targets, words):
    data = simulate().assign(
        kind=np.resize(["a", "b"], 600), day=np.datetime64("2020-01-01") + np.arange(600)
    )
    fit(data, targets=targets, trees=16).save("model.drrf")
    data.to_parquet("data.parquet")
    drrf("ci", "model.drrf", "data.parquet", "--plot", "plot.svg")
    assert words in Path("plot.svg").read_text()


def test_the_report_is_self_contained_and_keeps_names_as_text(drrf, nasty):
    tags, links, text = set(), [], []

    class Page(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            links.extend(value for name, value in attributes if name in ("src", "href"))

        def handle_data(self, data):
            text.append(data)

    assert drrf("report", nasty[0], "-o", "report.html").code == 0
    Page().feed(Path("report.html").read_text())
    assert "script" not in tags and links and all(link.startswith("data:") for link in links)
    assert {NASTY, "Average effect", "By group", "Drivers of the effect", "Diagnostics"} <= set(
        text
    )


def test_every_command_repeats_the_fits_warnings(drrf):
    fit(simulate().assign(d=np.arange(600) < 30), trees=8).save("model.drrf")
    assert b"small_arm" in drrf("report", "model.drrf", "-o", "-").data
    Path("rows.csv").write_text("x\n0.5\n")
    for command in ("summary", "curve", "scores", "sensitivity", "policy", "info", "export"):
        assert "warning: Arm" in drrf(command, "model.drrf").err, command
    for command in ("predict", "ci", "explain"):
        assert "warning: Arm" in drrf(command, "model.drrf", "rows.csv", "--quiet").err, command


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    environment = os.environ | {"COLUMNS": "150", "TERM": "xterm"}
    with subprocess.Popen(
        [*PROGRAM, *arguments], stdout=theirs, stderr=theirs, env=environment
    ) as child:
        os.close(theirs)
        shown = b""
        try:
            while block := os.read(ours, 65536):
                shown += block
        except OSError:  # The child has closed its end.
            os.close(ours)
    assert child.returncode == 0 and b"\x1b[2J" not in shown
    return re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())


def test_a_terminal_gets_progress_and_tables(nasty):
    simulate().to_csv("data.csv")
    assert "━" in on_a_terminal("fit", "data.csv", *QUICK)
    briefing = on_a_terminal("summary", nasty[0], "--by", "kind")
    assert "Average effect" in briefing and "The effect varies" in briefing and NASTY in briefing
    assert re.search(r"feature +mean_abs_shap", on_a_terminal("explain", nasty[0], "--importance"))


def test_a_terminal_gets_the_first_rows_rounded_and_a_way_to_get_all(nasty):
    header, rule, first = on_a_terminal("ci", *nasty).splitlines()[:3]
    assert header.split()[-4:] == ["effect", "std_error", "ci_lower", "ci_upper"]
    assert len(header) == len(first) and not re.search(r"\.\d{6}", first) and set(rule) == {"─"}
    shown = on_a_terminal("scores", nasty[0]).splitlines()
    assert len(shown) == 23 and re.match(r"The first 20 of 600 rows.*-o FILE", shown[-1])
    assert len(on_a_terminal("predict", *nasty, "--keep", "y", "--format", "csv").split()) == 601


def test_a_narrow_terminal_keeps_the_answers_and_the_targets(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    preview, others = Preview(), {f"other{i}": ["007", "0.123456789"] for i in range(9)}
    preview.write(pa.table(others | {"x": ["007", "8"], "effect": [12.34567, -0.5]}))
    preview.show({"effect"}, ["x"])
    header, _, first, second, note = capsys.readouterr().out.splitlines()
    assert (first.split()[-2:], second.split()[-2:]) == (["007", "12.35"], ["8", "-0.50"])
    assert header.split() == ["other0", "other1", "x", "effect"] and "4 of 11 columns" in note


def test_decisions_are_briefings_on_a_terminal(drrf, nasty, monkeypatch):
    monkeypatch.setattr("drrf_cli.commands.query.is_for_a_person", lambda writing: True)
    monkeypatch.setenv("COLUMNS", "200")
    for arguments, words in (
        (["curve"], f"Along {NASTY}"),
        (["policy", "--depth", 1, "--cost", 2], f"{NASTY} <= 0."),
        (["evaluate", nasty[1]], "The model's ranking holds"),
        (["sensitivity", "--by", "kind"], f"kind={NASTY}"),
    ):
        shown = drrf(arguments[0], nasty[0], *arguments[1:]).data.decode()
        assert words in shown and "\x1b[2J" not in shown
