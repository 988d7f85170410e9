"""Two-way fixed effects, against least squares with an indicator for each unit and period."""

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, fit
from hypothesis import given, settings
from hypothesis import strategies as st

from drrf_cli.studies.panel.two_way import TwoWay

PANEL = {"unit": "unit", "time": "year", "trees": 16}


def doses(units=40, periods=5, seed=0, slope=0.0):
    """The effect is -1 + slope × x, and x changes within units."""
    rng = np.random.default_rng(seed)
    unit, year = (index.ravel() for index in np.indices((units, periods)))
    level, shock = rng.normal(size=units)[unit], rng.normal(size=periods)[year]
    x = rng.uniform(-1, 1, len(unit))
    d = level + shock + rng.normal(size=len(unit))
    y = 3 * level + shock + (slope * x - 1) * d + rng.normal(size=len(unit)) / 2
    return pd.DataFrame({"y": y, "d": d, "unit": unit, "year": year, "x": x})


def least_squares(frame, columns):
    dummies = pd.get_dummies(frame[["unit", "year"]].astype(str))
    design = np.column_stack([columns, dummies]).astype(float)
    return np.linalg.lstsq(design, frame.y)[0]


@settings(max_examples=20)
@given(st.integers(0, 1000), st.integers(2, 6))
def test_fixed_effects_come_off_as_in_weighted_least_squares(seed, periods):
    rng = np.random.default_rng(seed)
    unit, period = (np.unique(rng.integers(0, n, 30), return_inverse=True)[1] for n in (9, periods))
    values, root = rng.normal(size=30), rng.uniform(0.5, 2, 30)
    design = np.hstack([np.eye(unit.max() + 1)[unit], np.eye(period.max() + 1)[period]])
    wanted = values - design @ np.linalg.lstsq(design * root[:, None], values * root)[0]
    assert TwoWay(unit, period, root**2)(values) == pytest.approx(wanted, abs=1e-8)


def test_a_dose_with_gaps_has_the_slope_and_the_jackknife_of_least_squares():
    frame = doses().sample(frac=0.85, random_state=0).assign(x=0.0)
    found = average_of(fit(frame, **PANEL))
    assert found.estimate == pytest.approx(least_squares(frame, frame.d)[0], 1e-3)
    rests = (frame[frame.unit != unit] for unit in range(40))
    jackknife = np.std([least_squares(rest, rest.d)[0] for rest in rests]) * np.sqrt(39)
    assert found.std_error == pytest.approx(jackknife, rel=0.06)


def test_arms_that_switch_have_the_coefficients_of_least_squares():
    frame = doses().assign(x=0.0, d=lambda f: np.digitize(f.d, [-1, 1]))
    forest = fit(frame, **PANEL, categorical="d", allow="negative_weights")
    found = [forest._model.training.average(contrast).value for contrast in (0, 1)]
    assert found == pytest.approx(least_squares(frame, np.eye(3)[frame.d][:, 1:])[:2], 1e-3)


def test_a_target_that_changes_within_units_is_not_flattened():
    """With two periods, taking off each unit's mean would halve its slope."""
    forest = fit(doses(1500, 2, slope=1.0), **PANEL | {"trees": 80})
    assert forest.predict({"x": [-0.7, 0.7]}) == pytest.approx([-1.7, -0.3], abs=0.15)


def test_a_control_that_bends_is_taken_out():
    frame = doses(300)
    frame["w"] = np.random.default_rng(1).normal(size=len(frame))
    frame["d"] += frame.w**2
    frame["y"] += 2 * frame.w**2
    assert average_of(fit(frame, **PANEL, controls="w")).estimate == pytest.approx(-1, abs=0.07)
