"""Slow and obvious versions of the likelihoods, written from the papers, and small simulated data to try them on.

Nothing here uses the package's design matrices or recursions. A parameter's value comes from the names of the
coefficients, and a history's probability is a sum over every sequence of hidden states.
"""

import itertools
import re

import numpy as np
import pandas as pd
from scipy import special

import cmrmodels as cmr

INVERSE = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
    "loglog": lambda x: np.exp(-np.exp(-x)),
    "sin": lambda x: (1 + np.sin(x)) / 2,
    "log": np.exp,
    "identity": lambda x: x,
    "inverse": lambda x: 1 / x,
}
NUMBERS = ["estimate", "se", "lower", "upper"]
Z = 1.959963984540054


def fit(family, formula, data, **options):
    return getattr(cmr, family).from_formula(formula, data, **options).fit()


def gradient(function, x, step=1e-5):
    """Central differences, along a new last axis."""
    x = np.asarray(x, float)
    return np.stack([(np.asarray(function(x + h)) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))], -1)


def hessian(function, x, step=1e-3):
    return gradient(lambda y: gradient(function, y, step), x, step)


def delta_method(function, res):
    """The value and the standard error of a function of the named coefficients."""
    names = res.params.index
    slope = np.atleast_2d(gradient(lambda x: function(dict(zip(names, x, strict=True))), res.params))
    variance = np.einsum("ij,jk,ik->i", slope, res.cov_params().to_numpy(), slope)
    return np.atleast_1d(function(res.params.to_dict())), np.sqrt(variance)


def all_histories(length, symbols="01", seen=True):
    return ["".join(h) for h in itertools.product(symbols, repeat=length) if "1" in h or not seen]


def some_params(model, seed=0):
    """Coefficients with nothing special about them, at which every family is a probability model."""
    rng = np.random.default_rng(seed)
    centres = {"phi": 0.7, "lambda": 0.1, "f": -1.8, "N": 2.5, "leave": -0.7}
    values = {}
    for name in model.param_names:
        param, column = name.split(".", 1)
        spread = 0.05 if param == "lambda" else 0.25
        values[name] = rng.uniform(-spread, spread) + (centres.get(param, 0.1) if column == "Intercept" else 0)
        values[name] += 0.8 * ("mixture" in column and param == "p")
    return pd.Series(values)


def is_level(value, label):
    return value == (float(label) if isinstance(value, float) else type(value)(label))


def linear(params, name, variables):
    """A linear predictor, read off the coefficients' names."""
    total = 0.0
    for key, value in params.items():
        param, column = key.split(".", 1)
        if param != name:
            continue
        for factor in [] if column == "Intercept" else column.split(":"):
            level = re.fullmatch(r"(\w+)\[(?:T\.)?(.*)\]", factor)
            value = value * (is_level(variables[level[1]], level[2]) if level else variables[factor])
        total += value
    return total


