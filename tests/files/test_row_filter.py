"""`--where` keeps the rows that pandas would, and is never run as code."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, average_of, fit, simulate

from drrf_cli.files.reading import read_whole
from drrf_cli.files.row_filter import RowFilter, other_than
from drrf_cli.files.sheet import Reading

TABLE = pd.DataFrame(
    {
        "age": [17, 18, 40, None, 65],
        "town": ["Köln", "new york", "New York", None, "a = b"],
        "day": pd.date_range("2024-08-30", periods=5),
        "age>65": [False, False, True, False, True],
    }
)


@pytest.mark.parametrize(
    ("conditions", "kept"),
    [
        (["age >= 18"], [2, 3, 5]),
        (["age>18", "AGE<=40"], [3]),
        (["age != 40.0"], [1, 2, 4, 5]),
        (["age != "], [1, 2, 3, 5]),
        (["town = 'New York'"], [2, 3]),
        (["town == a = b"], [5]),
        (["day < 2024-09-01"], [1, 2]),
        (["age>65 = true"], [3, 5]),
    ],
)
@pytest.mark.parametrize("path", ["t.csv", "t.parquet"])
def test_the_rows_that_are_kept(conditions, kept, path):
    TABLE.to_csv(path, index=False) if path.endswith("csv") else TABLE.to_parquet(path)
    assert RowFilter(conditions)(read_whole(path, [], Reading())).rows.tolist() == kept


def test_a_fit_is_that_of_the_kept_rows_alone():
    data = simulate()
    filtered = fit(data, where=["w1 > -1", "x <= 0.9"], trees=8)
    kept = data.query("w1 > -1 and x <= 0.9")
    assert average_of(filtered) == average_of(fit(kept, trees=8))
    assert np.array_equal(filtered.scores()["row"], kept.index + 1)
    assert f"kept {len(kept)} of 600 rows" in filtered.notices_[0]


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("x", "COL OP VALUE"),
        ("z > 1", "no column 'z'"),
        ("x > 0.1 and x < 0.5", "--where twice"),
        ("x > __import__('os').getpid()", "needs a number"),
        ("x > 5", "leaves none of 200 rows"),
    ],
)
def test_a_wrong_condition_is_named(drrf, condition, words):
    simulate(200).to_csv("data.csv", index=False)
    assert drrf("fit", "data.csv", *QUICK, "--where", condition).refused(words)


def test_a_label_that_ends_like_a_number_is_dropped_by_its_whole_name():
    sheet = read_whole({"arm": ["v2.0", "v2", "v1.0"]}, [], Reading())
    assert RowFilter(other_than("arm", ["v2.0"]))(sheet).rows.tolist() == [2, 3]
    assert other_than("y", np.array([-999.0])) == ["y != -999"]
