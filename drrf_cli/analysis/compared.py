"""The rows at which an arm could be compared. Elsewhere its scores are extrapolation alone."""

from dataclasses import fields, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.averages import LEAST_COMPARED
from drrf_cli.model.model import Model, Training


def compared_rows(rows: Training, contrast: int) -> Training:
    """With the weights that this contrast gives them."""
    compared = rows.compared(contrast)
    rows = replace(rows, weights=rows.weights_of(contrast), reach=rows.reach[:0])
    if compared.all() or compared.sum() < LEAST_COMPARED:
        return rows
    kept = {field.name: getattr(rows, field.name)[..., compared] for field in fields(rows)}
    return Training(**kept | {"clusters": np.unique(kept["clusters"], return_inverse=True)[1]})


def compared_only(model: Model, contrast: int) -> Model:
    return replace(model, training=compared_rows(model.training, contrast))


def lacks_comparison(groups: Array, compared: Array, count: int) -> Array:
    """For each group, as `score_mean` judges it."""
    least = np.minimum(LEAST_COMPARED, np.bincount(groups, minlength=count) / 2)
    return np.bincount(groups, compared, count) < least
