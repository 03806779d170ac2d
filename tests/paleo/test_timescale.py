import numpy as np
import pandas as pd
import pytest

import cmrmodels as cmr
from cmrmodels.exceptions import CMRError


@pytest.mark.parametrize(("level", "rows", "base"), [("stage", 102, 538.8), ("epoch", 38, 538.8), ("period", 22, 2500)])
def test_units_tile_time(level, rows, base):
    scale = cmr.paleo.timescale(level)
    assert (len(scale), scale["max_ma"].iloc[0], scale["min_ma"].iloc[-1]) == (rows, base, 0)
    assert scale["max_ma"].iloc[1:].tolist() == scale["min_ma"].iloc[:-1].tolist()
    assert scale.attrs["version"] == cmr.paleo.ICS_VERSION


@pytest.mark.parametrize("larger", ["epoch", "period", "era"])
def test_stages_nest(larger):
    spans = cmr.paleo.timescale().groupby(larger).agg({"max_ma": "max", "min_ma": "min"})
    assert spans.equals(cmr.paleo.timescale(larger).loc[spans.index, ["max_ma", "min_ma"]])


def test_close_to_an_independent_scale(shared):
    other = pd.read_csv(shared / "data/stages.csv").set_index("stage")["bottom"]
    difference = (cmr.paleo.timescale()["max_ma"] - other).dropna()
    assert len(difference) > 75
    assert np.median(difference.abs()) < 0.1


@pytest.mark.parametrize(
    ("level", "oldest", "youngest", "ends"),
    [
        ("stage", "late cretaceous", "Palaeocene", ["Cenomanian", "Thanetian"]),
        ("stage", 72.2, 61.66, ["Maastrichtian", "Danian"]),
        ("stage", 73, 61, ["Campanian", "Selandian"]),
        ("period", "Norian", "Danian", ["Triassic", "Paleogene"]),
        ("epoch", "Neogene", None, ["Miocene", "Holocene"]),
    ],
)
def test_windows(level, oldest, youngest, ends):
    assert cmr.paleo.timescale(level, oldest=oldest, youngest=youngest).index[[0, -1]].tolist() == ends


def test_errors_and_copies():
    for options, message in [
        ({"level": "stages"}, "'stage'"),
        ({"oldest": "Jurasic"}, "'Jurassic'"),
        ({"oldest": "Danian", "youngest": "Norian"}, "right way round"),
    ]:
        with pytest.raises(CMRError, match=message):
            cmr.paleo.timescale(**options)
    scale = cmr.paleo.timescale()
    scale.loc["Danian", "max_ma"] = 0
    assert cmr.paleo.timescale().loc["Danian", "max_ma"] == 66
