"""The public data sets agree with copies that were made from the same sources by other means."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from public_data import at_hand, matrix, table

import cmrmodels as cmr

pytestmark = pytest.mark.usefixtures("shared")


def tally(frame, *columns):
    """The number of units with each history and these covariates, whatever the order and the pooling of rows."""
    counts = Counter()
    for *key, n in frame.assign(freq=frame.get("freq", 1))[["ch", *columns, "freq"]].itertuples(index=False):
        counts[tuple(key)] += n
    return counts


@pytest.mark.parametrize(
    ("name", "copy", "columns"),
    [
        ("dippers", "dipper", ["sex"]),
        ("mallard_bands", "brownie", ["ReleaseAge"]),
        ("rabbits", "rabbits", []),
        ("weta", "weta", ["browse"]),
        ("spotted_owls", "spotted_owls", []),
        ("black_ducks", "black_ducks", ["adult", "weight", "wing", "condition"]),
        ("marine_genera", "marine_genera", ["taxon_group"]),
    ],
)
def test_histories(name, copy, columns):
    assert tally(at_hand(name).data.to_frame(), *columns) == tally(table(f"data/{copy}.csv"), *columns)


@pytest.mark.parametrize(
    ("name", "copy"),
    [
        ("ants", "open_data/portal_ants.csv"),
        ("carnivores", "open_data/pbdb_carnivores.csv"),
        ("deep_sea_isotopes", "open_data/cenogrid.csv"),
        ("corals", "data/coral_occurrences.csv"),
    ],
)
def test_tables(name, copy):
    ours = at_hand(name).data.drop(columns=["paleolng", "paleolat"], errors="ignore")
    pd.testing.assert_frame_equal(ours, table(copy).drop(columns="stg", errors="ignore"))


def test_the_dippers_have_the_published_m_array():
    ours, published = at_hand("dippers").data, cmr.datasets.dippers()
    pd.testing.assert_frame_equal(ours.marray(by="sex"), published.marray(by="sex"), check_like=True)


def test_geese():
    ours = at_hand("geese").data.to_frame()
    numbered = ours.assign(ch=ours["ch"].str.replace("M", "1").str.replace("C", "2").str.replace("S", "3"))
    assert tally(numbered) == tally(table("data/geese.csv"))


def test_the_observers_of_weta():
    ours, theirs = at_hand("weta").data.varying["observer"], table("data/weta.csv").filter(like="observer")
    assert pd.DataFrame(ours).fillna("").to_numpy().tolist() == theirs.fillna("").to_numpy().tolist()


def test_crossbills():
    ours, theirs = at_hand("crossbills").data, table("data/crossbill.csv")
    np.testing.assert_array_equal(matrix(ours.ch), matrix(theirs["ch"]))
    np.testing.assert_array_equal(ours.unit_data, theirs[["ele", "forest"]])
    np.testing.assert_array_equal(ours.varying["date"], theirs.filter(like="date"))


def test_mallard_nests():
    ours, theirs = at_hand("mallard_nests").data, table("data/mallard_nests.csv")
    # The copy calls the nests without a habitat roadside, and RMark's example calls them wetland.
    assert (ours.unit_data["habitat"] == "unstated").sum() == 4
    assert ours.unit_data["habitat"].replace("unstated", "roadside").tolist() == theirs["habitat"].tolist()
    fits = [
        cmr.NestSurvival.from_formula("phi ~ Age + robel + grass", data).fit()
        for data in (ours, cmr.Fates.from_nests(theirs))
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf)


def test_the_stages_of_marine_genera():
    ours, theirs = at_hand("marine_genera").data, table("data/marine_stages.csv").set_index("stage")
    assert list(ours.times) == theirs.index.tolist()
    np.testing.assert_allclose(ours.time_data, theirs, atol=0.005)
    assert ours.intervals[0] == pytest.approx((485.4 - 470) / 2)


def test_birds_and_thrushes():
    records = table("open_data/neon_bird_counts.csv").dropna(subset="taxonID")
    theirs = records.groupby(["taxonID", "plotID", "startDate"])["clusterSize"].sum()
    assert at_hand("birds").data.set_index(["species", "point", "start"])["count"].to_dict() == theirs.to_dict()

    thrushes, visits = at_hand("wood_thrushes").data, table("open_data/neon_bird_visits.csv").groupby("plotID")
    expected = [
        [theirs.get(("WOTH", point, start), 0) for start in sorted(visits.get_group(point)["startDate"])]
        for point in thrushes.unit_data["point"]
    ]
    assert len(expected) == 61 and thrushes.counts.tolist() == expected


def test_mice():
    mice, theirs = at_hand("mice"), table("open_data/neon_mammal_captures.csv")
    theirs = theirs.query(
        "plotID in ['BART_001', 'BART_007', 'BART_015'] and date < '2014-10' and taxonID.str.startswith('PE')"
    )
    ours = mice.data.to_frame().merge(mice.data.detectors)
    assert "5 without a tag, 4 without a trap, and 1 that" in mice.changes[1]
    assert len(ours) == len(theirs) - 10
    place = (ours["x"] % 400 // 10).map(lambda i: "ABCDEFGHIJ"[int(i)]) + (ours["y"] // 10 + 1).astype(int).astype(str)
    bout = ours["season"].map({"May": "06", "June": "07", "August": "09"})
    found = Counter(zip(ours["unit"], ours["grid"], place, bout, strict=True))
    assert found <= Counter(
        zip(theirs["individualID"], theirs["plotID"], theirs["trapCoordinate"], theirs["eventID"].str[-2:], strict=True)
    )
    # 17 traps were not set on one night.
    assert mice.data.usage.drop(columns="detector").sum().tolist() == pytest.approx([300] * 5 + [283] + [300] * 3)
    assert mice.notice.startswith("Copyright 2013 National Ecological Observatory Network")
