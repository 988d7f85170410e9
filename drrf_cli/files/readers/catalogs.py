"""SAS keeps value labels apart from the data, as formats in a catalog."""

import re
from pathlib import Path
from typing import Any

from drrf_cli.files.sheet import Reading
from drrf_cli.wording import listing


def format_name(text: str | None) -> str:
    """`$SEX.` in a catalog is `$sex8.` on a column: no name ends in a digit."""
    return re.sub(r"\d*\.?\d*$", "", text or "").upper()


def catalogs_beside(data: Path) -> list[Path]:
    """The data's own, and then the library's."""
    stems = dict.fromkeys((data.stem, "formats", "FORMATS"))
    paths = (data.with_name(stem + end) for stem in stems for end in (".sas7bcat", ".SAS7BCAT"))
    return list({path.name.lower(): path for path in paths if path.is_file()}.values())


def catalog_labels(
    path: str, formats: dict[str, str | None], encoding: str | None, reading: Reading
) -> dict[str, dict[Any, str]]:
    """By column, from each column's format."""
    import pyreadstat

    labels: dict[str, dict[Any, str]] = {}
    for catalog in catalogs_beside(Path(path)):
        try:
            meta = pyreadstat.read_sas7bcat(catalog, encoding=encoding, output_format="dict")[1]
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            reading.findings.report(
                "unreadable_labels",
                f"Cannot read the value labels in {catalog} ({error}), so codes would be read "
                "as numbers. Mend it; or move it away, and name the categories in --categorical.",
            )
            continue
        defined = {format_name(name): found for name, found in meta.value_labels.items()}
        taken = {
            column: defined[format_name(display)]
            for column, display in formats.items()
            if format_name(display) in defined and column not in labels
        }
        if taken:
            reading.findings.notice(
                "value_labels", f"Took the value labels of {listing(taken)} from {catalog}.", *taken
            )
        labels |= taken
    return labels
