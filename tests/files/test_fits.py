"""What `fit` says of a file as a whole: its rows, its codes for no answer, and its width."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
from helpers import QUICK, average_of, fit, simulate

from drrf_cli.limits import LIMITS


def test_rows_read_used_and_left_out_add_up(drrf):
    data = simulate(200).assign(weight=1.0)
    data.loc[:2, "y"] = data.loc[2:3, "d"] = np.nan
    data.loc[9, "weight"] = 0
    data.to_csv("data.csv", index=False)
    outcome = drrf("fit", "data.csv", *QUICK, "--weights", "weight", "--drop-missing")
    assert "rows read  200 (195 used, 5 left out)" in outcome.err


def test_the_average_is_given_without_labelled_refusals(drrf):
    data, rng = simulate(600), np.random.default_rng(0)
    answers = 2 + data.d + rng.integers(-1, 2, 600)  # The effect is 1.
    data["y"] = answers.mask((data.d == 0) & (rng.random(600) < 0.4), 5)
    labels = {1: "Poor", 2: "Fair", 3: "Good", 4: "Fine", 5: "Refused"}
    pyreadstat.write_sav(data, "data.sav", variable_value_labels={"y": labels})
    repaired, allowed = (
        fit("data.sav", trees=8, allow=c) for c in ("attrition", "missing_value_code")
    )
    assert abs(average_of(repaired).estimate - 1) < 0.25 and average_of(allowed).estimate < 0.2


def test_too_wide_a_file_is_refused_by_its_first_rows(drrf, monkeypatch):
    monkeypatch.setitem(LIMITS, "encoded features", 500)
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(10, 510))).add_prefix("w")
    header, _, rows = simulate(10)[["y", "d", "x"]].join(wide).to_csv(index=False).partition("\n")
    Path("wide.csv").write_text(f"{header}\n{rows * 60}a row that is never reached\n")
    assert drrf("fit", "wide.csv", *QUICK).refused("500 encoded features")