class Unit:
    """One row of the data in one latent class."""

    def __init__(self, truth, row, mixture):
        self.truth, self.row, self.mixture = truth, row, mixture

    def eta(self, name, t, seen=0):
        truth = self.truth
        elapsed = truth.clock[truth.period[t]]
        start = truth.clock[1] if (truth.family, name) == ("CJS", "p") or name == "pent" else 0
        start = truth.clock[1] if name == "gamma" and truth.family != "DynamicOccupancy" else start
        first = truth.period[max(truth.ch[self.row].find("1"), 0)]
        variables = {
            **truth.units[self.row],
            **truth.at_time[t],
            **{key: values[self.row, t] for key, values in truth.varying.items()},
            "time": truth.times[t],
            "season": truth.labels[truth.period[t]],
            "Time": elapsed - start,
            "Age": elapsed - truth.clock[first],
            "age": elapsed - truth.clock[first],
            "cohort": truth.labels[first],
            "Cohort": truth.clock[first],
            "mixture": self.mixture,
            "seen": seen,
        }
        return linear(truth.params, name, variables)

    def real(self, name, t, seen=0):
        key = name, self.row, self.mixture, t, seen
        if key not in self.truth.known:
            logged = name == "lambda" or (name, self.truth.family) == ("f", "Pradel")
            link = self.truth.links.get(name, "log" if logged else "logit")
            self.truth.known[key] = INVERSE[link](self.eta(name, t, seen))
        return self.truth.known[key]

    def over(self, name, periods):
        return np.array([self.real(name, self.truth.starts[s]) for s in periods])

    @property
    def phi(self):
        """Survival over each whole interval."""
        intervals = self.truth.intervals[: len(self.truth.starts) - 1]
        return self.over("phi", range(len(intervals))) ** intervals

    @property
    def entries(self):
        """The share of the superpopulation that enters at each occasion."""
        truth, steps = self.truth, range(self.truth.size - 1)
        if truth.has("pent"):
            new = np.exp([0, *(self.eta("pent", t + 1) for t in steps)])
            return new / new.sum()
        phi = self.over("phi", steps)
        if truth.has("gamma"):
            growth = phi / self.over("gamma", range(1, truth.size))
        else:
            growth = self.over("lambda", steps) if truth.has("lambda") else phi + self.over("f", steps)
        size = np.cumprod([1, *growth**truth.intervals])
        new = np.r_[1, size[1:] - size[:-1] * self.phi]
        return new / new.sum()

    def lives(self, ch):
        """Each sequence of presences by period with its probability, and the occasions whose outcome is given."""
        truth, periods = self.truth, len(self.truth.starts)
        t, first, last = np.arange(periods), ch.find("1"), ch.rfind("1")

        def lasts(phi, born, dies):
            return np.prod(phi[born:dies]) * (1 - phi[dies] if dies < periods - 1 else 1)

        match truth.family:
            case "CJS":
                return [((t >= first) & (t <= d), lasts(self.phi, first, d)) for d in t[first:]], {first}
            case "Seniority":
                gamma = self.over("gamma", t[1:]) ** truth.intervals
                chances = [np.prod(gamma[b:last]) * (1 - gamma[b - 1] if b else 1) for b in range(last + 1)]
                return [((t >= b) & (t <= last), chance) for b, chance in enumerate(chances)], {last}
            case "Pradel" | "JollySeber":
                new, phi = self.entries, self.phi
                return [((t >= b) & (t <= d), new[b] * lasts(phi, b, d)) for b in t for d in t[b:]], set()
            case "Closed":
                return [(t >= 0, 1.0)], set()
            case "Occupancy":
                return [(t >= 0, self.real("psi", 0)), (t < 0, 1 - self.real("psi", 0))], set()
            case "DynamicOccupancy":
                gamma, epsilon, lives = self.over("gamma", t[:-1]), self.over("epsilon", t[:-1]), []
                for states in map(np.array, itertools.product([False, True], repeat=periods)):
                    occupied = np.r_[self.real("psi", 0), np.where(states[:-1], 1 - epsilon, gamma)]
                    lives.append((states, np.where(states, occupied, 1 - occupied).prod()))
                return lives, set()
        return self.emigrations(truth.period[first]), set()

    def emigrations(self, first):
        truth, phi, lives = self.truth, self.phi, []
        leave = self.over("leave", range(len(phi))) if truth.has("leave") else 0 * phi
        stay = self.over("stay_away", range(len(phi))) if truth.has("stay_away") else leave
        for later in itertools.product(["in", "out", "dead"], repeat=len(phi) - first):
            states, chance = ["in", *later], 1.0
            for s, (now, then) in enumerate(itertools.pairwise(states), first):
                away, lives_on = leave[s] if now == "in" else stay[s], phi[s] * (now != "dead")
                chance *= {"in": lives_on * (1 - away), "out": lives_on * away, "dead": 1 - lives_on}[then]
            lives.append((np.array([False] * first + [state == "in" for state in states]), chance))
        return lives

    def joint(self, ch, removed=False):
        """Each sequence of presences, with its probability together with the history."""
        truth, (lives, given) = self.truth, self.lives(ch)
        looks = [t for t in range(ch.rfind("1") + 1 if removed else len(ch)) if ch[t] != "." and t not in given]
        for present, chance in lives:
            for t in looks:
                since = truth.starts[truth.period[t]] if truth.seasonal else 0
                p = self.real("p", t, int("1" in ch[since:t])) if present[truth.period[t]] else 0
                chance *= p if ch[t] == "1" else 1 - p
            yield present, chance

    def missed(self, season):
        """The chance that a unit which is present is not seen in a season."""
        truth = self.truth
        visits = [t for t in range(truth.size) if truth.period[t] == season and truth.ch[self.row][t] != "."]
        return np.prod([1 - self.real("p", t) for t in visits])

    def recovery(self):
        truth, released, recovered = self.truth, self.truth.data.released[self.row], self.truth.data.recovered[self.row]
        chances, alive = {}, 1.0
        for t in range(released, truth.size):
            phi = self.real("phi", t) ** truth.intervals[t] if t < len(truth.intervals) else 0
            chances[t] = alive * (self.real("f", t) if truth.has("f") else (1 - phi) * self.real("r", t))
            alive *= phi
        return chances.get(recovered, 1 - sum(chances.values()))


