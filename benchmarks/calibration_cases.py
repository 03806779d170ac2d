"""The simulated studies of calibration.py. Each follows a whole population, and shares no code with the library."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration_places import open_population, photographed, trapped
from scipy.special import expit, logit

import cmrmodels as cmr

Rng = np.random.Generator
# For each quantity, its true value in each row of its table. NaN marks a row that the model cannot identify. A word
# after the name tells two truths apart: "N" is the number that were alive, and "N expected" its mean over populations.
Truths = dict[str, Any]

PHI = np.array([0.75, 0.65, 0.8, 0.7, 0.6, 0.75, 0.7])
P = np.array([0.5, 0.6, 0.45, 0.55, 0.5, 0.6, 0.45, 0.55])
ENTRY = np.array([0.25, 0.1, 0.12, 0.09, 0.13, 0.1, 0.11, 0.1])
LENGTHS = np.array([1, 1.5, 0.5, 1, 2, 1, 0.8])
# The values of the covariate x, which is standard normal, at which a parameter that depends on it is judged.
X = np.array([-1.0, 0.0, 1.0])


def lives(rng: Rng, size: int, entry: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """Units × occasions: who is alive. `survival` is over each interval, and may have a row for each unit."""
    born = rng.choice(len(entry), size, p=entry / entry.sum())
    survives = rng.random((size, len(entry) - 1)) < survival
    alive = born[:, None] == np.arange(len(entry))
    for t in range(1, len(entry)):
        alive[:, t] |= alive[:, t - 1] & survives[:, t - 1]
    return alive


def ever_seen(seen: np.ndarray, x: np.ndarray | None = None, **options: Any) -> cmr.Histories:
    keep = seen.any(axis=1)
    return cmr.Histories(seen[keep], unit_data=None if x is None else {"x": x[keep]}, **options)


def of_survival(survival: np.ndarray, lengths: np.ndarray) -> Truths:
    return {"phi": survival ** (1 / lengths), "extinction_rate": -np.log(survival) / lengths}


def of_population(alive: np.ndarray, entry: np.ndarray, survival: np.ndarray, lengths: np.ndarray) -> Truths:
    share = entry / entry.sum()
    for t in range(1, len(share)):
        share[t] += share[t - 1] * survival[t - 1]
    growth, pent = share[1:] / share[:-1], entry[1:] / entry.sum()
    senior, rates = survival / growth, of_survival(survival, lengths)
    return rates | {
        "gamma": senior ** (1 / lengths),
        "turnover": 1 - senior,
        "origination_rate": -np.log(senior) / lengths,
        "lambda": growth ** (1 / lengths),
        "f": growth ** (1 / lengths) - rates["phi"],
        "net_diversification": np.log(growth) / lengths,
        "pent": pent,
        "superpopulation": len(alive),
        "N": alive.sum(axis=0),
        "N expected": len(alive) * share,
        "B": (alive[:, 1:] & ~alive[:, :-1]).sum(axis=0),
        "B expected": len(alive) * pent,
    }


def changing(rng: Rng, size: int = 800, p: Any = 0.5, unknown: tuple[str, ...] = ()) -> tuple[Any, Truths]:
    """Eight unevenly spaced occasions. Survival and entry change in time. The last row of `unknown` is confounded."""
    alive = lives(rng, size, ENTRY, PHI)
    truths = of_population(alive, ENTRY, PHI, LENGTHS) | {"p": p[1:] if np.ndim(p) else p}
    truths |= {name: np.r_[truths[name][:-1], np.nan] for name in unknown}
    return ever_seen(alive & (rng.random(alive.shape) < p), intervals=LENGTHS), truths


def steady(rng: Rng, size: int = 500, on_phi: float = 0.0, on_p: float = 0.0) -> tuple[Any, Truths]:
    """Seven occasions, survival 0.7, recruitment 0.35 and detection 0.45, or else effects of x on their logits."""
    x, entry = rng.normal(size=(size, 1)), np.r_[1, 0.35 * 1.05 ** np.arange(6)]
    alive = lives(rng, size, entry, expit(logit(0.7) + on_phi * x))
    seen = alive & (rng.random(alive.shape) < expit(logit(0.45) + on_p * x))
    truths = of_population(alive, entry, np.full(6, 0.7), np.ones(6))
    phi, p = (expit(logit(mean) + slope * X) if slope else mean for mean, slope in [(0.7, on_phi), (0.45, on_p)])
    return ever_seen(seen, x[:, 0]), truths | {"phi": phi, "p": p, "f": 0.35}


def random_years(rng: Rng, occasions: int = 16, sd: float = 0.5) -> tuple[Any, Truths]:
    """The logit of survival is drawn afresh for each interval. About 75 units enter at each occasion."""
    phi = expit(rng.normal(logit(0.7), sd, occasions - 1))
    alive = lives(rng, 75 * occasions, np.r_[3, np.ones(occasions - 1)], phi)
    return ever_seen(alive & (rng.random(alive.shape) < 0.5)), {"phi": phi, "phi median": 0.7, "p": 0.5, "sd": sd}


def bands(rng: Rng, per_year: int = 1000) -> tuple[Any, Truths]:
    """Seven years of banding, and a quarter of deaths reported."""
    released = np.repeat(np.arange(7), per_year)
    dies = (rng.random((len(released), 7)) >= PHI) & (np.arange(7) >= released[:, None])
    found = dies.any(axis=1) & (rng.random(len(released)) < 0.25)
    truths = of_survival(PHI[:-1], np.ones(6)) | {"f": 0.25 * (1 - PHI)}
    return cmr.Recoveries(released, np.where(found, dies.argmax(axis=1), -1), 7), truths


def sites(rng: Rng, n: int = 150, visits: int = 4, p: float = 0.4, slope: float = 0.8) -> tuple[Any, Truths]:
    """Occupancy is 0.6 where x is 0. A tenth of the visits after the first are missed."""
    x = rng.normal(size=n)
    occupied = rng.random(n) < expit(logit(0.6) + slope * x)
    seen = occupied[:, None] & (rng.random((n, visits)) < p)
    made = (rng.random(seen.shape) >= 0.1) | (np.arange(visits) == 0)
    truths = {"psi": expit(logit(0.6) + slope * X) if slope else 0.6, "p": p, "share_occupied": occupied.mean()}
    return cmr.Histories(np.where(made, seen, np.nan), unit_data={"x": x}), truths


def seasons(rng: Rng, n: int = 150, gamma: float = 0.25, epsilon: float = 0.2) -> tuple[Any, Truths]:
    """Five seasons of three visits."""
    occupied, psi = [rng.random(n) < 0.4], [0.4]
    for _ in range(4):
        occupied.append(rng.random(n) < np.where(occupied[-1], 1 - epsilon, gamma))
        psi.append(psi[-1] * (1 - epsilon) + (1 - psi[-1]) * gamma)
    seen = np.repeat(np.transpose(occupied), 3, axis=1) & (rng.random((n, 15)) < 0.45)
    before, after = np.array(psi[:-1]), np.array(psi[1:])
    truths = {"psi": 0.4, "gamma": gamma, "epsilon": epsilon, "p": 0.45} | {
        "projected_occupancy": psi,
        "smoothed_occupancy": np.mean(occupied, axis=1),
        "turnover": gamma * (1 - before) / after,
        "growth_rate": after / before,
        "equilibrium_occupancy": np.full(4, gamma / (gamma + epsilon)),
    }
    return cmr.Histories(seen, seasons=np.repeat(np.arange(5), 3)), truths


def nights(rng: Rng, p: Any = 0.25, slope: float = 0.0, again: float | None = None) -> tuple[Any, Truths]:
    """200 animals on six nights. Capture may vary with the night, with x, or be `again` after the first."""
    x, luck = rng.normal(size=(200, 1)), rng.random((200, 6))
    seen = luck < expit(logit(p) + slope * x)
    if again is not None:
        seen = np.where(seen.cumsum(axis=1) > seen, luck < again, seen)
    truth = [p, again] if again is not None else expit(logit(p) + slope * X) if slope else p
    return ever_seen(seen, x[:, 0]), {"N": 200, "p": truth}


def two_classes(rng: Rng, size: int = 400) -> tuple[Any, Truths]:
    """Eight nights. 60% of the animals are caught with probability 0.15, and the others with 0.55."""
    seen = rng.random((size, 8)) < np.where(rng.random((size, 1)) < 0.6, 0.15, 0.55)
    return ever_seen(seen), {"N": size, "p": [0.15, 0.55], "pi": 0.6}


def robust(rng: Rng, leave: float = 0.2, stay_away: float = 0.2) -> tuple[Any, Truths]:
    """500 animals over five seasons of four visits. B counts all that are present and were not the season before."""
    alive = lives(rng, 500, np.array([3.0, 1, 1, 1, 1]), np.full(4, 0.8))
    away = np.zeros_like(alive)
    for s in range(1, 5):
        away[:, s] = alive[:, s - 1] & (rng.random(500) < np.where(away[:, s - 1], stay_away, leave))
    present = alive & ~away
    seen = np.repeat(present, 4, axis=1) & (rng.random((500, 20)) < 0.3)
    truths = {"phi": 0.8, "p": 0.3, "leave": leave, "stay_away": stay_away}
    truths |= {"N": present.sum(axis=0), "B": (present[:, 1:] & ~present[:, :-1]).sum(axis=0)}
    return ever_seen(seen, seasons=np.repeat(np.arange(5), 4)), truths


MOVES = np.array([[0.7, 0.2, 0.1], [0.15, 0.75, 0.1], [0.2, 0.2, 0.6]])


def movers(
    rng: Rng,
    size: int = 900,
    phi: Any = (0.85, 0.75, 0.65),
    p: Any = (0.6, 0.4, 0.5),
    psi: Any = MOVES,
    unknown: float = 0.0,
) -> tuple[Any, Truths]:
    """Seven occasions. Units are marked in any state alike, and a share of all encounters does not show the state."""
    phi, p, labels = np.array(phi), np.array(p), np.array(list("ABC"[: len(psi)]))
    cells = np.full((size, 7), "0")
    for row in cells:
        state = rng.integers(len(psi))
        row[marked := rng.integers(6)] = labels[state]
        for t in range(marked + 1, 7):
            if rng.random() >= phi[state]:
                break
            state = (rng.random() > psi[state].cumsum()[:-1]).sum()
            row[t] = labels[state] if rng.random() < p[state] else "0"
    cells[(cells != "0") & (rng.random(cells.shape) < unknown)] = "U"
    values, vectors = np.linalg.eig((phi[:, None] * psi).T)
    stable = np.abs(vectors[:, values.real.argmax()])
    truths = {"phi": phi, "p": p, "psi": psi.ravel(), "delta": 1 - unknown, "initial": np.full(len(psi), 1 / len(psi))}
    truths |= {
        "transition": np.repeat((phi[:, None] * psi).ravel(), 6),
        "stable_distribution": np.repeat(stable / stable.sum(), 6),
    }
    return cmr.Histories(cells, states=list(labels), unknown="U" if unknown else None), truths


def live_and_dead(rng: Rng, per_year: int = 200) -> tuple[Any, Truths]:
    """Seven years of marking. Fidelity is 0.85, detection 0.5, and a quarter of deaths are reported."""
    live, dead = np.zeros((2, 7 * per_year, 7), bool)
    for unit in range(len(live)):
        here = live[unit, unit % 7] = True
        for t in range(unit % 7, 7):
            live[unit, t] |= here and rng.random() < 0.5
            if rng.random() >= PHI[t]:
                dead[unit, t] = rng.random() < 0.25
                break
            here = here and rng.random() < 0.85
    return cmr.Fates(live, dead), {"phi": PHI, "p": 0.5, "r": 0.25, "fidelity": 0.85}


def collars(rng: Rng, size: int = 150) -> tuple[Any, Truths]:
    """Seven periods, entry in the first three, and a twentieth of the collars lost after each."""
    phi, (live, dead) = PHI**0.5, np.zeros((2, size, 7), bool)
    for unit in range(size):
        for t in range(unit % 3, 7):
            live[unit, t], dead[unit, t] = True, rng.random() >= phi[t]
            if dead[unit, t] or rng.random() < 0.05:
                break
    return cmr.Fates(live, dead), {"phi": phi, "survival_curve": phi.cumprod()}


def nests(rng: Rng, size: int = 150) -> tuple[Any, Truths]:
    """Found at an age of up to 9 days, checked every 3 to 7 days, and hatching at 30. Survival depends on x."""
    rows = []
    for x in rng.normal(size=size):
        found, left, life = rng.integers(1, 40), 30 - rng.integers(10), rng.geometric(expit(-3.3 - 0.4 * x))
        checks = np.minimum(np.r_[0, rng.integers(3, 8, 10).cumsum()], left)
        present, checked = checks[checks < life].max(), checks[checks >= life].min(initial=left)
        rows.append((found, found + present, found + checked, int(life <= left), x))
    table = pd.DataFrame(rows, columns=["first_found", "last_present", "last_checked", "fate", "x"])
    return cmr.Fates.from_nests(table), {"phi": expit(3.3 + 0.4 * X), "nest_success": expit(3.3 + 0.4 * X) ** 30}


def counted(
    rng: Rng,
    n: int = 150,
    visits: int = 4,
    p: float = 0.5,
    size: float = np.inf,
    psi: float = 1,
    presence: bool = False,
) -> tuple[Any, Truths]:
    """Mean abundance is 2 where x is 0. It is negative binomial if `size` is finite. Some visits are missed."""
    x = rng.normal(size=n)
    mean = 2 * np.exp(0.5 * x) * (rng.random(n) < psi) * (rng.gamma(size, 1 / size, n) if size < np.inf else 1)
    counts = rng.binomial((present := rng.poisson(mean))[:, None], p, (n, visits))
    made = (rng.random(counts.shape) >= 0.1) | (np.arange(visits) == 0)
    data = cmr.Counts(
        pd.DataFrame(np.where(made, counts, np.nan)).add_prefix("y").assign(x=x), [*map("y{}".format, range(visits))]
    )
    truths = {"lambda": 2 * np.exp(0.5 * X), "p": p, "r": p, "dispersion": size, "psi": psi}
    return data.presence() if presence else data, truths | {"N": present, "total": present.sum()}


def site_states(rng: Rng, n: int = 200) -> tuple[Any, Truths]:
    """Five visits. 70% of the sites are occupied, and half of those are in the higher state."""
    state, p = rng.choice(3, (n, 1), p=[0.3, 0.35, 0.35]), np.array([0, 0.4, 0.6])
    seen = (rng.random((n, 5)) < p[state]) * (1 + ((state == 2) & (rng.random((n, 5)) < 0.6)))
    truths = {"psi": 0.7, "R": 0.5, "p": p[1:], "delta": 0.6, "state_occupancy": [0.35, 0.35]}
    return cmr.Histories(seen.astype(str), states=["1", "2"]), truths


def mistaken(rng: Rng, n: int = 250, certain: float = 0.0) -> tuple[Any, Truths]:
    """Seven visits, of which one in ten records the species at an empty site."""
    occupied = rng.random((n, 1)) < 0.5
    seen = (rng.random((n, 7)) < np.where(occupied, 0.6, 0.1)) * (1 + (occupied & (rng.random((n, 7)) < certain)))
    truths = {"psi": 0.5, "p": 0.6, "fp": 0.1, "certain": certain, "share_occupied": occupied.mean()}
    return cmr.Histories(seen.astype(str), states=["1", "2"] if certain else None), truths


@dataclass(frozen=True)
class Case:
    """A study and its true model. The name starts with that of the family.

    `quantities` are judged with the default intervals. `others` maps "wald", "profile" or "bootstrap" to the quantities
    that are judged with those too, and on what part of the data sets. `share` is its part of the replicates.
    """

    name: str
    formula: str
    simulate: Callable[[Rng], tuple[Any, Truths]]
    quantities: list[str]
    others: dict[str, tuple[list[str], float]] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    share: float = 1.0


EXTINCTION = ["phi", "extinction_rate"]
NUMBERS = ["superpopulation", "N", "N expected", "B", "B expected"]
OCCUPANCY = ["psi", "p", "share_occupied"]
DYNAMICS = ["projected_occupancy", "smoothed_occupancy", "turnover", "growth_rate", "equilibrium_occupancy"]
CASES = [
    Case("CJS, time", "phi ~ time, p ~ time", partial(changing, p=P, unknown=(*EXTINCTION, "p")), [*EXTINCTION, "p"]),
    Case("CJS, covariate", "phi ~ x, p ~ 1", partial(steady, on_phi=0.5), ["phi", "p"]),
    Case(
        "CJS, small",
        "phi ~ time, p ~ 1",
        partial(changing, size=150),
        [*EXTINCTION, "p"],
        {"wald": ([*EXTINCTION, "p"], 1), "bootstrap": (["phi"], 0.2)},
    ),
    Case(
        "CJS, random years",
        "phi ~ (1 | time), p ~ 1",
        random_years,
        ["phi", "phi median", "p", "sd"],
        {"profile": (["phi median"], 1)},
        share=0.5,
    ),
    Case("CJS, fixed years", "phi ~ time, p ~ 1", random_years, ["phi", "p"], share=0.5),
    Case("Seniority", "gamma ~ time, p ~ 1", changing, ["gamma", "p", "turnover", "origination_rate"]),
    Case("Pradel, time", "phi ~ time, gamma ~ time, p ~ 1", changing, ["phi", "gamma", "p", "lambda", "f", *NUMBERS]),
    Case("Pradel, constant", "phi ~ 1, f ~ 1, p ~ 1", steady, ["phi", "f", "p", "net_diversification", *NUMBERS]),
    Case(
        "JollySeber, full",
        "phi ~ time, p ~ 1, pent ~ time, N ~ 1",
        changing,
        ["phi", "p", "pent", "turnover", *NUMBERS],
    ),
    Case("JollySeber, covariate", "phi ~ 1, p ~ x, pent ~ Time", partial(steady, on_p=0.5), ["phi", "p", *NUMBERS]),
    Case("BandRecovery", "phi ~ time, f ~ time", bands, [*EXTINCTION, "f"]),
    Case("Occupancy, covariate", "psi ~ x, p ~ 1", sites, OCCUPANCY),
    Case(
        "Occupancy, small",
        "psi ~ 1, p ~ 1",
        partial(sites, n=40, visits=3, p=0.3, slope=0),
        OCCUPANCY,
        {"wald": (OCCUPANCY, 1)},
    ),
    Case(
        "DynamicOccupancy",
        "psi ~ 1, gamma ~ 1, epsilon ~ 1, p ~ 1",
        seasons,
        ["psi", "gamma", "epsilon", "p", *DYNAMICS],
    ),
    Case("Closed, time", "p ~ time, N ~ 1", partial(nights, p=P[:6] / 2), ["p", "N"]),
    Case("Closed, covariate", "p ~ x", partial(nights, slope=0.6), ["p", "N"]),
    Case("Closed, behaviour", "p ~ seen", partial(nights, again=0.4), ["p", "N"]),
    Case("Closed, mixture", "p ~ mixture, N ~ 1", two_classes, ["p", "pi", "N"], share=0.75),
    Case("RobustDesign, random", "phi ~ 1, p ~ 1, leave ~ 1", robust, ["phi", "p", "leave", "N", "B"]),
    Case(
        "RobustDesign, Markov",
        "phi ~ 1, p ~ 1, leave ~ 1, stay_away ~ 1, N ~ season",
        partial(robust, stay_away=0.5),
        ["phi", "p", "leave", "stay_away", "N", "B"],
        {"wald": (["phi", "p", "leave", "stay_away", "N", "B"], 1)},
        share=0.5,
    ),
    Case(
        "Multistate",
        "phi ~ state, p ~ state, psi ~ state:to - 1",
        movers,
        ["phi", "p", "psi", "transition", "stable_distribution"],
    ),
    Case(
        "Multistate, unknown states",
        "phi ~ state, p ~ 1, psi ~ state:to - 1, delta ~ 1, initial ~ state",
        partial(movers, p=(0.55,) * 3, unknown=0.3),
        ["phi", "psi", "delta", "initial"],
        share=0.5,
    ),
    Case("LiveDead", "phi ~ time, p ~ 1, r ~ 1, fidelity ~ 1", live_and_dead, ["phi", "p", "r", "fidelity"]),
    Case("KnownFate", "phi ~ time", collars, ["phi", "survival_curve"]),
    Case("NestSurvival", "phi ~ x", nests, ["phi", "nest_success"]),
    Case("NMixture, Poisson", "lambda ~ x", counted, ["lambda", "p", "N", "total"]),
    Case(
        "NMixture, negative binomial",
        "lambda ~ x, dispersion ~ 1",
        partial(counted, size=2),
        ["lambda", "p", "dispersion", "N", "total"],
    ),
    Case(
        "NMixture, zero-inflated",
        "lambda ~ x, psi ~ 1",
        partial(counted, psi=0.7),
        ["lambda", "p", "psi", "N", "total"],
    ),
    Case(
        "RoyleNichols",
        "lambda ~ x",
        partial(counted, n=200, visits=5, p=0.25, presence=True),
        ["lambda", "r", "N", "total"],
    ),
    Case("MultistateOccupancy", "p ~ state", site_states, ["psi", "R", "p", "delta", "state_occupancy"]),
    Case("Occupancy, false positives", "fp ~ 1", mistaken, [*OCCUPANCY, "fp"]),
    Case("Occupancy, certain", "fp ~ 1, certain ~ 1", partial(mistaken, certain=0.3), [*OCCUPANCY, "fp", "certain"]),
    Case("Spatial, traps", "D ~ east, g0 ~ seen", trapped, ["g0", "sigma", "N"]),
    Case(
        "Spatial, counts",
        "lambda0 ~ 1",
        photographed,
        ["lambda0", "sigma", "D"],
        options={"detection": "hazard_exponential"},
    ),
    Case("SpatialJollySeber", "phi ~ 1", open_population, ["phi", "f", "lambda0", "sigma", "D"]),
    Case(
        "SpatialJollySeber, move",
        "move ~ 1",
        partial(open_population, move=25),
        ["phi", "f", "lambda0", "sigma", "move", "D"],
    ),
]
