"""Simulated tables of fossil occurrences."""

import numpy as np
import pandas as pd

from cmrmodels.paleo import timescale


def fossil_occurrences() -> pd.DataFrame:
    """Simulated occurrences of invented marine genera, Callovian to Priabonian, as a Paleobiology Database download.

    Nothing in it is real except the stages and their ages. Genera are alive at the midpoints of stages. Between
    midpoints they die at 0.03 per Myr, with a further 50% lost after the Maastrichtian, and arise at 0.04 per Myr and
    genus. A living genus leaves a Poisson number of occurrences in a stage. Its mean differs between stages, and is
    twice as high for ``shell == "calcite"`` as for ``"aragonite"``. As in a real download, some names have ``cf.`` or
    ``indet.``, and some collections are dated only to a pair of stages.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.fossil_occurrences().columns[:4].tolist()
    ['occurrence_no', 'collection_no', 'identified_name', 'accepted_name']
    """
    stages = timescale(oldest="Callovian", youngest="Priabonian")
    # The legacy generator's stream is frozen, so the table is the same under every version of NumPy.
    random = np.random.RandomState(66)
    alive = _simulate_ranges(stages, random)
    calcite = random.random_sample(len(alive)) < 0.5
    effort = random.lognormal(-0.3, 0.4, len(stages))
    counts = random.poisson(alive * np.outer(np.where(calcite, 2.0, 1.0), effort))
    stage, genus = (np.repeat(index, counts.T[counts.T > 0]) for index in np.nonzero(counts.T))

    collection = pd.factorize(stage * 1000 + random.randint(0, np.ceil(40 * effort[stage]).astype(int)))[0]
    vague = (random.random_sample(collection.max() + 1) < 0.04)[collection] & (stage < len(stages) - 1)
    chance = random.random_sample(len(genus))
    indet, doubtful = chance < 0.04, chance > 0.97
    names = np.array([_invent_name(i) for i in range(len(alive))], dtype=object)[genus]
    family = np.array([_invent_name(i).removesuffix("ella") + "idae" for i in range(12)], dtype=object)[genus % 12]
    return pd.DataFrame(
        {
            "occurrence_no": np.arange(1, len(genus) + 1),
            "collection_no": collection + 1,
            "identified_name": np.where(indet, family + " indet.", np.where(doubtful, "cf. " + names, names) + " sp."),
            "accepted_name": np.where(indet, family, names),
            "accepted_rank": np.where(indet, "family", "genus"),
            "early_interval": stages.index[stage],
            "late_interval": stages.index[stage + vague].where(vague),
            "max_ma": stages["max_ma"].to_numpy()[stage],
            "min_ma": stages["min_ma"].to_numpy()[stage + vague],
            "family": family,
            "genus": pd.Series(names.tolist()).mask(indet),
            "shell": np.where(calcite[genus], "calcite", "aragonite"),
        }
    )


def fossil_ranges(
    genera: int = 500, drift: float = 1500.0, shift: float = 0.0, spread: float = 0.0, *, seed: int = 1
) -> pd.DataFrame:
    """Simulated occurrences of invented genera in eight stages, from a sampled region that drifts along the equator.

    About `genera` are alive at each midpoint of the stages from the Danian to the Rupelian, with the centres of their
    ranges anywhere on the globe. They die and arise at 0.06 per Myr. Each stage has 120 collections within about 2,500
    km of a point that moves east by `drift` km from one stage to the next. A collection holds a genus with the hazard
    0.15 exp(−d²/2σ²), where σ is 1,200 km, times a log-normal factor of the standard deviation `spread` for each genus.
    Between stages each centre takes a normal step of `shift` km along each axis.

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> cmr.datasets.fossil_ranges().columns.tolist()
    ['collection_no', 'genus', 'early_interval', 'paleolng', 'paleolat']
    """
    stages, random, radius = timescale(oldest="Danian", youngest="Rupelian"), np.random.RandomState(seed), 6371.0

    def on_globe(points: np.ndarray) -> np.ndarray:
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    centres, sigma, number, born, found = np.zeros((0, 3)), np.zeros(0), np.zeros(0, int), 0, []
    for t, dying in enumerate([1.0, *-np.expm1(0.06 * np.diff(stages["mid_ma"]))]):
        alive, new = random.random_sample(len(number)) >= dying, random.poisson(genera * dying)
        moved = centres[alive] + random.normal(0, shift / radius, (alive.sum(), 3))
        centres = on_globe(np.r_[moved, random.normal(size=(new, 3))])
        sigma = np.r_[sigma[alive], 1200 * random.lognormal(0, spread, new)]
        number, born = np.r_[number[alive], born + np.arange(new)], born + new
        away, angle = 2500 / radius * np.sqrt(random.random_sample(120)), random.uniform(0, 2 * np.pi, 120)
        lon, lat = (t - 3.5) * drift / radius + away * np.cos(angle), away * np.sin(angle)
        places = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        hazard = 0.15 * np.exp(-((radius * np.arccos((places @ centres.T).clip(-1, 1)) / sigma) ** 2) / 2)
        place, genus = np.nonzero(random.random_sample(hazard.shape) < -np.expm1(-hazard))
        columns = {
            "collection_no": 120 * t + place + 1,
            "genus": [_invent_name(own) for own in number[genus]],
            "early_interval": stages.index[t],
            "paleolng": ((np.degrees(lon[place]) + 180) % 360 - 180).round(2),
            "paleolat": np.degrees(lat[place]).round(2),
        }
        found.append(pd.DataFrame(columns))
    return pd.concat(found, ignore_index=True)


def _simulate_ranges(stages: pd.DataFrame, random: np.random.RandomState) -> np.ndarray:
    """Genera × stages: whether each was alive at the midpoint."""
    alive = np.zeros((150, len(stages)), bool)
    alive[:, 0] = True
    for t, myr in enumerate(-np.diff(stages["mid_ma"])):
        survival = np.exp(-0.03 * myr) * (0.5 if stages.index[t] == "Maastrichtian" else 1)
        alive[:, t + 1] = alive[:, t] & (random.random_sample(len(alive)) < survival)
        new = np.zeros((random.poisson(alive[:, t + 1].sum() * np.expm1(0.04 * myr)), len(stages)), bool)
        new[:, t + 1] = True
        alive = np.vstack([alive, new])
    return alive


def _invent_name(number: int) -> str:
    syllables = ["ba", "ce", "di", "fo", "gu", "la", "me", "ni", "po", "ru", "sa", "te", "vi"]
    return "Sim" + "".join(syllables[number // 13**place % 13] for place in range(3 + (number >= 13**3)))[:-1] + "ella"
