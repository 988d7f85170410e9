"""Arithmetic on scores, against leaving each cluster out and computing the formula again."""

import json

import numpy as np
import pytest
from helpers import fit, simulate

from drrf_cli import DRRF
from drrf_cli.inference.score import Score
from drrf_cli.specification import saved

FORMULAS = {
    "sum": lambda a, b: a + b,
    "difference": lambda a, b: a - b,
    "ratio": lambda a, b: a / b,
    "negative ratio": lambda a, b: a / (b * -2.0),
    "product": lambda a, b: a * b,
    "odds ratio": lambda a, b: (a / (a * -1.0 + 9.0)) / (b / (b * -1.0 + 9.0)),
}


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
@pytest.mark.parametrize("alike", [True, False])
def test_arithmetic_keeps_the_influence_function(formula, alike):
    rng, clusters = np.random.default_rng(0), np.arange(1200) // 3
    shared, weights = rng.normal(size=400)[clusters], rng.uniform(0.5, 2, 1200)
    a = Score(numerator=3 + shared + rng.normal(size=1200), weights=weights, clusters=clusters)
    b = a.of(2 + shared + rng.normal(size=1200), 1.0 if alike else rng.uniform(size=1200))
    left_out = [formula(*(s.within(clusters != c).value for s in (a, b))) for c in range(400)]
    found = formula(a, b).estimate()
    assert found.value == pytest.approx(formula(a.value, b.value))
    assert found.error == pytest.approx(np.std(left_out) * np.sqrt(399), rel=0.01)


def test_a_saved_specification_fits_the_same_model():
    first = fit(simulate(200), exclude="w1", seed=np.int64(3), trees=8)
    kept = json.loads(json.dumps(saved(first._model.record.specification)))
    assert kept["exclude"] == ["w1"] and "jobs" not in kept
    assert DRRF(**kept).fit(simulate(200)).scores().equals(first.scores())
