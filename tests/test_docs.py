import re
import runpy

import pytest
from helpers import ROOT

from drrf_cli.limits import LIMITS


@pytest.mark.parametrize("page", ["reference", "trust"])
def test_the_generated_docs_are_current(page):
    """If this fails, run `make docs`."""
    made = runpy.run_path(ROOT / "docs/make_reference.py")[page]()
    assert (ROOT / f"docs/{page}.md").read_text().split() == made.split()


def test_every_limit_is_stated():
    text = (ROOT / "docs/files.md").read_text()
    assert all(f"| {name} | {size:,} |" in text for name, size in LIMITS.items())


def test_links_between_pages_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)
