"""Simulated examples, one for each family. No real organism stands behind any of them.

Each is generated when it is asked for, from NumPy's frozen ``RandomState`` stream, so a seed gives the same data
everywhere.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from cmrmodels.data import Counts, Fates, Histories, Recoveries


def fossil_record(taxa: int = 600, stages: int = 12, *, seed: int = 1) -> Histories:
    """A simulated fossil record, with ``taxon_group`` and body ``size`` for each genus and ``sealevel`` for each stage.

    Survival is logit φ = 1.2 + 0.5 sealevel + 0.3 size, plus stage effects with standard deviation 0.25. Detection
    is 0.65 for bivalves, 0.5 for brachiopods and 0.35 for trilobites.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.fossil_record().unit_data.columns.tolist()
    ['taxon_group', 'size']
    """
    rng = np.random.RandomState(seed)
    n = 3 * taxa + 20
    sealevel = (np.sin(np.arange(stages) / 1.5) + rng.normal(0, 0.4, stages)).round(3)
    group, size = rng.randint(3, size=n), rng.normal(size=n).round(3)
    by_stage = 1.2 + 0.5 * sealevel + rng.normal(0, 0.25, stages)
    born, p = np.maximum(rng.randint(-3, stages, size=n), 0), np.array([0.65, 0.5, 0.35])[group]
    alive, seen = np.zeros(n, bool), np.zeros((n, stages), bool)
    for t in range(stages):
        alive |= born == t
        seen[:, t] = alive & (rng.rand(n) < p)
        alive &= rng.rand(n) < expit(by_stage[t] + 0.3 * size)
    keep = np.flatnonzero(seen.any(axis=1))[:taxa]
    units = {"taxon_group": np.array(["bivalve", "brachiopod", "trilobite"])[group[keep]], "size": size[keep]}
    return Histories(seen[keep], unit_data=units, time_data={"sealevel": sealevel})


def band_returns(per_year: int = 400, years: int = 7, *, seed: int = 1) -> Recoveries:
    """Simulated recoveries of birds banded as ``adult`` or ``young``, in the covariate ``banded_as``.

    Survival is 0.4 in a young bird's first year, and 0.65 otherwise. A fifth of the deaths are reported.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.band_returns().n_units
    5600
    """
    rng = np.random.RandomState(seed)
    released, young = np.repeat(np.arange(years), 2 * per_year), np.tile([False, True], per_year * years)
    first_year = rng.rand(len(young)) < np.where(young, 0.4, 0.65)
    death = released + first_year * rng.geometric(0.35, len(young))
    recovered = np.where((death < years) & (rng.rand(len(young)) < 0.2), death, -1)
    birds = pd.DataFrame({"released": released, "recovered": recovered, "banded_as": np.where(young, "young", "adult")})
    rows = birds.value_counts(sort=False).sort_index().reset_index(name="freq")
    return Recoveries(rows["released"], rows["recovered"], years, unit_data=rows[["banded_as", "freq"]])


def site_seasons(sites: int = 200, seasons: int = 5, visits: int = 3, *, seed: int = 1) -> Histories:
    """Simulated surveys over several seasons, with ``forest`` for each site and ``effort`` for each visit.

    logit ψ = 0.2 + 0.8 forest, γ = 0.2, logit ε = −1.2 − 0.6 forest and logit p = −0.1 + 0.6 effort. One visit in
    twenty was not made.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.site_seasons().n_occasions
    15
    """
    rng = np.random.RandomState(seed)
    forest, effort = rng.normal(size=sites).round(3), rng.normal(size=(sites, seasons * visits)).round(3)
    occupied = [rng.rand(sites) < expit(0.2 + 0.8 * forest)]
    for _ in range(seasons - 1):
        occupied.append(rng.rand(sites) < np.where(occupied[-1], expit(1.2 + 0.6 * forest), 0.2))
    seen = np.repeat(np.transpose(occupied), visits, axis=1) & (rng.rand(*effort.shape) < expit(-0.1 + 0.6 * effort))
    skipped = rng.rand(*effort.shape) < 0.05
    return Histories(
        np.where(skipped, np.nan, seen),
        unit_data={"forest": forest},
        varying={"effort": np.where(skipped, np.nan, effort)},
        seasons=np.repeat(np.arange(1, seasons + 1), visits) if seasons > 1 else None,
    )


def site_visits(sites: int = 200, visits: int = 4, *, seed: int = 1) -> Histories:
    """Simulated surveys in one season, from the model of `site_seasons`.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> list(cmr.datasets.site_visits().varying)
    ['effort']
    """
    return site_seasons(sites, 1, visits, seed=seed)


def closed_trapping(size: int = 250, occasions: int = 7, *, seed: int = 1) -> Histories:
    """Simulated captures from a closed population of `size` animals, with their ``sex`` and standardised ``weight``.

    logit p = −1.3 + 0.8 weight, and sex has no effect.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.closed_trapping().n_units < 250
    True
    """
    rng = np.random.RandomState(seed)
    weight, sex = rng.normal(size=size).round(3), rng.choice(["F", "M"], size)
    seen = rng.rand(size, occasions) < expit(-1.3 + 0.8 * weight)[:, None]
    keep = seen.any(axis=1)
    return Histories(seen[keep], unit_data={"sex": sex[keep], "weight": weight[keep]})


def robust_trapping(size: int = 200, seasons: int = 5, visits: int = 4, *, seed: int = 1) -> Histories:
    """Simulated captures in a robust design, from a population of about `size` animals.

    Survival is 0.75, and recruits replace those that die. In each season a fifth of the animals are away, at random.
    Each of the rest is caught with probability 0.35 at each visit.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.robust_trapping().n_occasions
    20
    """
    rng = np.random.RandomState(seed)
    born = np.repeat(np.arange(seasons), [size] + [size // 4] * (seasons - 1))[:, None]
    season = np.arange(seasons)
    alive = (season >= born) & (season < born + rng.geometric(0.25, born.shape))
    present = np.repeat(alive & (rng.rand(*alive.shape) >= 0.2), visits, axis=1)
    seen = present & (rng.rand(*present.shape) < 0.35)
    return Histories(seen[seen.any(axis=1)], seasons=np.repeat(season + 1, visits))


def colonies(birds: int = 900, years: int = 7, *, seed: int = 1) -> Histories:
    """Simulated seabirds that move between the colonies ``A``, ``B`` and ``C``, with their ``sex``.

    Survival is 0.85, 0.75 and 0.65, and detection 0.6. The rows of movement are (0.8, 0.15, 0.05), (0.2, 0.7, 0.1)
    and (0.1, 0.3, 0.6). Sex has no effect.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.colonies().states
    ['A', 'B', 'C']
    """
    rng = np.random.RandomState(seed)
    phi, psi = np.array([0.85, 0.75, 0.65]), np.array([[0.8, 0.15, 0.05], [0.2, 0.7, 0.1], [0.1, 0.3, 0.6]])
    ringed, colony, alive = rng.randint(years - 1, size=birds), rng.randint(3, size=birds), np.zeros(birds, bool)
    cells = np.full((birds, years), "0")
    for t in range(years):
        seen = (ringed == t) | (alive & (rng.rand(birds) < 0.6))
        cells[seen, t] = np.array(["A", "B", "C"])[colony[seen]]
        alive = (alive | (ringed == t)) & (rng.rand(birds) < phi[colony])
        colony = np.where(alive, (rng.rand(birds, 1) > psi.cumsum(axis=1)[colony, :-1]).sum(axis=1), colony)
    return Histories(cells, unit_data={"sex": rng.choice(["F", "M"], birds)}, states=["A", "B", "C"])


def ringed_gulls(per_year: int = 300, years: int = 7, *, seed: int = 1) -> Fates:
    """Simulated resightings at a colony and recoveries from anywhere, with each bird's ``sex``.

    Survival is 0.75, fidelity 0.9, detection 0.5 and the reporting of deaths 0.25. Sex has no effect.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.ringed_gulls().n_units
    2100
    """
    rng = np.random.RandomState(seed)
    age = np.arange(years) - np.repeat(np.arange(years), per_year)[:, None]
    life, stay = (rng.geometric(1 - chance, (len(age), 1)) for chance in (0.75, 0.9))
    live = (age == 0) | ((age > 0) & (age < np.minimum(life, stay)) & (rng.rand(*age.shape) < 0.5))
    dead = (age == life - 1) & (rng.rand(len(age), 1) < 0.25)
    return Fates(live, dead, unit_data={"sex": rng.choice(["F", "M"], len(age))})


def collared_deer(animals: int = 160, months: int = 12, *, seed: int = 1) -> Fates:
    """Simulated deer with radio collars, with their ``sex`` and standardised ``mass``, and ``snow`` for each month.

    logit φ = 2.8 + 0.5 mass − 1.2 snow. They enter in the first four months, and 2% of the collars fail each month.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.collared_deer().n_occasions
    12
    """
    rng = np.random.RandomState(seed)
    mass, snow = rng.normal(size=animals).round(3), (np.arange(months) % 12 >= 8) * 1
    age = np.arange(months) - rng.randint(4, size=(animals, 1))
    dies = (age >= 0) & (rng.rand(*age.shape) >= expit(2.8 + 0.5 * mass[:, None] - 1.2 * snow))
    followed = (age >= 0) & (age < rng.geometric(0.02, (animals, 1))) & (dies.cumsum(axis=1) == dies)
    units = {"sex": rng.choice(["F", "M"], animals), "mass": mass}
    return Fates(followed, followed & dies, unit_data=units, time_data={"snow": snow})


def duck_nests(nests: int = 250, *, seed: int = 1) -> Fates:
    """Simulated nests that hatch at 30 days and are checked every 5, with their ``habitat`` and ``cover``.

    logit φ = 3 + 0.4 cover + 0.02 Age. They are found at ages of 0 to 14 days. Habitat has no effect.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.duck_nests().unit_data.columns.tolist()
    ['habitat', 'cover']
    """
    rng = np.random.RandomState(seed)
    found, age, cover = rng.randint(1, 40, nests), rng.randint(15, size=nests), rng.normal(size=nests).round(3)
    ages = age[:, None] + np.arange(30)
    fails = (ages < 30) & (rng.rand(*ages.shape) >= expit(3 + 0.4 * cover[:, None] + 0.02 * ages))
    failed = fails.any(axis=1)
    present = np.where(failed, fails.argmax(axis=1) // 5 * 5, 30 - age)
    days = {
        "first_found": found,
        "last_present": found + present,
        "last_checked": found + np.minimum(present + 5, 30 - age),
    }
    others = {"habitat": rng.choice(["grass", "wetland"], nests), "cover": cover}
    return Fates.from_nests({**days, "fate": failed * 1, "age_day1": age - found + 1, **others})


def point_counts(sites: int = 150, visits: int = 4, *, seed: int = 1) -> Counts:
    """Simulated counts of a bird, with ``forest`` and ``area`` for each site and ``wind`` for each visit.

    Abundance is Poisson with the mean area × exp(0.7 + 0.6 forest), and logit p = −0.2 − 0.7 wind. One visit in twenty
    was not made.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.point_counts().counts.shape
    (150, 4)
    """
    rng = np.random.RandomState(seed)
    forest, area, wind = (
        rng.normal(size=sites).round(3),
        rng.uniform(0.7, 1.3, sites).round(2),
        rng.normal(size=(sites, visits)).round(3),
    )
    counts = rng.binomial(rng.poisson(area * np.exp(0.7 + 0.6 * forest))[:, None], expit(-0.2 - 0.7 * wind))
    made = rng.rand(sites, visits) >= 0.05
    table = pd.DataFrame(np.where(made, counts, np.nan), columns=[f"y{t + 1}" for t in range(visits)])
    return Counts(table.assign(forest=forest, area=area), varying={"wind": np.where(made, wind, np.nan)})


def territories(sites: int = 250, visits: int = 5, *, seed: int = 1) -> Histories:
    """Simulated visits to the territories of an owl, with their ``forest``. The states are 1 (adults) and 2 (young).

    logit ψ = 0.8 + 0.7 forest, and half of the occupied sites have young. Detection is 0.45 without young and 0.7 with
    them, and 60% of the detections at such a site show them.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.territories().states
    ['1', '2']
    """
    rng = np.random.RandomState(seed)
    forest = rng.normal(size=(sites, 1)).round(3)
    occupied, young = rng.rand(sites, 1) < expit(0.8 + 0.7 * forest), rng.rand(sites, 1) < 0.5
    found = occupied & (rng.rand(sites, visits) < np.where(young, 0.7, 0.45))
    cells = found * (1 + (young & (rng.rand(sites, visits) < 0.6)))
    return Histories(cells, unit_data={"forest": forest[:, 0]}, states=["1", "2"])
