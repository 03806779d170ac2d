"""The field's teaching examples, from the R packages that distribute them."""

from functools import partial
from pathlib import Path

import pandas as pd

from cmrmodels.data import Fates, Histories
from cmrmodels.datasets._histories import dippers
from cmrmodels.datasets._r_data import r_tables
from cmrmodels.datasets._source import File, Prepared, Source
from cmrmodels.io import read_fates, read_histories, read_recoveries

_rmark = partial(File, "cran/RMark", "7424ab4ec5872e6761079e36a4ba604f6acab0f9")
_r2ucare = partial(File, "cran/R2ucare", "8ba3fbb2cdb618f1b3e36ad6ac71b97e86829a95")
_unmarked = partial(File, "cran/unmarked", "a63cbd2713fb0255fb9e05f297c607f104f4c1b6")

_UNSTATED = (
    "The source states no licence for the data. They come with the R package {}, which is under the GPL (>= {})."
)
_RMARK = _UNSTATED.format("RMark 3.0.7", 2)


def _dippers(path: Path) -> Prepared:
    published = dippers()
    data = read_histories(
        path, groups={"sex": ["Male", "Female"]}, times=published.times, time_data=published.time_data
    )
    return data, ["The two groups became `sex`.", "The years and `flood` were added from Lebreton et al. (1992)."]


def _mallard_bands(path: Path) -> Prepared:
    return read_recoveries(path), []


def _rabbits(path: Path) -> Prepared:
    return read_histories(path), ["The comment before each history became `label`."]


def _weta(path: Path) -> Prepared:
    table = pd.read_csv(path, sep="\t", dtype={"ch": str}, na_values=".")
    observers = table.filter(like="Obs").apply(lambda column: column.map({1: "A", 2: "B", 3: "C"}))
    data = Histories(table[["ch"]].assign(browse=table["Browse"]), varying={"observer": observers.to_numpy()})
    return data, ["`Browse` became `browse`.", "The observers 1, 2 and 3 became A, B and C in `observer`."]


def _spotted_owls(path: Path) -> Prepared:
    return read_histories(path, states=["1", "2"]), []


def _crossbills(path: Path) -> Prepared:
    [table] = r_tables(path, "crossbill")
    data = Histories(
        table.filter(regex=r"^det\d").to_numpy(float),
        unit_data={"elevation": table["ele"].to_numpy(), "forest": table["forest"].to_numpy()},
        varying={"date": table.filter(regex=r"^date\d").to_numpy(float)},
        seasons=[year for year in range(1999, 2008) for _ in range(3)],
    )
    return data, ["`ele` became `elevation`.", "`id` and `surveys` were left out."]


def _geese(path: Path) -> Prepared:
    table = read_histories(path, states=["1", "2", "3"]).to_frame()
    table["ch"] = table["ch"].str.translate(str.maketrans("123", "MCS"))
    return Histories(table, states=["M", "C", "S"], times=range(1984, 1990)), [
        "The sites 1, 2 and 3 became M (mid-Atlantic), C (Chesapeake) and S (the Carolinas, in the south).",
        "The years and the sites' names are from geese.txt, beside the source's file.",
    ]


def _black_ducks(path: Path) -> Prepared:
    data = read_fates(path, covariates=["adult", "weight", "wing", "condition"])
    return data, ["The covariates were named after the file's heading, and the comments became `label`."]


def _mallard_nests(path: Path) -> Prepared:
    table = pd.read_csv(path, sep="\t")
    indicators = table[["Native", "Planted", "Wetland", "Roadside"]]
    habitat = pd.from_dummies(indicators, default_category="unstated").iloc[:, 0].str.lower()
    nests = table[["FirstFound", "LastPresent", "LastChecked", "Fate", "AgeDay1"]]
    return Fates.from_nests(nests.assign(habitat=habitat, robel=table["Robel"], grass=table["PpnGrass"])), [
        f"The four indicators became `habitat`. It is 'unstated' for {(habitat == 'unstated').sum()} nests with none.",
        "`Robel` became `robel`, and `PpnGrass` became `grass`.",
        "`Freq`, which is always 1, and `AgeFound`, which follows from `AgeDay1`, were left out.",
    ]


