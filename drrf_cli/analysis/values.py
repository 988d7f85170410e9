"""A target's stored values, as the user would write them."""

import numpy as np

from drrf_cli.columns.schema import BLANK_LABEL, Encoding
from drrf_cli.files.columns import DAY, FLAG
from drrf_cli.files.dates import show_day


def has_words(target: Encoding) -> bool:
    """A category has labels, and so has a flag whose file spelled it as yes and no."""
    return bool(target.levels or (target.kind == FLAG and target.labels))


def value_label(target: Encoding, value: float, digits: int = 6) -> str:
    if np.isnan(value):
        return BLANK_LABEL
    if target.levels or (has_words(target) and value in (0, 1)):
        return target.code_labels[int(value)]
    return show_day(value) if target.kind == DAY else f"{value:.{digits}g}"
