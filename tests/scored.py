"""Models whose scores are given, which spares a fit for every draw."""

from dataclasses import replace

import numpy as np


def with_scores(model, scores, **changes):
    scores = np.atleast_2d(scores)
    training = replace(model.training, plug_in=scores, residual=0 * scores, **changes)
    return replace(model, training=training)
