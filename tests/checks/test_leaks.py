"""Columns that give away the outcome or the treatment are named, and honest ones are not."""

import numpy as np
import pytest
from helpers import design_of, simulate

from drrf_cli.checks.before_scoring import check_assignment, check_response
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading

RNG = np.random.default_rng(0)
DATA = simulate(1500)
A, B, C = RNG.lognormal(3 + 0.2 * DATA.d.to_numpy(), 0.6, (3, 1500)).round(2)
COUNT, OTHER = RNG.poisson(0.5 + 0.3 * DATA.d.to_numpy(), (2, 1500))
NOISE = RNG.normal(size=1500)
PARTS = {f"p{i}": RNG.exponential(1 + DATA.d) for i in range(9)}


def refusals_of(**columns):
    sheet = read_whole(DATA.assign(**columns), [], Reading())
    design = design_of(sheet)
    check_assignment(design, (), sheet.reading.findings)
    check_response(design, sheet.reading.findings)
    return [found.message for found in sheet.reading.findings if found.level != "note"]


LEAKS = {
    "sum": ({"y": A + B, "a": A, "b": B}, "a,b"),
    "sum with a remainder": ({"y": A + B + 1.5 * NOISE, "a": A, "b": B}, "a,b"),
    "sum with slips": ({"y": np.where(NOISE > 1.7, 50, A + B), "a": A, "b": B}, "a,b"),
    "sum with blanks": (
        {"y": A + B * COUNT.clip(0, 1), "a": A, "b": np.where(COUNT, B, np.nan)},
        "a,b",
    ),
    "nine parts": ({"y": sum(PARTS.values()), **PARTS}, ",".join(PARTS)),
    "small difference": ({"y": DATA.y, "a": 30 * NOISE + DATA.y, "b": 30 * NOISE}, "a,b"),
    "product": ({"y": A * B * C, "a": A, "b": B, "c": C}, "a,b,c"),
    "product with zeros": ({"y": A * COUNT, "a": A, "b": COUNT}, "a,b"),
    "ratio": ({"y": A / B, "a": A, "b": B}, "a,b"),
    "log of a sum": ({"y": np.log(A + B), "a": A, "b": B}, "a,b"),
    "product and sum": ({"y": A * B - 20 * C, "a": A, "b": B, "c": C}, "a,b,c"),
    "count behind a yes or no": ({"y": COUNT > 0, "a": COUNT}, "a"),
    "either of two counts": ({"y": COUNT + OTHER > 0, "a": COUNT, "b": OTHER}, "a,b"),
    "sum past a mark": ({"y": A + B > 50, "a": A, "b": B}, "a,b"),
    "finer measure": ({"y": np.digitize(A, [15, 30]), "a": A}, "a"),
    "count behind the arm": ({"a": DATA.d * (1 + COUNT)}, "a"),
    "parts of a dose": ({"d": A + B, "a": A, "b": B}, "a,b"),
}


@pytest.mark.parametrize("kind", LEAKS)
def test_a_leak_is_named_with_the_option_to_try(kind):
    columns, names = LEAKS[kind]
    (warning,) = refusals_of(**columns)
    assert warning.endswith(f"--exclude {names}.")


HONEST = {
    "last year's score": {"y": 3 * NOISE + DATA.y / DATA.y.std(), "a": NOISE},
    "long tails": {"y": np.exp(2 * NOISE + 0.6 * RNG.normal(size=1500)), "a": np.exp(2 * NOISE)},
    "mostly zero": {"y": A * (NOISE > 1.5), "a": B},
    "yes or no": {"y": 3 * NOISE + RNG.normal(size=1500) > 0, "a": NOISE},
}


@pytest.mark.parametrize("kind", HONEST)
def test_an_honest_predictor_stays_quiet(kind):
    assert refusals_of(**HONEST[kind]) == []
