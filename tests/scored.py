"""Data and models for the tests of decisions."""

from dataclasses import replace

import numpy as np
import pandas as pd
from helpers import simulate

from drrf_cli.inference.score import ATE, EFFECT


def with_scores(model, scores, **changes):
    """The model with other scores, which spares a fit for every draw."""
    scores = np.atleast_2d(scores)
    rows = [replace(model.training.score(c), numerator=s, **changes) for c, s in enumerate(scores)]
    kept = zip(model.training.scores, rows, strict=True)
    training = replace(model.training, scores=[old | {EFFECT: s, ATE: s} for old, s in kept])
    return replace(model, training=training)


def terms(table):
    frame = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    return frame.set_index("term")


def arms_data(rows=1200, seed=0):
    """The pill adds 2 where x > 0.5 and else -1. Advice adds 1 in the north and else -1."""
    rng, data = np.random.default_rng(seed + 1), simulate(rows, seed)
    data["d"] = np.where(data.d == 1, rng.choice(["pill", "advice"], rows), "control")
    data["region"] = rng.choice(["north", "south", "west"], rows)
    pill, advice = np.where(data.x > 0.5, 2, -1), np.where(data.region == "north", 1, -1)
    effect = (data.d == "pill") * pill + (data.d == "advice") * advice
    data["y"] = effect + data.w0 + rng.normal(size=rows) / 2
    return data.assign(school=np.arange(rows) % 60, weight=rng.choice([1, 2], rows))


def dose_data(rows=800, seed=0):
    """The slope is x / 10, in a dose of a standard deviation near 11."""
    rng, data = np.random.default_rng(seed + 1), simulate(rows, seed)
    data["d"] = 50 + 5 * data.w0 + 10 * rng.normal(size=rows)
    return data.assign(y=data.x * (data.d - 50) / 10 + data.w0 + rng.normal(size=rows) / 2)
