"""Published encounter data."""

from cmrmodels.data import Histories
from cmrmodels.datasets._files import read_table


def dippers() -> Histories:
    """European dippers in eastern France, 1981-1987, as an m-array for each ``sex``.

    The time covariate ``flood`` is 1 for the two intervals with a flood. Collected by G. Marzolin, and published by
    Lebreton, Burnham, Clobert & Anderson (1992, Ecological Monographs 62:67).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.dippers()
    Histories: an m-array of 426 releases, 7 occasions (1981 to 1987)
      unit covariates: sex
      time covariates: flood
    """
    years = range(1981, 1988)
    flood = {"flood": [int(year in (1982, 1983)) for year in years]}
    return Histories.from_marray(read_table("dippers").set_index(["sex", "year"]), times=years, time_data=flood)


def twenty_taxa() -> Histories:
    """Twenty hypothetical taxa in eight bins (Liow & Nichols 2010, Paleontological Society Papers 16:81, Table 2).

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.twenty_taxa().n_units
    20
    """
    return Histories(read_table("twenty_taxa"))