SOURCES = {
    "dippers": Source(
        "Capture histories of European dippers in eastern France, 1981-1987",
        "Collected by G. Marzolin. Lebreton, Burnham, Clobert & Anderson (1992), Ecological Monographs 62:67.",
        _RMARK,
        (_rmark("inst/extdata/dipper.inp", "3de419ffd3a0e1198ab32179a549c49a875abee7ff35a507fe609bdfc5d7a927"),),
        _dippers,
    ),
    "mallard_bands": Source(
        "Recoveries of mallards banded as young or adult in the San Luis Valley, Colorado",
        "Brownie, Anderson, Burnham & Robson (1985), Statistical Inference from Band Recovery Data.",
        _RMARK,
        (_rmark("inst/extdata/brownie.inp", "a295943258a3deb48f629c3c6197c49afa3454418f968874e9f6061ee5bea14c"),),
        _mallard_bands,
    ),
    "rabbits": Source(
        "Cottontail rabbits trapped on 18 occasions, from a population known to number 135",
        "Edwards & Eberhardt (1967), Journal of Wildlife Management 31:87.",
        _RMARK,
        (
            _rmark(
                "inst/extdata/edwardsandeberhardt.inp",
                "e0e06fe5a224c8accdee6414a8e932104c8b575a4a7b56aec369fa49510b2312",
            ),
        ),
        _rabbits,
    ),
    "weta": Source(
        "Detections of the Mahoenui giant weta on up to five visits to 72 sites",
        "MacKenzie et al. (2006), Occupancy Estimation and Modeling, pages 116-122.",
        _RMARK,
        (_rmark("inst/extdata/weta.txt", "7cb8d078f19bd8d1e57aecba1188280d12b08c9482200f13dc3a71da3ee58e28"),),
        _weta,
    ),
    "spotted_owls": Source(
        "Visits to 54 sites of spotted owls, which found adults (1) or young too (2)",
        "Nichols et al. (2007), Ecology 88:1395.",
        _RMARK,
        (
            _rmark(
                "inst/extdata/nicholsmsoccupancy.inp",
                "ac41b0e96fb71f668b668f05921b3047c547825b2c87db5c32b3f4007dd505d9",
            ),
        ),
        _spotted_owls,
    ),
    "crossbills": Source(
        "Detections of crossbills on up to three visits a year to 267 Swiss quadrats, 1999-2007",
        "Schmid, Zbinden & Keller (2004), Überwachung der Bestandsentwicklung häufiger Brutvögel in der Schweiz. "
        "Swiss Ornithological Institute, Sempach.",
        _UNSTATED.format("unmarked 1.5.0", 3),
        (_unmarked("data/crossbill.rda", "71030952382d362db5556fba01390c5d2f5354df091f87158e319a04c2022bd2"),),
        _crossbills,
    ),
    "geese": Source(
        "Canada geese with neck bands in three wintering regions of the eastern USA, 1984-1989",
        "Provided by J. Hestbeck. Hestbeck, Nichols & Malecki (1991), Ecology 72:523.",
        _UNSTATED.format("R2ucare 1.0.2", 2),
        (_r2ucare("inst/extdata/geese.inp", "3fdd13d0303baa8bc11e0e5a02bc12a37c93ce8aae01c276e4e39d80cd08f930"),),
        _geese,
    ),
    "black_ducks": Source(
        "Known fates of 48 black ducks followed by radio",
        "Conroy's black duck radio-tracking data, an example of program MARK. The source names no paper.",
        _RMARK,
        (_rmark("inst/extdata/blckduck.inp", "119b3bd29f7745f9c94c80ff2092a658d8b00d471b40da519f53ac8e360ba0cf"),),
        _black_ducks,
    ),
    "mallard_nests": Source(
        "Fates of 565 mallard nests",
        "Rotella, Dinsmore & Shaffer (2004), Animal Biodiversity and Conservation 27:187.",
        _RMARK,
        (_rmark("inst/extdata/mallard.txt", "d0e94124283877ee37285928f61270816a2e07ae21e9526cc5818b372b17894d"),),
        _mallard_nests,
    ),
}
