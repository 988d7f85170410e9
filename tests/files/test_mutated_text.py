"""Damaged CSV text is read or refused. It never crashes."""

from pathlib import Path

import numpy as np
from helpers import QUICK, RELEASED, simulate
from hypothesis import given, settings
from hypothesis import strategies as st

MODELS = RELEASED / "format-1"
PIECES = [b"\0", b"\xff", b"\xef\xbb\xbf", b"1e999", b"NA", b"9" * 30, b""]
PIECES += [character.encode() for character in '",;\t\n\r-.%$e /٣']
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(PIECES)), min_size=1, max_size=4
)
TRAINING = (
    simulate(70)
    .assign(kind=np.resize(["a", "b c"], 70), day="2024-03-15")
    .to_csv(index=False)
    .encode()
)


def mutated(text, edits):
    for share, removed, piece in edits:
        place = int(share * len(text))
        text = text[:place] + piece + text[place + removed :]
    Path("mutated.csv").write_bytes(text)
    return "mutated.csv"


@settings(max_examples=500)
@given(EDITS)
def test_a_mutated_query(drrf, edits):
    outcome = drrf(
        "predict",
        MODELS / "mixed-targets.drrf",
        mutated((MODELS / "mixed-targets-query.csv").read_bytes(), edits),
    )
    assert (
        outcome.refused()
        if outcome.code
        else np.isfinite([float(row[-1] or 0) for row in outcome.cells[1:]]).all()
    )


@settings(max_examples=50)
@given(EDITS)
def test_a_mutated_training_file(drrf, edits):
    outcome = drrf("fit", mutated(TRAINING, edits), *QUICK, "--drop-missing")
    assert outcome.refused() if outcome.code else drrf("scores", "model.drrf").code == 0
