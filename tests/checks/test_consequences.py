"""Ways in which a careless file gives a wrong effect, though no column is an identity."""

import numpy as np
import pandas as pd
import pytest
from helpers import average_of, design_of, fit, noted, refusal, simulate
from scipy.special import expit

from drrf_cli.checks.consequences import check_gates
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import Findings

RNG = np.random.default_rng(3)
ROWS = 1000
TRIAL = pd.DataFrame({"x": RNG.normal(size=ROWS), "d": RNG.integers(2, size=ROWS)})
TRIAL["y"] = TRIAL.d + RNG.normal(size=ROWS)
DRAWS, NOISE = RNG.random((2, ROWS)), RNG.normal(size=ROWS)
TIME = np.linspace(-2, 2, ROWS)
CLICKED, LATE = DRAWS[0] < 0.2 + 0.3 * TRIAL.d, DRAWS[0] < expit(TIME)

REFUSED = {
    "300 of 1,300 rows repeat": pd.concat([TRIAL, TRIAL[:300]]),
    "repeat another row": pd.concat(
        [TRIAL.assign(x=NOISE > 0, w=TIME.round(1), v=DRAWS[0].round(1), u=DRAWS[1].round(1))] * 2
    ),
    "--exclude clicked": TRIAL.assign(clicked=CLICKED, y=CLICKED & (DRAWS[1] < 0.5)),
    "'day' looks like an id": TRIAL.assign(day=range(ROWS), d=LATE, y=TIME + NOISE),
    "'y' is blank in": TRIAL.assign(y=TRIAL.y.mask((TRIAL.d == 1) & (TRIAL.y < 0))),
    "only because it is 9": TRIAL.assign(d=TRIAL.d.mask(DRAWS[0] < 0.04, 9)),
}
QUIET = {
    "few kinds of row": TRIAL.assign(x=TRIAL.x > 0, y=TRIAL.y > 0.5),
    "sorted by arm, then numbered": TRIAL.sort_values(["d", "y"]).assign(n=range(ROWS)),
    "sorted by outcome, then numbered": TRIAL.sort_values("y").assign(n=range(ROWS)),
    "outcomes lost evenly": TRIAL.assign(y=TRIAL.y.mask(DRAWS[0] < 0.2)),
    "a gate that the arm does not move": TRIAL.assign(adult=NOISE > 0, y=TRIAL.y * (NOISE > 0)),
}


@pytest.mark.parametrize("words", REFUSED)
def test_the_cause_is_named(words):
    assert words in refusal(REFUSED[words], drop_missing=True).message


@pytest.mark.parametrize("kind", QUIET)
def test_its_sound_twin_stays_quiet(kind):
    assert not fit(QUIET[kind], drop_missing=True, trees=8).warnings_


def test_a_control_that_wipes_out_the_difference_is_named():
    (notice,) = fit(TRIAL.assign(again=TRIAL.y + NOISE / 3, other=TIME), trees=8).notices_
    assert "mostly through 'again'." in notice


def test_a_measure_of_whole_schools_shows_that_they_were_treated_whole():
    schools = TRIAL[:50].rename(columns={"x": "size"})
    pupils = schools.loc[np.arange(ROWS) % 50].assign(x=DRAWS[0])
    forest = fit(pupils.assign(y=pupils.y + NOISE / 3), trees=8)
    assert "whole groups of 'size'" in noted(forest, "assigned_by_cluster")[0]
    assert average_of(forest).std_error == pytest.approx(2 / np.sqrt(50), rel=0.3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("abrupt", [False, True])
def test_a_cut_in_a_number_is_a_gate_only_if_it_is_abrupt(seed, abrupt):
    rng, data = np.random.default_rng(seed), simulate(5000, seed)
    fading = 3 * data.w0 + rng.normal(size=5000) > 0.5
    data["y"] = 1 * ((data.w0 > -0.5) & (rng.random(5000) < 0.5) if abrupt else fading)
    sheet = read_whole(data, [], Reading())
    design = design_of(sheet)
    check_gates(design, findings := Findings())
    assert len(findings.errors) == abrupt
