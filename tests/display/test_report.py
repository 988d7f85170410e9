"""The report: what it says first, and how a browser lays it out."""

import base64
import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from helpers import fit, simulate
from scored import terms, with_scores

from drrf_cli import DRRF
from drrf_cli.wording import rounded

BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --allow-file-access-from-files"
# The report may run no script, so a page around it measures it, in a frame as wide as a phone.
MEASURE = """<iframe src="report.html" style="width: 360px; height: 740px; border: 0"></iframe>
<script>onload = () => {
  const page = frames[0].document, box = (name) => page.querySelector(name).getBoundingClientRect();
  document.body.textContent = JSON.stringify({
    overflow: [page.documentElement, ...page.querySelectorAll(".scroll")]
      .map((element) => element.scrollWidth - element.clientWidth),
    images: [...page.images].map((image) => image.naturalWidth && image.width),
    answer: box(".answer p").bottom,
    styled: frames[0].getComputedStyle(page.querySelector(".answer")).borderLeftWidth,
  });
};</script>"""


def text_of(page):
    return unescape(re.sub(r"<style>.*?</style>|<[^>]*>", "", page, flags=re.S))


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    """A model of two targets, whose scores are unrelated to both."""
    forest, path = fit(simulate(), targets="x,w1", trees=16), tmp_path_factory.mktemp("flat") / "m"
    scores = 2 + np.random.default_rng(1).normal(size=600)
    forest._adopt([with_scores(forest._model, scores)]).save(path)
    return path


def report(drrf, *arguments):
    return " ".join(text_of(drrf("report", *arguments, "-o", "-").data.decode()).split())


def test_the_decision_comes_first_and_the_rest_in_order(drrf, model):
    text = report(drrf, model, "--value", 10, "--cost", 20)
    found = terms(DRRF.load(model).policy(value=10, cost=20))
    share, gain = found.estimate["1"], found.loc["policy"]
    order = [
        f"Give d = 1 to {share:.0%} of rows",
        f"{rounded(600 * gain.estimate)} net gain in all",
        f"{rounded(1000 * gain.estimate)} net gain per 1,000 rows",
        f"{rounded(1000 * gain.ci_lower)} to {rounded(1000 * gain.ci_upper)}",
        *("A simple rule is to give d = 1 where x > 0.", "On average the effect is"),
        *("The effect varies", "It goes most with x", "A hidden confounder", "The rule"),
        *("For whom it works", "How fragile it is", "Diagnostics"),
    ]
    places = [text.index(words) for words in order]
    assert places == sorted(places)
    # The sentence has the one p-value for variation.
    assert "Does the effect vary? estimatestd. error95% interval calibration" in text


@pytest.fixture(scope="module")
def readout(tmp_path_factory):
    """An experiment with no targets, in which d raises y by 2 and lowers the guardrail by 1."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("readout") / "m"
    d, noise = rng.integers(0, 2, 400), rng.normal(size=(3, 400))
    data = {"d": d, "y": 2 * d + noise[0], "guardrail": 9 - d + noise[1], "n": 9 + noise[2]}
    fit(data, outcome="y,guardrail,y/n", targets=None, randomised=True).save(path)
    return path


def test_an_experiment_shows_every_outcome_and_no_confounder(drrf, readout):
    text = report(drrf, readout, "--value", 3, "--cost", 1)
    assert text.index("Give d = 1 to everyone.") < text.index("It also lowers guardrail")
    assert not re.search("confound|fragile|Whom to treat|For whom|ATT", text)
    assert all(f"on {name}: the details" in text for name in ("y", "guardrail", "y/n"))
    assert text.count("at once estimatestd. error95% interval everyone") == 3  # With no p-value.
    text = report(drrf, readout, "--outcome", "guardrail")
    assert "Treat nobody. Giving d = 1 to everyone would lose" in text and "on y: the" in text


def test_a_ratio_gets_no_decision_and_is_told_why(drrf, readout):
    assert "No decision is shown. A ratio" in report(drrf, readout, "--outcome", "y/n")
    assert drrf("report", readout, "--outcome", "y/n", "--value", 2, "-o", "-").refused("A ratio")


def test_a_gain_within_chance_is_no_headline(drrf, readout):
    cost = DRRF.load(readout).predict({"id": [1]}, outcome="y")[0] - 0.01
    text = report(drrf, readout, "--cost", cost)
    assert "There is no clear gain from treating. The best guess is to give d = 1" in text


def test_no_headline_stands_where_nothing_could_be_compared(drrf):
    data = simulate(300)
    data["y"], data["d"] = data.w0 + 3 * data.x**2 + (data.x > 0.5), 1 * (data.x > 0.5)
    fit(data, controls="none", trees=8, allow="cutoff_ignored").save("model.drrf")
    text, lines = report(drrf, "model.drrf"), terms(drrf("summary", "model.drrf").table)
    assert "cannot say whom to treat" in text and "cannot show whether the effect varies" in text
    assert not re.search("The effect varies|explained exactly|Give d|goes most", text)
    assert lines.p_value[["heterogeneity", "autoc"]].isna().all()
    assert "projection" not in set(lines.section)
    assert "no measured effect" in drrf("sensitivity", "model.drrf", "--allow", "narrow_bounds").err


def test_a_design_shows_its_own_picture(drrf):
    data = simulate(400).assign(d=lambda rows: 1 * (rows.x >= 0.5))
    fit(data, targets=None, controls="none", running="x", cutoff=0.5).save("model.drrf")
    page = drrf("report", "model.drrf", "-o", "-").data.decode()
    (picture,) = re.findall('base64,([^"]+)', page)
    assert b"bandwidth" in base64.b64decode(picture)


def test_no_variation_is_said_first_and_noise_gets_no_drivers(drrf, flat):
    text = text_of(drrf("report", flat, "-o", "-").data.decode())
    assert text.index("No clear sign that the effect varies") < text.index("On average")
    assert not re.search("Drivers|SHAP|goes most with|projection|The rule|By group", text)
    done = drrf("explain", flat, "--importance", "--plot", "why.svg")
    picture = Path("why.svg").read_text()
    assert "No clear sign" in done.err and "No clear sign" in picture and "SHAP" not in picture


def test_a_dose_gets_all_but_a_policy(drrf, dose_model):
    DRRF.load(dose_model).report("report.html")
    text = text_of(Path("report.html").read_text("utf-8"))
    assert "A hidden confounder" in text and "Whom to treat" not in text
    assert drrf("report", dose_model, "--cost", 1, "-o", "-").refused("chooses among arms")


def browse(*arguments):
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [BROWSER, *FLAGS.split(), *as_root, "--user-data-dir=profile", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_the_page_fits_a_phone_and_prints(drrf, arms_model):
    assert drrf("report", arms_model, "-o", "report.html").code == 0
    Path("measure.html").write_text(MEASURE)
    found = json.loads(text_of(browse("--dump-dom", Path("measure.html").resolve().as_uri())))
    assert max(found["overflow"]) == 0 and found["styled"] == "4px" and found["answer"] < 740
    assert len(found["images"]) == 7 and all(300 < width <= 360 for width in found["images"])
    browse("--print-to-pdf=report.pdf", Path("report.html").resolve().as_uri())
    assert 2 <= len(re.findall(rb"/Type /Page\b", Path("report.pdf").read_bytes())) <= 10
