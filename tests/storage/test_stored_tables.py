import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmrmodels.storage._tables import read_column, read_index, write_column, write_index
from cmrmodels.storage._values import read_value, write_value

# What format 1 has for each kind of column. A later release must go on reading every one of these.
FORMAT_1 = [
    ([0.1, np.nan, -np.inf, 2.0], {"type": "float", "values": [0.1, None, {"float": "-inf"}, 2.0]}),
    ([1, -(2**62)], {"type": "integer", "values": [1, -(2**62)]}),
    (pd.array([1, None]), {"type": "integer", "values": [1, None]}),
    ([True, False], {"type": "boolean", "values": [True, False]}),
    (pd.array([True, None]), {"type": "boolean", "values": [True, None]}),
    (["01", None, "nan", ""], {"type": "text", "values": ["01", None, "nan", ""]}),
    (
        pd.Categorical([1, None], [3, 2, 1], ordered=True),
        {"type": "category", "levels": {"type": "integer", "values": [3, 2, 1]}, "ordered": True, "values": [2, None]},
    ),
    ([dt.date(2001, 2, 3)], [{"date": "2001-02-03"}]),
    (pd.to_datetime(["2001-01-01", None]), [{"timestamp": ["2001-01-01T00:00:00", None]}, None]),
    ([pd.Timestamp("2001-07-01", tz="Europe/Oslo")], [{"timestamp": ["2001-07-01T00:00:00+02:00", "Europe/Oslo"]}]),
    (pd.PeriodIndex(["2001-02"], freq="M"), [{"period": ["2001-02-01T00:00:00", "M"]}]),
    (pd.to_timedelta([2], unit="s"), [{"timedelta": 2_000_000_000}]),
    (pd.IntervalIndex.from_breaks([0.0, 1.5], closed="left"), [{"interval": [0.0, 1.5, "left"]}]),
    ([Decimal("1.10"), (1, "a"), "b"], [{"decimal": "1.10"}, {"tuple": [1, "a"]}, "b"]),
    ([{1: [2]}], [{"mapping": [[1, [2]]]}]),
]


def through_json(stored):
    return json.loads(json.dumps(stored, allow_nan=False))


def shown(values):
    return [None if pd.isna(value) is True else str(value) for value in values.astype(object)]


@pytest.mark.parametrize(("values", "stored"), FORMAT_1)
def test_each_kind_of_column_is_written_and_read_as_documented(values, stored):
    column = pd.Series(values)
    stored = stored if isinstance(stored, dict) else {"type": "other", "values": stored}
    assert json.dumps(write_column(column), allow_nan=False) == json.dumps(stored)
    back = read_column(stored)
    assert (
        shown(back) == shown(column) and type(back.dtype) is type(column.dtype) and back.dtype.kind == column.dtype.kind
    )


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (np.array([0.1, np.nan], np.float32), "f"),
        (np.array([0, 2**64 - 1], np.uint64), "u"),
        (pd.array([0.5, None]), "f"),
        (pd.array(["a", None], dtype="string"), "O"),
        (pd.arrays.SparseArray([0, 4]), "i"),
        (pd.Series([np.int8(1), 2], dtype=object), "i"),
        (pd.cut([1, 9], [0, 4, 10]), "O"),
        (pd.date_range("2001-03-24", periods=2, tz="UTC"), "M"),
    ],
)
def test_other_ways_to_hold_values_keep_the_values(values, kind):
    back = read_column(through_json(write_column(pd.Series(values))))
    assert shown(back) == shown(pd.Series(values)) and back.dtype.kind == kind


def test_columns_backed_by_arrow():
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"a": ["x", None], "b": [1, None], "c": [0.5, None], "d": [True, None]})
    for _, column in frame.convert_dtypes(dtype_backend="pyarrow").items():
        assert shown(read_column(through_json(write_column(column)))) == shown(column)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2),
        pd.RangeIndex(2, name="row"),
        pd.Index([7, 7]),
        pd.Index([0.0, 1.0]),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["site", 0]),
    ],
)
def test_row_labels(index):
    back = read_index(through_json(write_index(index)), 2)
    assert (shown(back), back.names) == (shown(index), index.names)


@given(st.lists(st.one_of(st.none(), st.booleans(), st.integers(-99, 99), st.floats(), st.text()), max_size=6))
def test_any_mixture_of_plain_values(values):
    column = pd.Series(["text", *values], dtype=object)
    assert shown(read_column(through_json(write_column(column)))) == shown(column)


def test_an_array_among_the_constants():
    values, stored = np.array([[1.0, np.nan]]), {"array": [[1.0, None]]}
    assert write_value(values) == stored
    np.testing.assert_array_equal(read_value(stored), values, strict=True)