class Truth:
    """A family's likelihood for some data, at named coefficients."""

    def __init__(self, family, data, params, links=None, classes=None):
        self.family, self.data, self.params, self.links, self.known = family, data, dict(params), links or {}, {}
        self.size, self.times, self.intervals, self.varying = data.n_occasions, data.times, data.intervals, data.varying
        self.ch = list(data.to_frame()["ch"])
        if family == "BandRecovery":
            self.ch = [ch[::2] for ch in self.ch]
        self.units = data.unit_data.assign(_=0).to_dict("records")
        self.at_time = data.time_data.assign(_=0).to_dict("records")
        self.seasonal = getattr(data, "seasons", None) is not None
        self.period, self.labels = pd.factorize(data.seasons if self.seasonal else data.times)
        self.starts = np.searchsorted(self.period, range(len(self.labels)))
        self.clock = np.r_[0, np.cumsum(data.intervals)]
        self.classes = classes or 1 + self.has("pi")

    def has(self, name):
        return any(key.startswith(f"{name}.") for key in self.params)

    def mix(self, row, function):
        units = [Unit(self, row, mixture + 1) for mixture in range(self.classes)]
        odds = np.exp([*(unit.eta("pi", 0) for unit in units[:-1]), 0])
        return sum(share * function(unit) for share, unit in zip(odds / odds.sum(), units, strict=True))

    def unconditional(self, row, ch=None):
        if self.family == "BandRecovery":
            return self.mix(row, Unit.recovery)
        removed = ch is None and self.data.removed[row]
        return self.mix(row, lambda unit: sum(chance for _, chance in unit.joint(ch or self.ch[row], removed)))

    def seen(self, row, season=None):
        """The chance of what the likelihood is conditional on."""
        if self.family == "RobustDesign":
            season = self.period[self.ch[row].find("1")] if season is None else season
            return 1 - self.mix(row, lambda unit: unit.missed(season))
        if self.family in ("Pradel", "JollySeber", "Closed"):
            return 1 - self.unconditional(row, self.ch[row].replace("1", "0"))
        return 1.0

    def probabilities(self):
        return np.array([self.unconditional(row) / self.seen(row) for row in range(len(self.ch))])

    def presence(self, row):
        """The chance of being present in each period, given the history."""
        joint = self.mix(row, lambda u: sum(here * p for here, p in u.joint(self.ch[row], self.data.removed[row])))
        return joint / self.unconditional(row)

    def loglike(self, groups=None):
        """With N, `groups` is the unit covariate that it is estimated by."""
        total = self.data.freq @ np.log(self.probabilities())
        if not self.has("N"):
            return total
        labels = np.array([unit.get(groups, 0) for unit in self.units])
        for label, season in itertools.product(set(labels), range(len(self.starts)) if self.seasonal else [0]):
            rows = np.flatnonzero(labels == label)
            found = self.data.seen[rows][:, self.period == season if self.seasonal else slice(None)].any(axis=1)
            n, chance = self.data.freq[rows] @ found, self.seen(rows[0], season)
            unseen = np.exp(Unit(self, rows[0], 1).eta("N", self.starts[season]))
            total += special.gammaln(n + unseen + 1) - special.gammaln(unseen + 1)
            total += n * np.log(chance) + unseen * np.log(1 - chance)
        return total


