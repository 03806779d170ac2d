"""Fossils from the Paleobiology Database, and a curve of climate to set beside them."""

import io
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cmrmodels.data import Histories
from cmrmodels.datasets._r_data import r_tables
from cmrmodels.datasets._source import CC_BY, File, Prepared, Source

_CORALS = File(
    "cran/divDyn",
    "4cf70f9e7ad1871064505038663c5a32239ec92c",
    "data/corals.RData",
    "77c8624dd588c09906a0f16eb039ad1986dbfedcc7a82d5dadce82281782e849",
)
_MAMMALS = File(
    "mjanuario/evolved",
    "300aa21549b1d12e567f5cc27d10c04bdb280513",
    "data/mammals_fossil.rda",
    "8115e065d01dbc59224cc7ca173b8159b573634172ef7325a3590333f1ecf1f6",
)
_CENOGRID = File(
    "Buffan3369/Neotropical_mammals",
    "b0e510477c63b68ebaebb68d49da0dca24c23651",
    "data_2023/MBD/raw_environment_correlates/atmospheric_carbon_d13C/Westerhold-etal_2020/datasets/TableS34.tab",
    "5c3988534cba20fe3197484b17d179c281b3652b9f4c90b40c60c3dbc7967547",
)
_compadre = partial(File, "josteist/Compadre", "9b59dd2fa7e8f5c307f76dbd2186fc6e1b8cf106")

_PBDB = "The Paleobiology Database and its contributors, https://paleobiodb.org"
_AGES = ["early_interval", "late_interval", "max_ma", "min_ma"]
_PHYLA = ["Arthropoda", "Brachiopoda", "Cnidaria", "Mollusca"]


def _corals(path: Path) -> Prepared:
    [table] = r_tables(path, "corals")
    columns = ["genus", "family", "collection_no", *_AGES, "paleolng", "paleolat", "ecology", "growth"]
    return table[columns].reset_index(drop=True), [f"Only {len(columns)} of the columns were kept. All rows were."]


def _carnivores(path: Path) -> Prepared:
    [table] = r_tables(path, "mammals_fossil")
    american = table["lng"].between(-170, -50) & (table["lat"] > 15)
    kept = (table["order"] == "Carnivora") & american & table["genus"].notna() & (table["min_ma"] >= 1.8)
    return table.loc[kept, ["family", "genus", "species", *_AGES]].reset_index(drop=True), [
        "Only Carnivora with a genus were kept, from 170° to 50° W and north of 15° N, and at least 1.8 Myr old.",
        "The coordinates, the midpoint of the age and the taxa above the family were left out.",
    ]


def _marine_genera(genera: Path, proxies: Path, timescale: Path) -> Prepared:
    finds, taxa = r_tables(genera, "Occ_genera", "Taxonomy_genera")
    [curves], [chart] = r_tables(proxies, "Proxies"), r_tables(timescale, "GSA_timescale")
    stages = chart[chart["scale_level"] == 5].set_index("interval_name")[["max_ma", "min_ma"]]
    stages = stages.sort_values("max_ma", ascending=False).loc["Tremadocian":].rename_axis("time")
    seen = finds[stages.index].to_numpy() > 0
    kept = seen.any(axis=1)
    data = Histories(
        seen[kept],
        unit_data={"taxon_group": taxa["phylum"].where(taxa["phylum"].isin(_PHYLA), "Other").to_numpy()[kept]},
        times=stages.index,
        intervals=-np.diff(stages.mean(axis=1)),
        time_data=stages.assign(sealevel=curves["SeaLev"]),
    )
    return data, [
        f"The Cambrian was left out, and with it {(~kept).sum():,} genera that have no later find.",
        "The number of finds in a stage became presence or absence. Intervals run between the stages' midpoints.",
        f"`taxon_group` is the phylum for {', '.join(_PHYLA)}, and Other for the rest. The names were left out.",
        "`SeaLev` became `sealevel`. The source does not say whose curve it is.",
    ]


def _deep_sea_isotopes(path: Path) -> Prepared:
    # PANGAEA describes the table in a comment above it.
    table = pd.read_csv(io.StringIO(path.read_text(encoding="utf-8").partition("*/\n")[2]), sep="\t")
    names = {"age_ma": "Tuned time", "d13c": "ISOBENd13cLOESSsmoothLongTerm", "d18o": "ISOBENd18oLOESSsmoothLongTerm"}
    curve = pd.DataFrame({new: table.filter(like=old).squeeze(axis=1) for new, old in names.items()})
    return curve[(curve["age_ma"] * 1000).round() % 100 == 0].reset_index(drop=True), [
        "Only the ages that are multiples of 0.1 Myr were kept.",
        f"Three columns were kept, and renamed: {', '.join(f'`{old}` to `{new}`' for new, old in names.items())}.",
    ]


SOURCES = {
    "corals": Source(
        "Fossil occurrences of stony corals (Scleractinia), Triassic to Recent",
        f"{_PBDB}, downloaded on 23 September 2014. As revised by Kiessling & Kocsis (2015), Paleobiology 41:402, "
        "and distributed in the R package divDyn 0.8.2.",
        CC_BY,
        (_CORALS,),
        _corals,
    ),
    "carnivores": Source(
        "Fossil occurrences of North American Carnivora, seals included",
        f"{_PBDB}, downloaded on 11 March 2022. As reduced in the R package evolved.",
        CC_BY,
        (_MAMMALS,),
        _carnivores,
    ),
    "marine_genera": Source(
        "Genera and subgenera of marine invertebrates in 90 stages, Ordovician to Recent, with sea level",
        f"{_PBDB}. As binned by J. Starrfelt in the R package Compadre, https://github.com/josteist/Compadre",
        f"The database is under {CC_BY}. Compadre states no licence for its data, the sea level included. That of "
        'the package reads "Do what you want, but please acknowledge my work."',
        (
            _compadre(
                "data/Occ_genera_261120.RData", "d7f72c87bdead7525a77eeb5e42ecfe4dd39f717919fbe2b7ed00509519a3ee0"
            ),
            _compadre("data/Proxies.RData", "3d14b081871cfc59f21ec0bd083eb172f00078cd0d4fb8d14716814f032bb51a"),
            _compadre("data/GSA_timescale.RData", "cf13ba83aafa772445563a748819a17fb7ca252d6592a2d71c8d79f43bc0132b"),
        ),
        _marine_genera,
    ),
    "deep_sea_isotopes": Source(
        "Smoothed δ18O and δ13C of the deep sea (CENOGRID), 0 to 67.1 Ma. Higher d18o means colder water or more ice",
        "Westerhold (2020), PANGAEA, https://doi.org/10.1594/PANGAEA.917717. "
        "Westerhold et al. (2020), Science 369:1383.",
        CC_BY,
        (_CENOGRID,),
        _deep_sea_isotopes,
    ),
}
