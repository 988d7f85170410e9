"""The report: what it says first, and how a browser lays it out."""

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
from scored import with_scores

from drrf_cli import DRRF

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


def test_the_answer_comes_first_and_the_rest_in_order(drrf, model):
    text = text_of(drrf("report", model, "--cost", 2, "-o", "-").data.decode())
    order = [
        *("On average the effect is", "The effect varies", "It goes most with x"),
        *("treatment costs 2, a simple rule gains", "A hidden confounder"),
        *("For whom it works", "The rule", "How fragile it is", "Diagnostics"),
    ]
    places = [text.index(words) for words in order]
    assert places == sorted(places)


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
