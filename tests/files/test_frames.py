"""Data frames, with all that pandas can hold."""

import numpy as np
import pandas as pd
import pytest
from helpers import GRID, fit, simulate

from drrf_cli.files.columns import NUMBER, read_column, read_numbers

DATA = simulate(200)


@pytest.mark.parametrize("index", [["w0"], ["w1", "w0"]])
def test_a_named_index_is_a_column_as_through_parquet(understood, index):
    DATA.set_index(index).to_parquet("data.parquet")
    found = understood(DATA.set_index(index))
    assert list(found.items()) == list(understood("data.parquet").items())
    assert found == understood(DATA.set_index(index, drop=False)) == understood(DATA)


def test_an_unnamed_index_is_no_column(read):
    assert read(DATA[::-1]).names == list(DATA)


def test_categoricals_are_categories_whatever_they_hold(read):
    cut = pd.cut([1, 15, 99], [0, 10, 20])
    sheet = read(pd.DataFrame({"code": pd.Categorical([30, 10, None]), "band": cut}))
    assert read_column(sheet, 0).labels == ["10", "30"]
    np.testing.assert_array_equal(read_numbers(sheet, 0, NUMBER), [30, 10, np.nan])
    assert read_column(sheet, 1).labels == ["(0, 10]", "(10, 20]"]
    np.testing.assert_array_equal(read_column(sheet, 1).values, [0, 1, np.nan])


def test_sparse_dummies_are_flags(understood):
    kinds = pd.Series(["a", "b", "a"])
    assert understood(pd.get_dummies(kinds, sparse=True)) == understood(pd.get_dummies(kinds))


def test_mixed_objects_are_read_as_their_text_would_be(understood):
    mixed = pd.DataFrame({"a": [1, "2.5", np.nan, np.float32(3)], "b": ["u", 7, "v", pd.NA]})
    assert understood(mixed) == understood({"a": [1, 2.5, None, 3], "b": ["u", "7", "v", None]})


def test_unused_columns_and_numbers_for_names_change_nothing():
    expected = fit(DATA, trees=20).predict(GRID)
    odd = DATA.set_axis(range(5), axis=1)
    odd["objects"] = pd.Series([object(), [1], {2: 3}, 2**70, "a"] * 40)
    odd["complex"] = 1j
    forest = fit(odd, outcome=0, treatment=1, targets=2, controls=[3, 4], trees=20)
    np.testing.assert_array_equal(forest.predict({2: GRID["x"]}), expected)
