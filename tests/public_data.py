"""The public data sets that are at hand without the network: in the cache, or rebuilt from the copies in ../shared."""

import functools
import gzip
import io
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cmrmodels.datasets import download
from cmrmodels.datasets._cache import cache_folder
from cmrmodels.datasets._download import SOURCES, prepared
from cmrmodels.datasets._r_data import copy_of

SHARED = Path(__file__).resolve().parents[2] / "shared"


def table(name):
    return pd.read_csv(SHARED / name, dtype={"ch": str})


def matrix(histories):
    return np.array([[np.nan if symbol == "." else int(symbol) for symbol in ch] for ch in histories])


def inp(name, comment=""):
    rows = table(name)
    return "".join(f"{comment}{row.ch} {getattr(row, 'freq', 1)};\n" for row in rows.itertuples()).encode()


def birds():
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.write(SHARED / "open_data/neon_bird_counts.csv", "Birds/brd_countdata.csv")
        archive.write(SHARED / "open_data/neon_bird_visits.csv", "Birds/brd_perpoint.csv")
    return [packed.getvalue()]


def isotopes():
    names = ["Tuned time", "ISOBENd13cLOESSsmoothLongTerm", "ISOBENd18oLOESSsmoothLongTerm"]
    return [b"/*\n*/\n" + table("open_data/cenogrid.csv").to_csv(sep="\t", header=names, index=False).encode()]


def marine_genera():
    genera, stages = table("data/marine_genera.csv"), table("data/marine_stages.csv").set_index("stage")
    # The copy lacks the genera that are known only from the Cambrian.
    genera = pd.concat([genera, pd.DataFrame({"ch": ["0" * len(stages)] * 2152, "taxon_group": "Other"})])
    seen = np.frombuffer("".join(genera["ch"]).encode(), np.uint8).reshape(len(genera), -1) - ord("0")
    return [
        {
            "Occ_genera": pd.DataFrame(seen, columns=stages.index),
            "Taxonomy_genera": genera[["taxon_group"]].set_axis(["phylum"], axis=1),
        },
        {"Proxies": stages.rename(columns={"sealevel": "SeaLev"})},
        {"GSA_timescale": stages.reset_index(names="interval_name").assign(scale_level=5)},
    ]


def copies(*names):
    return [(SHARED / name).read_bytes() for name in names]


# What stands for each of a source's files: bytes, or the tables of an R file.
REBUILT = {
    "dippers": lambda: copies("inputs/dipper.inp"),
    "mallard_bands": lambda: copies("inputs/brownie.inp"),
    "black_ducks": lambda: copies("inputs/blckduck.inp"),
    "ants": lambda: copies("open_data/portal_ants.csv"),
    "mice": lambda: copies(
        *(f"open_data/neon_{name}" for name in ["mammal_captures.csv", "mammal_nights.csv", "notice.txt"])
    ),
    "rabbits": lambda: [inp("data/rabbits.csv", comment="/* tag */ ")],
    "geese": lambda: [inp("data/geese.csv")],
    "birds": birds,
    "wood_thrushes": birds,
    # The copy has no coordinates.
    "corals": lambda: [{"corals": table("data/coral_occurrences.csv").assign(paleolng=np.nan, paleolat=np.nan)}],
    "marine_genera": marine_genera,
    "deep_sea_isotopes": isotopes,
}


@functools.cache
def at_hand(name):
    """What `download` returns. The test is skipped if that would need the network."""
    source = SOURCES[name]
    files = [*source.files, *filter(None, [source.notice])]
    if all((cache_folder(None) / file.place).is_file() for file in files):
        return download(name)
    if name not in REBUILT or not SHARED.is_dir():
        pytest.skip(f"needs the data: run cmr.datasets.download({name!r}) once")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, file.place.name) for file in files]
        for path, content in zip(paths, REBUILT[name](), strict=True):
            if isinstance(content, bytes):
                path.write_bytes(content)
            else:
                for key, frame in content.items():
                    copy_of(path, key).write_bytes(gzip.compress(frame.to_csv().encode(), 1))
        return prepared(name, paths)
