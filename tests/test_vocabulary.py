"""The docs use the words that a statistician would search for."""

import re

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# The section that defines each term, which it sets in bold.
HOMES = {
    "questions.md#an-instrument": [
        *("complier", "LATE", "instrumental variable", "exclusion restriction", "monotonicity"),
        *("compliance score", "weak instrument"),
    ],
    "questions.md#a-time-to-an-event": ["restricted mean", "RMST", "censoring", "pseudo-outcome"],
    "questions.md#before-and-after": ["parallel trends", "differences in differences"],
    "trust.md#fixed-effects": ["fixed effects"],
    "trust.md#overlap": ["positivity", "common support"],
    "trust.md#leaks": ["bad control"],
    "decisions.md#sensitivity": ["partial R²", "omitted variable bias", "robustness value"],
    "guide.md#which-command": ["clustered standard errors", "sampling weights"],
    "method.md#moments-and-scores": ["propensity", "CATE", "AIPW", "Riesz representer"],
    "method.md#bayesian-mars": ["Bayesian MARS"],
    "method.md#shrinkage": ["shrinkage"],
    "method.md#intervals": ["bias allowance"],
}
# Words that nobody would search for, and what to write instead.
COINAGES = {
    r"voids?": "no overlap, or a positivity violation",
    r"uncompared": "with no overlap",
    r"ramp models?": "Bayesian MARS",
    r"stand-ins?": "pseudo-outcome",
    r"those whom (\w+ ){1,2}moves|movers": "compliers",
    r"event-free time": "restricted mean survival time",
    r"(known|stated|arm's|overall) chances?": "propensity",
    r"presumed share|shares? kept": "shrinkage weight",
    r"the units are dealt|half of the units": "clusters",
    r"adjusted for as \[?groups": "fixed effects",
}


def sections(page):
    """The text under each heading, on one line, by the anchor that GitHub gives it."""
    text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    _, *parts = re.split(r"^#+ (.*)", text, flags=re.M)
    return {
        re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-"): " ".join(body.split())
        for heading, body in zip(parts[::2], parts[1::2], strict=True)
    }


@pytest.mark.parametrize("home", HOMES)
def test_each_term_is_defined_where_a_reader_needs_it(home):
    page, anchor = home.split("#")
    bold = re.findall(r"\*\*(.+?)\*\*", sections(ROOT / "docs" / page)[anchor])
    missing = [t for t in HOMES[home] if not re.search(rf"\b{t}", "; ".join(bold), re.I)]
    assert not missing


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_page_uses_a_word_of_our_own(page):
    """Code is exempt, since released flags and columns keep their names."""
    prose = re.sub(r"`[^`]*`", "", " ".join(map(" ".join, sections(page).items())))
    found = (
        (re.search(rf"\b({ours})\b", prose, re.I), theirs) for ours, theirs in COINAGES.items()
    )
    assert not {match[0]: theirs for match, theirs in found if match}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_a_section_land_on_it(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text("utf-8")):
        assert anchor in sections(page.parent / path if path else page), (path, anchor)
