"""Surveys of birds and ants by two long-term observatories."""

import zipfile
from pathlib import Path

import pandas as pd

from cmrmodels.data import Counts
from cmrmodels.datasets._source import CC_BY, File, Prepared, Source

NEON_CITATION = "NEON (National Ecological Observatory Network). {}. https://data.neonscience.org"
NEON_LICENCE = f"{CC_BY}. NEON released its data under CC0 1.0 until June 2026, and this copy is older."

_BIRDS = File(
    "vinceng1802/NEON-download",
    "38a35c6cb8ccc0219fe7d3d2ae9f2e577fcf8644",
    "Birds.zip",
    "bf0da7767cf5a2c99f9d90880d0500ce01100ae547fd37d95e94b8025d43f90d",
)
_BIRD_CITATION = NEON_CITATION.format("Breeding landbird point counts (DP1.10003.001), downloaded in November 2018")
_ANTS = File(
    "weecology/PortalData",
    "e3307bf4cb42e7f3c550b0d9bcb747a837fc73b3",
    "Ants/Portal_ant_bait.csv",
    "2279e3bab92d7b92997b82b928578b97346375d7b53ae12f73217201a486b451",
)
_VISIT_COLUMNS = {
    "siteID": "site",
    "plotID": "point",
    "startDate": "start",
    "nlcdClass": "habitat",
    "elevation": "elevation",
    "observedAirTemp": "temperature",
    "kmPerHourObservedWindSpeed": "wind",
}
_COUNT_COLUMNS = {
    "plotID": "point",
    "startDate": "start",
    "targetTaxaPresent": "is_bird",
    "taxonID": "species",
    "vernacularName": "name",
    "clusterSize": "count",
}


def _point_counts(path: Path) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The records of birds, the visits, and what was done to them."""
    with zipfile.ZipFile(path) as archive:
        records, visits = (
            pd.read_csv(archive.open(f"Birds/{name}.csv"), usecols=list(columns)).rename(columns=columns)
            for name, columns in [("brd_countdata", _COUNT_COLUMNS), ("brd_perpoint", _VISIT_COLUMNS)]
        )
    visits = visits[visits["site"].isin(["BLAN", "SCBI", "SERC"]) & visits["start"].str.startswith("2017")]
    visits = visits.sort_values(["point", "start"], ignore_index=True)[list(_VISIT_COLUMNS.values())]
    visits.insert(2, "visit", visits.groupby("point").cumcount() + 1)
    records = records.merge(visits[["point", "start", "visit"]], validate="many_to_one")
    empty = records["is_bird"] == "N"
    renamed = [
        f"`{old}` to `{new}`" for old, new in (_VISIT_COLUMNS | _COUNT_COLUMNS).items() if new not in (old, "is_bird")
    ]
    return (
        records[~empty].astype({"count": int}),
        visits,
        [
            "Only the sites BLAN, SCBI and SERC in 2017 were kept, and only some of the columns.",
            f"{empty.sum()} rows that mark a minute without a new bird were left out.",
            f"Columns were renamed: {', '.join(renamed)}.",
            "The visits to a point were numbered by date, and a species' records at a visit were added up.",
        ],
    )


def _birds(path: Path) -> Prepared:
    records, visits, changes = _point_counts(path)
    counts = records.groupby(["point", "visit", "species"], as_index=False).agg({"name": "first", "count": "sum"})
    return visits.merge(counts), changes


def _wood_thrushes(path: Path) -> Prepared:
    records, visits, changes = _point_counts(path)
    data = Counts.from_records(
        records[records["species"] == "WOTH"],
        "point",
        "visit",
        "count",
        visits=visits.assign(forest=(visits["habitat"] == "deciduousForest").astype(int)),
        covariates=["site", "forest", "elevation"],
        varying=["temperature", "wind"],
    )
    return data, [
        *changes,
        "Only the wood thrush (WOTH) was kept. A visit without a record of it has the count 0.",
        "`habitat` became `forest`: 1 for deciduous forest, and 0 for pasture, hay or crops.",
    ]


def _ants(path: Path) -> Prepared:
    table = pd.read_csv(path)
    return table[table["year"].between(2003, 2009)].reset_index(drop=True), ["Only the years 2003 to 2009 were kept."]


SOURCES = {
    "birds": Source(
        "Every species counted on two visits to 61 points in Virginia and Maryland, 2017",
        _BIRD_CITATION,
        NEON_LICENCE,
        (_BIRDS,),
        _birds,
    ),
    "wood_thrushes": Source(
        "Wood thrushes counted on two visits to 61 points in Virginia and Maryland, 2017",
        _BIRD_CITATION,
        NEON_LICENCE,
        (_BIRDS,),
        _wood_thrushes,
    ),
    "ants": Source(
        "Ants at 25 baits on each of 24 plots near Portal, Arizona, 2003-2009",
        "Ernest, Yenni, Allington et al. (2018). The Portal Project: a long-term study of a Chihuahuan desert "
        "ecosystem. bioRxiv, https://doi.org/10.1101/332783. Data: https://doi.org/10.5281/zenodo.1215988",
        "CC0 1.0 (https://creativecommons.org/publicdomain/zero/1.0/)",
        (_ANTS,),
        _ants,
    ),
}
