"""Distinct rows by hashing, against a dictionary."""

import numpy as np
import pytest

from cmrmodels.data._rows import group_rows


@pytest.mark.parametrize("n", [0, 1, 50, 30_000])
@pytest.mark.parametrize("levels", [3, 20_000, 100_000, 10**12])
def test_rows_are_numbered_in_order_of_appearance(n, levels):
    rng = np.random.default_rng(levels)
    columns = [rng.integers(levels, size=n), rng.choice([0.5, np.nan], n), rng.integers(2, size=n)]
    numbers, rows = {}, zip(*(np.nan_to_num(column).tolist() for column in columns), strict=True)
    expected = [numbers.setdefault(row, len(numbers)) for row in rows]
    codes, first = group_rows(iter(columns), n)
    assert codes.tolist() == expected
    assert first.tolist() == np.unique(expected, return_index=True)[1].tolist()
