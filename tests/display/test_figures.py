"""Plots under other people's settings, and in other scripts."""

import os
import warnings

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from helpers import fit, process, simulate

from drrf_cli.drawing import render, styled_figure


def picture(label, kind="png"):
    with styled_figure(2, 2) as figure:
        figure.subplots().bar([label], [1e-9])
        return render(figure, kind)


@pytest.fixture
def system_fonts(monkeypatch):
    monkeypatch.setattr("matplotlib.font_manager.findSystemFonts", lambda: paths)
    return (paths := [])


def write_font(path, characters):
    """Each character is a triangle of its own height."""
    names, glyphs = [".notdef", *(f"g{ord(c)}" for c in characters)], {}
    for number, name in enumerate(names, 1):
        pen = TTGlyphPen(None)
        pen.moveTo((0, 0))
        pen.lineTo((0, 250 * number))
        pen.lineTo((500, 0))
        pen.closePath()
        glyphs[name] = pen.glyph()
    font = FontBuilder(1000)
    font.setupGlyphOrder(names)
    font.setupCharacterMap({ord(c): f"g{ord(c)}" for c in characters})
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(names, (600, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Triangles", "styleName": "Regular", "psName": "Triangles"})
    font.setupOS2()
    font.setupPost()
    font.save(path)
    return str(path)


def test_an_installed_font_draws_what_the_default_lacks(system_fonts, tmp_path):
    system_fonts.append(write_font(tmp_path / "triangles.ttf", "東京"))
    with warnings.catch_warnings(action="error"):
        assert picture("東") != picture("京")


def test_with_no_font_a_picture_warns_and_an_svg_keeps_the_text(system_fonts, drrf):
    data = simulate(200)
    data["town"] = (data.pop("x") > 0.5).map({True: "大阪", False: "札幌"})
    fit(data, targets="town", trees=20).save("model.drrf")
    data.to_csv("data.csv", index=False)
    drawn = drrf("predict", "model.drrf", "data.csv", "--plot", "plot.png", "--strict")
    assert drawn.refused("--strict") and "No installed font" in drawn.err
    with warnings.catch_warnings(action="error"):
        assert ">大阪</text>".encode() in picture("大阪", "svg")


def test_a_users_settings_do_not_change_a_plot():
    settings = {"axes.formatter.use_mathtext": True, "text.usetex": True, "text.color": "white"}
    with matplotlib.rc_context(settings):
        theirs = picture("a")
    assert theirs == picture("a")


def test_a_notebooks_backend_need_not_be_installed(model, grid):
    notebook = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    outcome = process("predict", model, grid, "--plot", "plot.png", env=notebook)
    assert (outcome.code, outcome.err) == (0, "")
