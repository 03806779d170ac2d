from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import cmrmodels as cmr
from cmrmodels.exceptions import ModelError
from cmrmodels.paleo import extant, range_intervals

NAN = np.nan


def results_with(histories, probabilities):
    names = [f"taxon {len(histories) - i}" for i in range(len(histories))]
    data = cmr.Histories(
        pd.DataFrame({"ch": histories}, names),
        times=list("EDCBA"),
        time_data={"max_ma": [50, 40, 30, 20, 10], "min_ma": [40, 30, 20, 10, 0]},
    )
    long = pd.DataFrame(
        {"unit": np.repeat(names, 5), "time": np.tile(data.times, len(names)), "estimate": np.ravel(probabilities)}
    )
    return SimpleNamespace(model=SimpleNamespace(data=data), derived={"extant": long}.get)


def test_limits_from_known_probabilities():
    probabilities = [[0.01, 0.3, 1, 0.06, 0.04], [1, 1, 0.5, 0.2, 0.1], [NAN, NAN, 1, 0.5, NAN], [0, 0, 0, 0, 1]]
    results = results_with(["00100", "11000", "00100", "00001"], probabilities)
    np.testing.assert_array_equal(extant(results), probabilities)
    found = range_intervals(results).astype(object)
    assert found.where(found.notna(), None).to_numpy().tolist() == [
        ["D", "C", "C", "B", False, False, 40, 10],
        ["E", "E", "D", "A", True, True, 50, 0],
        [None, "C", "C", "B", True, True, None, 10],
        ["A", "A", "A", "A", False, True, 10, 0],
    ]
    assert range_intervals(results, alpha=0.4).iloc[0, :4].tolist() == ["C"] * 4


def test_errors():
    with pytest.raises(ModelError, match="fitted Pradel"):
        extant(cmr.Histories(["11"]))
    with pytest.raises(ModelError, match="alpha"):
        range_intervals(None, alpha=95)
