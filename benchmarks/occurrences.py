"""Time reading and binning two million simulated occurrences against pandas.read_csv, in CPU seconds.

The file has the 17 default columns of a Paleobiology Database download, with qualified names, parts of stages and
regional intervals. Run: python benchmarks/occurrences.py
"""

import csv
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import cmrmodels as cmr

N, GENERA, SPECIES = 2_000_000, 80_000, 450_000


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    syllables = np.array([a + b for a in "bcdglmnprstv" for b in "aeiou"])

    def words(count: int, length: int, ending: str, case: Callable[[str], str] = str.capitalize) -> np.ndarray:
        return np.array([case("".join(x) + ending) for x in rng.choice(syllables, (count, length))], object)

    stages = cmr.paleo.timescale()
    species = (SPECIES * rng.random(N) ** 2.5).astype(int)
    genus = (GENERA * rng.random(SPECIES) ** 2).astype(int)[species]
    first, epithet = words(GENERA, 4, "us")[genus], words(SPECIES, 3, "is", str)[species]
    family = words(6000, 3, "idae")[genus % 6000]
    level = rng.choice(3, N, p=[0.55, 0.35, 0.1])
    between = rng.choice(np.array([" ", " cf. ", " n. sp. "], object), N, p=[0.83, 0.07, 0.1])
    doubt = rng.choice(np.array(["", "? "], object), N, p=[0.94, 0.06])
    rank = np.array(["species", "genus", "family"])[level]

    collection = np.arange(N) // 9
    stage = rng.integers(0, len(stages) - 1, N)[collection]
    kind = rng.choice(4, N, p=[0.5, 0.15, 0.2, 0.15])[collection]
    names, regional = stages.index.to_numpy(object), words(6 * len(stages), 3, "an")[stage * 6 + collection % 6]
    return pd.DataFrame(
        {
            "occurrence_no": np.arange(N) + 1,
            "record_type": "occ",
            "reid_no": "",
            "flags": "",
            "collection_no": collection + 1,
            "identified_name": np.choose(
                level, [first + between + epithet, doubt + first + " sp.", family + " indet."]
            ),
            "identified_rank": rank,
            "identified_no": species,
            "difference": rng.choice(["", "recombined as"], N, p=[0.87, 0.13]),
            "accepted_name": np.choose(level, [first + " " + epithet, first, family]),
            "accepted_rank": rank,
            "accepted_no": species,
            "early_interval": np.choose(kind, [names[stage], "Late " + names[stage], regional, names[stage]]),
            "late_interval": np.where(kind == 3, names[stage + 1], ""),
            "max_ma": stages["max_ma"].to_numpy()[stage],
            "min_ma": stages["min_ma"].to_numpy()[stage + (kind == 3)],
            "reference_no": collection // 5,
        }
    )


def seconds(work: Callable[..., object], *args: object, **keywords: object) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work(*args, **keywords)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cmr.exceptions.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "occurrences.csv")
        simulate(np.random.default_rng(0)).to_csv(path, index=False, quoting=csv.QUOTE_ALL, lineterminator="\r\n")
        base = seconds(pd.read_csv, path)
        print(f"pandas.read_csv: {base:.2f} s")
        for rank in ("genus", "species"):
            ours = seconds(cmr.paleo.bin_occurrences, path, rank=rank)
            print(f"read and binned by {rank}: {ours:.2f} s, {ours / base:.2f} times as long")
