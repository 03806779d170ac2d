"""Live trapping of mice on grids, as spatial captures."""

from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

from cmrmodels.data import Captures
from cmrmodels.datasets._source import File, Prepared, Source
from cmrmodels.datasets._surveys import NEON_CITATION, NEON_LICENCE

_neon = partial(File, "diazrenata/neon-mammal-size", "74ca2e1b1fe3d376cd6cdf20c0e45a7d915ad002")
_PREFIX = "data/NEON.D01.BART.DP1.10072.001"

_COLUMNS = {
    "plotID",
    "date",
    "eventID",
    "night",
    "setTraps",
    "trapCoordinate",
    "individualID",
    "taxonID",
    "sex",
    "fate",
}

# These grids were trapped on all three nights of each of these bouts.
_GRIDS = ["BART_001", "BART_007", "BART_015"]
_BOUTS = {"MAM.BART.2014.06": "May", "MAM.BART.2014.07": "June", "MAM.BART.2014.09": "August"}
# Metres between traps, and between the corners of grids as they are laid out here, which is beyond any mouse's reach.
_SPACING, _APART = 10, 400


def _traps() -> pd.DataFrame:
    rows = [
        (f"{grid} {letter}{row + 1}", i * _APART + column * _SPACING, row * _SPACING, grid)
        for (i, grid), (column, letter), row in product(enumerate(_GRIDS), enumerate("ABCDEFGHIJ"), range(10))
    ]
    return pd.DataFrame(rows, columns=["detector", "x", "y", "grid"])


def _chosen(path: Path) -> pd.DataFrame:
    # A remark with stray quotation marks gives one row too many fields, after all the columns that are read here.
    table = pd.read_csv(path, parse_dates=["date"], usecols=lambda name: name in _COLUMNS)
    table = table[table["plotID"].isin(_GRIDS) & table["eventID"].isin(_BOUTS)]
    return table.assign(grid=table["plotID"], season=table["eventID"].map(_BOUTS))


def _mice(captures: Path, nights: Path) -> Prepared:
    traps, surveys, table = _traps(), _chosen(nights), _chosen(captures)
    table = table[table["taxonID"].str.startswith("PE")].merge(surveys[["grid", "date", "night"]], how="left")
    table = table.assign(unit=table["individualID"], detector=table["grid"] + " " + table["trapCoordinate"])
    table = table.sort_values("date", kind="stable")
    untagged = table["unit"].isna()
    unplaced = ~untagged & ~table["detector"].isin(traps["detector"])
    table = table[~untagged & ~unplaced]
    again = table.duplicated(["unit", "date"])
    table = table[~again]
    records = table[["season", "unit", "detector"]].assign(
        occasion=table["night"], dead=table["fate"] == "dead", sex=table.groupby("unit")["sex"].transform("first")
    )
    share_set = surveys.pivot(index="grid", columns=["eventID", "night"], values="setTraps").sort_index(axis=1) / 100
    usage = pd.DataFrame(share_set.loc[traps["grid"]].to_numpy()).assign(detector=traps["detector"])
    months = surveys.groupby("eventID")["date"].mean().diff().dropna() / pd.Timedelta(days=30)
    data = Captures(
        records,
        traps,
        detector="multi",
        occasions=dict.fromkeys(_BOUTS.values(), 3),
        usage=usage,
        intervals=months.round(2).tolist(),
        buffer=80,
        spacing=_SPACING,
    )
    return data, [
        "Only Peromyscus, whose species were pooled, and only the first three bouts on the grids 001, 007 and 015.",
        f"Captures were left out: {untagged.sum()} without a tag, {unplaced.sum()} without a trap, and {again.sum()} "
        "that was a mouse's second in a night.",
        "A bout is a season, named by the month in which it began. Intervals are in months of 30 days.",
        "`sex` is the first recorded. The other measurements were left out.",
        f"The grids were set in a row, {_APART} m apart, which is not how they lie. The mask was added.",
        "The traps hold one mouse, but are taken as multi-catch. Usage is the share of a grid's traps that were set.",
    ]


SOURCES = {
    "mice": Source(
        "Mice (Peromyscus) trapped on three grids at Bartlett, New Hampshire, 2014",
        NEON_CITATION.format("Small mammal box trapping (DP1.10072.001)"),
        NEON_LICENCE,
        (
            _neon(f"{_PREFIX}.mam_capturedata.csv", "f490b5e2cb3d86c81bfcd10db46a8df1fd12e5fa7e719da07f1c0bb02e228886"),
            _neon(
                f"{_PREFIX}.mam_perplotnight.csv", "2a1f8eeedb02e1e91db20584659ef33edd69e9a3ebcd2e00e5dca825201314d7"
            ),
        ),
        _mice,
        _neon("data/metadata/NeonDataPolicy.txt", "12db0878f23b7c4ff9b46ceca647dda7c9db63b966686a03ae8af4ed6cef179c"),
    )
}