def awkward_data(family, rows=40, seed=0, *, gaps=True, removals=True):
    """Simulated histories with frequencies, removals, missed visits, unequal intervals and every kind of covariate."""
    rng = np.random.default_rng(seed)
    seasons = [1, 1, 2, 2, 2, 3, 4, 4] if family in ("DynamicOccupancy", "RobustDesign") else None
    size = 5 if seasons is None else len(seasons)
    units = pd.DataFrame({"freq": rng.integers(1, 5, rows), "x": rng.normal(size=rows).round(2)})
    units["g"] = np.resize(["a", "b"], rows)
    weather = rng.normal(size=size if seasons is None else 4).round(2)
    keywords = {"time_data": {"w": weather}, "varying": {"v": rng.normal(size=(rows, size)).round(2)}}
    if family == "BandRecovery":
        released = rng.integers(0, size - 1, rows)
        recovered = np.where(rng.random(rows) < 0.5, rng.integers(released, size), -1)
        return cmr.Recoveries(released, recovered, size, unit_data=units, intervals=[1, 0.5, 2, 1.5, 1], **keywords)
    matrix = (rng.random((rows, size)) < 0.4).astype(float)
    matrix[(rng.random(matrix.shape) < 0.2) & gaps] = np.nan
    if "Occupancy" in family:
        matrix[::4] *= 0
    else:
        blank = np.flatnonzero(~(matrix == 1).any(axis=1))
        matrix[blank, rng.integers(0, size, len(blank))] = 1
        units["freq"] *= np.where((rng.random(rows) < 0.2) & removals, -1, 1)
    if family not in ("Occupancy", "Closed"):
        keywords["intervals"] = [1, 0.5, 2, 1.5][: 4 if seasons is None else 3]
    return cmr.Histories(matrix, unit_data=units, seasons=seasons, **keywords)


def simulated_cjs(rows=300, size=6, seed=0, **keywords):
    """Simulated CJS histories, with the unit covariates x, y, g, h and k, and w for the occasions."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame({"x": rng.normal(size=rows).round(3), "y": rng.uniform(1, 5, rows).round(3)})
    units = units.assign(g=rng.choice(list("abc"), rows), h=rng.choice(["u", "v"], rows), k=rng.choice([2, 5, 9], rows))
    weather, first = rng.normal(size=size).round(2), rng.integers(0, size - 2, rows)
    matrix, alive = np.zeros((rows, size)), np.ones(rows, bool)
    for t in range(size):
        alive &= (t <= first) | (rng.random(rows) < special.expit(1 + 0.4 * units["x"] + 0.4 * weather[t - 1]))
        matrix[:, t] = (t == first) | (alive & (t > first) & (rng.random(rows) < 0.6))
    units.insert(0, "ch", ["".join(map(str, row)) for row in matrix.astype(int)])
    return units, {"time_data": pd.DataFrame({"w": weather}), **keywords}


def expected_data(family, formula, template, total=20_000, seed=0, **options):
    """Every history of `template` in the numbers that a model expects, so that the fit is well inside its range."""
    params = some_params(getattr(cmr, family).from_formula(formula, template, **options), seed)
    table = template.to_frame()
    table["freq"] = np.ceil(total * Truth(family, template, params).probabilities()).astype(int)
    keywords = {"intervals": template.intervals, "time_data": template.time_data}
    if family == "BandRecovery":
        return cmr.Recoveries.from_ld(table, **keywords)
    return cmr.Histories(table, seasons=template.seasons, **keywords)


def complete_data(family, groups=("a",)):
    """Each possible history once in each group, with unequal intervals."""
    seasons = [1, 1, 2, 2, 3, 3] if family in ("DynamicOccupancy", "RobustDesign") else None
    size = 4 if seasons is None else 6
    ch = all_histories(size, seen="Occupancy" not in family)
    if family == "BandRecovery":
        pairs = [(start, end) for start in range(3) for end in [-1, *range(start, 4)]]
        ch = ["".join(f"{int(t == start)}{int(t == end)}" for t in range(4)) for start, end in pairs]
    table = pd.DataFrame(itertools.product(ch, groups), columns=["ch", "g"])
    if family == "BandRecovery":
        return cmr.Recoveries.from_ld(table, intervals=[1, 0.5, 2, 1.5])
    intervals = None if family in ("Occupancy", "Closed") else [1.5, 0.5, 2][: 3 if seasons is None else 2]
    return cmr.Histories(table, seasons=seasons, intervals=intervals)
