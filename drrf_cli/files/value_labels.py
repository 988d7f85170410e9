"""Numeric codes that carry labels: in Stata, SPSS and SAS files, and in a Categorical."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.sheet import Reading, Sheet, fold
from drrf_cli.wording import listing, quote

NO_ANSWER = re.compile(
    r"\b(refus|declin(e|ed) to|declined$|prefer not|rather not (say|answer)|"
    r"(don.?t|do not|doesn.?t|does not) (know|recall|remember)|"
    r"(can ?n.?t|can.t) (choose|say)|(dk|dna|iap|niu|nap|n/a)\b|missing|unknown|inap|skip|"
    r"no (answer|response|reply|opinion)|non.?response|does not apply|"
    r"not (applicable|asked|answered|stated|ascertained|known|reported|in universe)|"
    r"keine angabe|weiss nicht|verweigert|trifft nicht zu|ne sai[st] pas|sans réponse|"
    r"no (sabe|contesta|responde)|não (sabe|respondeu))"
)


def distinct_labels(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Keep codes that share a label apart, and drop empty labels."""
    uses = Counter(map(fold, labels.values()))
    return {
        code: label if uses[fold(label)] == 1 else f"{label} ({show_code(code)})"
        for code, label in labels.items()
        if label.strip()
    }


def show_code(code: float | str) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"


def is_mostly_labelled(values: Array, labels: Mapping[float, str]) -> bool:
    """Say whether most distinct values have labels, unlike a scale with a word at each end."""
    present = np.unique(values[~np.isnan(values)])
    return bool(np.isin(present, list(labels)).sum() > len(present) / 2)


def labelled(values: Array, labels: Mapping[float, str]) -> pa.DictionaryArray:
    """Return codes as a category of their labels. A code that has none stands for itself."""
    blank = np.isnan(values)
    present = np.unique(values[~blank])
    words = [labels.get(code, show_code(code)) for code in present.tolist()]
    places = arrow.from_numpy(np.searchsorted(present, values).astype(np.int32), blank)
    return pa.DictionaryArray.from_arrays(places, arrow.texts(words))


def has_codes(sheet: Sheet, column: int) -> bool:
    """Say whether the column is a category with a number behind each level."""
    kind = sheet.table.column(column).type
    return pa.types.is_dictionary(kind) and (
        sheet.names[column] in sheet.reading.value_labels
        or pa.types.is_integer(kind.value_type)
        or pa.types.is_floating(kind.value_type)
    )


def stored_codes(sheet: Sheet, column: int) -> Array:
    """Return each row's code, in a column that `has_codes`."""
    cells = arrow.plain(sheet.table.column(column))
    if not arrow.is_text(cells.type):
        return arrow.to_floats(cells)
    codes = {word: code for code, word in sheet.reading.value_labels[sheet.names[column]].items()}
    words, places = arrow.distinct(cells)
    return np.array([codes.get(word, word or "nan") for word in words], float)[places]


def label_texts(sheet: Sheet, column: int) -> pa.Array:
    """Return a column as text, with labels for its codes even where it was left as a number."""
    cells, labels = sheet.table.column(column), sheet.reading.value_labels.get(sheet.names[column])
    if labels and not pa.types.is_dictionary(cells.type):
        cells = labelled(arrow.to_floats(arrow.plain(cells)), labels)
    return arrow.as_codes(cells)


def no_answer_codes(name: str, reading: Reading, values: Array) -> list[float]:
    """Return the codes for no answer. Beside only "Granted", even "Refused" is an answer."""
    labels = reading.value_labels.get(name, {})
    codes = [c for c, label in labels.items() if NO_ANSWER.search(fold(label)) and c in values]
    is_an_answer = bool(codes) and len(labels) == 2 and np.isin(values, list(labels)).all()
    return [] if is_an_answer else codes


def without_no_answers(name: str, reading: Reading, values: Array) -> Array:
    """Make blanks of the codes for no answer, among codes about to be used as quantities."""
    if not (codes := no_answer_codes(name, reading, values)):
        return values
    labels = reading.value_labels[name]
    pairs = listing((f"{show_code(c)} = {quote(labels[c])}" for c in codes), quoted=False)
    fault, done = f"Column {quote(name)} has codes for no answer ({pairs}).", "They are blanks."
    if reading.findings.repair("missing_value_code", reading.allowed, fault, done, name):
        return np.where(np.isin(values, codes), np.nan, values)
    return values


def unanswered_rows(sheet: Sheet, column: int) -> Array:
    """Return the rows that `without_no_answers` makes blank."""
    if (name := sheet.names[column]) not in sheet.reading.value_labels:
        return np.zeros(len(sheet), bool)
    values = stored_codes(sheet, column)
    return np.isin(values, no_answer_codes(name, sheet.reading, values))
