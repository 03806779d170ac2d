import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmrmodels as cmr
from cmrmodels.exceptions import DataError, DataWarning
from cmrmodels.paleo import add_curve

DATA = cmr.Histories(["111"], time_data={"max_ma": [30, 20, 6], "min_ma": [20, 6, 0]})
SPANS = {
    "bin": [(30, 20), (20, 6), (6, 0)],
    "interval_after": [(25, 13), (13, 3), None],
    "interval_before": [None, (25, 13), (13, 3)],
}


@given(st.dictionaries(st.integers(1, 29), st.floats(-100, 100), max_size=10))
@pytest.mark.filterwarnings("ignore::cmrmodels.exceptions.DataWarning")
def test_against_a_fine_grid(points):
    curve = pd.Series(points | {0: 1.0, 30: 2.0}, name="level")
    grid = np.arange(0.005, 30, 0.01)
    line = np.interp(grid, curve.sort_index().index, curve.sort_index())
    for over, spans in SPANS.items():
        expected = [line[(grid < span[0]) & (grid > span[1])].mean() if span else np.nan for span in spans]
        found = add_curve(DATA, curve, over=over).time_data["level"]
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert "level" not in DATA.time_data


def test_points_and_gaps():
    curve = {"Age (Ma)": [0, 1, 6, 7, 9], "t": [1, 2, 6, np.nan, 10]}
    with pytest.warns(DataWarning, match=r"no value \(NaN\) in 1; .* part that the curve covers in 2"):
        found = add_curve(DATA, curve, method="points", columns={"temperature": "t"})
    np.testing.assert_array_equal(found.time_data["temperature"], [np.nan, 10, 3])


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ({"age_a": [0], "age_b": [0], "x": [1]}, "age="),
        ({"age_ka": [0, 30], "x": [1, 2]}, "not seem to be in Ma"),
        ({"age": [-30, -1], "x": [1, 2]}, "negative"),
        ({"age": [1000, 2000], "x": [1, 2]}, "gives no bin a value"),
        ({"age": [0, 30], "x": [1, "high"]}, "row 1 .* 'high'"),
    ],
)
def test_errors(curve, message):
    with pytest.raises(DataError, match=message):
        add_curve(DATA, curve)


def test_real_curve(shared):
    path, age = shared / "inputs/sealevel_curve.csv", "age.sealevel.cramer.2012"
    stages = cmr.paleo.timescale(oldest="Cenomanian", youngest="Messinian")
    data = cmr.Histories(["1" * len(stages)], time_data=stages)
    curve = pd.read_csv(path)
    expected = curve.groupby(pd.cut(curve[age], [*stages["max_ma"], 5.333][::-1]), observed=True)[
        "sealevel.cramer"
    ].mean()
    found = add_curve(data, path, age=age, columns={"sealevel": "sealevel.cramer"}, method="points")
    np.testing.assert_allclose(found.time_data["sealevel"], expected[::-1])


def test_a_named_column_in_other_units():
    with pytest.warns(DataWarning, match="'age_ka' were taken to be in Ma"):
        add_curve(DATA, {"age_ka": [0, 10, 25, 800], "level": [1, 2, 3, 4]}, age="age_ka")
