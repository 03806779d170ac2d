"""Recoveries from strings, matrices and ranges."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import cmrmodels as cmr
from cmrmodels.exceptions import DataError, DataWarning


@given(st.lists(st.integers(0, 9), min_size=12, max_size=12))
def test_matrices_and_strings_agree(cells):
    matrix, releases = np.triu(np.reshape(cells, (3, 4))), [40, 50, 60]
    data = cmr.Recoveries.from_matrix(releases, matrix)
    assert_array_equal(data.matrix(), np.c_[releases, matrix])
    assert cmr.Recoveries.from_ld(data.to_frame()).matrix().equals(data.matrix())
    assert (
        cmr.Recoveries.from_matrix(releases, [row[t:] for t, row in enumerate(matrix)]).matrix().equals(data.matrix())
    )


def test_groups_of_matrices():
    data = cmr.Recoveries.from_matrix(
        {"young": [9, 8], "adult": [7]}, {"adult": [[1, 2]], "young": [[3, 1], [2]]}, group="at"
    )
    table = data.matrix(by="at")
    assert table.loc["young"].to_numpy().tolist() == [[9, 3, 1], [8, 0, 2]]
    assert table.loc["adult"].to_numpy().tolist() == [[7, 1, 2], [0, 0, 0]]


def test_ranges_give_raups_table():
    periods = ["Permian", "Triassic", "Jurassic", "Cretaceous", "Tertiary"]
    counts = [[566, 26, 4, 4, 0], [802, 84, 45, 6], [1653, 281, 50], [2545, 216], [99]]
    rows = [(periods[i], periods[i + j]) for i, own in enumerate(counts) for j, n in enumerate(own) for _ in range(n)]
    with pytest.warns(DataWarning, match="99"):
        data = cmr.Recoveries.from_ranges(pd.DataFrame(rows, columns=["first", "last"]), times=periods)
    assert data.matrix().equals(cmr.datasets.raup().matrix())
    assert data.matrix()["released"].tolist() == [600, 937, 1984, 2761]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda new: new.from_matrix([10, 10], [[8, 3], [1]]), "11.*10|10.*11"),
        (lambda new: new.from_matrix([10, 10], [[1, 3], [1, 1]]), "before"),
        (lambda new: new.from_matrix([10, 10], [[1, 1], [1]], intervals=[1, 1, 1]), "intervals"),
        (lambda new: new.from_ld(["100"]), "two symbols"),
        (lambda new: new.from_ld(["1000", "0001"]), "row 1.*no release"),
        (lambda new: new.from_ld(["1000", "1010"]), "row 1.*more than one live"),
        (lambda new: new.from_ld(["1000", "1101"]), "row 1.*more than one recovery"),
        (lambda new: new.from_ld(["1000", "0110"]), "row 1.*before its release"),
        (lambda new: new.from_ld({"ch": ["1000"], "freq": [-1]}), "negative"),
        (lambda new: new.from_ranges({"first": [1, 3], "last": [3, 2]}), "row 1"),
        (lambda new: new.from_ranges({"first": ["P"], "last": ["T"]}), "times"),
        (lambda new: new.from_ranges({"first": ["P"], "last": ["X"]}, times=["P", "T"]), "'X'"),
        (lambda new: new.from_ranges({"first": [1, 1], "last": [2, np.nan]}), "row 1"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(DataError, match=words):
        make(cmr.Recoveries)
