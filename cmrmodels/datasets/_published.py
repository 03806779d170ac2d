"""Published tables of summary statistics, for the estimators in closed form."""

import pandas as pd

from cmrmodels.data import Recoveries
from cmrmodels.datasets._files import read_table

__all__ = ["breeding_bird_survey", "raup", "schankler", "sorgenfrei"]


def schankler() -> pd.DataFrame:
    """Eocene mammals of the Bighorn Basin: ``n``, ``m``, ``r`` and ``z`` for twelve samples, oldest first.

    Collected by Schankler (1980), and tabulated by Nichols & Pollock (1983, Paleobiology 9:150, Tables 5 and 6).
    `jolly_seber_direct` takes the table as it is.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.schankler().loc[18].to_dict()
    {'n': 25, 'm': 22, 'r': 24, 'z': 7}
    """
    return read_table("schankler").set_index("sample")


def sorgenfrei() -> pd.DataFrame:
    """Miocene gastropods of Jutland at five depths (in metres), oldest first.

    ``f1`` to ``f5`` count the species with 1 to 5 specimens, and ``n``, ``m``, ``r`` and ``z`` are the Jolly-Seber
    statistics. Collected by Sorgenfrei (1958), and tabulated by Nichols & Pollock (1983, Paleobiology 9:150, Tables 3
    and 4). `robust_richness` takes the table as it is.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.sorgenfrei()["n"].tolist()
    [75, 80, 100, 70, 114]
    """
    return read_table("sorgenfrei").set_index("depth")


def raup() -> Recoveries:
    """First and last appearances of 6,282 taxa from the Permian to the Tertiary, as band recoveries.

    A period carries the name of the geological period that it starts from, so the taxa recovered in ``"Permian"`` are
    those last seen in the Triassic. Compiled by Raup (1978), and tabulated by Nichols & Pollock (1983, Paleobiology
    9:150, Tables 7 and 8).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.raup()
    Recoveries: 6,282 released and 716 recovered, 4 periods (Permian to Cretaceous)
    """
    table = read_table("raup")
    return Recoveries.from_matrix(table["taxa"], table.iloc[:, 2:], times=table["first"].tolist())


def breeding_bird_survey() -> pd.DataFrame:
    """Two routes of the North American Breeding Bird Survey in 1970 (``first``) and 1990 (``second``).

    ``f1`` to ``f5`` count the species seen on 1 to 5 of five groups of stops. Each route has four rows, named and
    ordered as the arguments of `CommunityDynamics.from_frequencies`. From Nichols, Boulinier, Hines, Pollock & Sauer
    (1998, Ecological Applications 8:1213).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.breeding_bird_survey().loc["Maryland 25"]
                     f1  f2  f3  f4  f5
    species
    first            15   8  10  12  20
    second           15   8  13  12   7
    first_in_second  10   6  13  12   7
    second_in_first   7   6   6   9  20
    """
    return read_table("breeding_bird_survey").set_index(["route", "species"])
