"""Panels whose plain reading would be wrong get the right effect, or are refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, fit, noted, refusal

PANEL = {"unit": "unit", "time": "period", "targets": None}
UNITS, PERIODS = 120, 8
UNIT, T = np.repeat(np.arange(UNITS), PERIODS), np.tile(np.arange(PERIODS), UNITS)
SINCE = T - np.array([2, 4, 6, 99])[UNIT % 4]
ON = 1 * (SINCE >= 0)
RNG = np.random.default_rng(0)
BASE = RNG.normal(size=UNITS)[UNIT] + 0.3 * T + RNG.normal(0, 0.5, len(T))


def panel(d, effect, **columns):
    return pd.DataFrame({"unit": UNIT, "period": T, "d": d, "y": BASE + effect} | columns)


MONTHS = [(2023 + (8 + t) // 12, (8 + t) % 12 + 1) for t in range(PERIODS)]
WEEKS = [f"week {week}" for week in (49, 50, 51, 52, 1, 2, 3, 4)]
SPELLINGS = {
    "09.2023": [f"{m:02}.{y}" for y, m in MONTHS],
    "2023.10": [f"{y}.{m}" for y, m in MONTHS],
    "09/2023": [f"{m:02}/{y}" for y, m in MONTHS],
    "W48 2023": [f"W{(47 + t) % 52 + 1} {2023 + (t > 4)}" for t in range(PERIODS)],
    "Q42010": [f"Q{(t + 3) % 4 + 1}{2010 + (t + 3) // 4}" for t in range(PERIODS)],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_periods_are_put_in_their_order_which_is_shown(spelling):
    data, labels = panel(ON, ON * (1 + SINCE)), SPELLINGS[spelling]
    data.assign(period=np.array(labels)[T]).to_csv("panel.csv", index=False)
    forest = fit("panel.csv", **PANEL)
    assert average_of(forest) == average_of(fit(data, **PANEL))
    assert f"{labels[0].lstrip('0')}, " in noted(forest, "period_order")[0]


def test_an_ordered_factor_keeps_its_order():
    data = panel(ON, ON * (1 + SINCE))
    ordered = data.assign(period=pd.Categorical.from_codes(T, WEEKS, ordered=True))
    assert average_of(fit(ordered, **PANEL)) == average_of(fit(data, **PANEL))


def test_a_dummy_for_the_events_period_alone_is_refused_if_the_effect_lasts():
    pulse = 1 * (SINCE == 0)
    assert refusal(panel(pulse, 2 * ON), **PANEL).code == "lasting_effect"
    assert average_of(fit(panel(pulse, 2 * pulse), **PANEL)).estimate == pytest.approx(2, abs=0.15)


def test_negative_weights_are_refused_for_a_dose_and_for_arms():
    is_big = UNIT % 2
    dose = 5 + (T >= 4) * (1 + is_big) + RNG.normal(0, 0.05, len(T))
    assert refusal(panel(dose, (3 - 2 * is_big) * dose), **PANEL).code == "negative_weights"
    kind = UNIT % 3
    arm = np.where(np.array([2, 6, 6])[kind] <= T, np.array(["A", "A", "B"])[kind], "none")
    data = panel(arm, (arm == "A") * np.where(kind == 0, 1, 4))
    assert refusal(data, **PANEL, baseline="none").code == "negative_weights"


def test_another_outcome_is_no_control_and_is_asked_about_if_it_would_matter():
    sales = 2 * ON + np.random.default_rng(1).normal(0, 0.5, len(T))
    data = panel(ON, sales, sales=sales)
    data["d"] *= T < 7
    data["y"] -= 2 * (ON - data.d)
    data["sales"] -= 2 * (ON - data.d)
    found = refusal(data, **PANEL)
    assert (found.code, found.remedy.set) == ("controls_matter", {"controls": ["none"]})
    forest = fit(data, **PANEL, controls="none")
    assert average_of(forest).estimate == pytest.approx(2, abs=0.2)


def test_a_cluster_that_some_units_leave_is_kept_as_their_first():
    school = UNIT % 40
    moved = np.where((UNIT < 12) & (T > 4), (school + 4) % 40, school)
    shocks = np.random.default_rng(1).normal(size=(40, PERIODS))[moved, T]
    first, changing = (
        fit(panel(ON, ON + shocks, school=each), **PANEL, cluster="school")
        for each in (school, moved)
    )
    assert average_of(changing) == average_of(first) and noted(changing, "cluster_changes")


def test_a_year_of_adoption_is_not_taken_for_a_group_that_adopts_together():
    year = np.array([2, 4, 6, np.nan])[UNIT % 4]
    year[UNIT % 8 == 3] = 20 + UNIT[UNIT % 8 == 3] % 5
    assert fit(panel(ON, ON, first=year), **PANEL)._model.schema.cluster in (None, "unit")


def test_a_steady_drift_before_adoption_is_refused():
    assert refusal(panel(ON, ON + 0.15 * T * (SINCE > -50)), **PANEL).code == "pretrend"
