"""The tables in docs/benchmarks.md. Each lies between two markers, and ends with its stamp."""

import re
from datetime import date

from benchmarks.running import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"


def find_table(text: str, name: str) -> re.Match[str]:
    """Return the match whose first group is all that lies between a table's markers."""
    if match := re.search(rf"<!-- table {name} -->\n(.*?)<!-- end -->", text, re.S):
        return match
    raise LookupError(f"{PAGE} lacks the lines <!-- table {name} --> and <!-- end -->.")


def write_table(name: str, table: str, digest: str, peers: list[str]) -> None:
    text = PAGE.read_text("utf-8")
    start, end = find_table(text, name).span(1)
    stamp = ", ".join([f"code {digest}", str(date.today()), *peers])
    body = f"\n{table}\n<sub>`{name}`: {stamp}</sub>\n"
    PAGE.write_text(text[:start] + body + text[end:], "utf-8")


def stale(names: list[str], digest: str) -> list[str]:
    """Return those of the tables that were not measured on the code of this digest."""
    text = PAGE.read_text("utf-8")
    return [name for name in names if f": code {digest}," not in find_table(text, name)[1]]
