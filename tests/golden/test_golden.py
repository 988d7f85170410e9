"""If a change is meant to move these, run `make golden` and read the difference."""

import io
import json

import pandas as pd
import pytest
from golden.fits import ANSWERS, ARITHMETIC, FITS, LARGER_FITS, arithmetic, golden_answers


@pytest.mark.parametrize("name", FITS | LARGER_FITS)
def test_a_fresh_fit_gives_its_pinned_answers(name):
    found = pd.read_csv(io.StringIO(golden_answers(name).to_csv(index=False)))
    pinned = pd.read_csv(ANSWERS / f"{name}.csv")
    if arithmetic() == json.loads(ARITHMETIC.read_text()):
        pd.testing.assert_frame_equal(found, pinned, rtol=1e-6, atol=1e-12, check_dtype=False)
        return
    # Other arithmetic acts as another seed would, so only the statistics must agree.
    for rows, column in (("command == 'ci'", "effect"), ("section == 'average'", "estimate")):
        ours, theirs = (table.query(rows).reset_index() for table in (found, pinned))
        assert (abs(ours[column] - theirs[column]) < theirs.std_error).all()
        assert (ours.std_error / theirs.std_error).between(0.5, 2).all()
