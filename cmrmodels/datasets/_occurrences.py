"""A simulated table of fossil occurrences."""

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
    return "Sim" + "".join(syllables[number // 13**place % 13] for place in range(3))[:-1] + "ella"
