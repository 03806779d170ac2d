"""Multistate against sums over every path, and what it says of states."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import delta_method, fit, gradient, hessian
from scipy.special import expit, softmax

import cmrmodels as cmr

FULL = "phi ~ state, p ~ state, psi ~ state:to - 1"


def values(params, states, name):
    return np.array([params[f"{name}.Intercept"] + params.get(f"{name}.state[T.{s}]", 0) for s in states])


def moves(params, states):
    return softmax([[params.get(f"psi.state[{a}]:to[{b}]", 0) for b in states] for a in states], axis=1)


def paths(ch, params, states, intervals, removed=False):
    """Each sequence of states from the first encounter on, with None for dead, and its joint probability."""
    phi, psi = expit(values(params, states, "phi")), moves(params, states)
    delta = expit(values(params, states, "delta")) if "delta.Intercept" in params else np.ones(len(states))
    seen = [t for t, symbol in enumerate(ch) if symbol not in "0."]
    end = seen[-1] + 1 if removed else len(ch)
    for path in itertools.product([*range(len(states)), None], repeat=end - seen[0]):
        chance = 1.0
        for t, now in enumerate(path, seen[0]):
            if t > seen[0]:
                before = path[t - seen[0] - 1]
                lives = 0 if before is None else phi[before] ** intervals[t - 1]
                chance *= 1 - lives if now is None else 0 if before is None else lives * psi[before, now]
            if now is None:
                chance *= ch[t] in "0."
                continue
            shown = 1 - delta[now] if ch[t] == "U" else delta[now] * (ch[t] == states[now])
            p = expit(values(params, states, "p")[now] + params.get("p.seen_last", 0) * (t - 1 in seen))
            if t > seen[0]:
                chance *= {".": 1, "0": 1 - p}.get(ch[t], p * shown)
            elif "initial.Intercept" in params:
                chance *= softmax([0, *[params["initial.Intercept"]] * (len(states) - 1)])[now] * shown
            else:
                chance *= ch[t] == states[now]
        yield path, chance


def some_params(model, seed=0):
    return pd.Series(np.random.default_rng(seed).normal(0.2, 0.6, len(model.param_names)), model.param_names)


def awkward(seed, unknown, first_known):
    rng = np.random.default_rng(seed)
    cells = rng.choice([*"000.ABC", *"U" * unknown], (25, 4))
    cells[np.arange(25), rng.integers(3, size=25)] = "A"
    ch = ["".join(row) for row in cells]
    ch = [own for own in ch if not (first_known and own.strip("0.")[0] == "U")] + ["BCCB", "C0BB"]
    table = pd.DataFrame({"ch": ch, "freq": rng.choice([1, 2, 3, -1], len(ch))})
    return table, cmr.Histories(table, states=list("ABC"), unknown="U" if unknown else None, intervals=[1, 0.5, 2])


@pytest.mark.parametrize("extra", ["", ", delta ~ state", ", delta ~ state, initial ~ 1", "seen_last"])
@settings(max_examples=4, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000))
def test_the_likelihood_is_the_sum_over_all_paths(extra, seed):
    table, data = awkward(seed, "delta" in extra, "initial" not in extra)
    formula = FULL.replace("p ~ state", "p ~ state + seen_last") if extra == "seen_last" else FULL + extra
    model = cmr.Multistate.from_formula(formula, data)
    params = some_params(model, seed)
    each = [
        np.log(sum(chance for _, chance in paths(ch, params, "ABC", data.intervals, freq < 0)))
        for ch, freq in zip(table["ch"], table["freq"], strict=True)
    ]
    assert model.loglikeobs(params) == pytest.approx(each)
    assert model.loglike(params) == pytest.approx(np.abs(table["freq"]) @ each)


@pytest.mark.parametrize(
    "formula", ["phi ~ state + Age, p ~ time + sex, psi ~ state:to + Time - 1", "p ~ state + mixture"]
)
def test_the_derivatives_of_the_m_array_and_of_the_forward_pass(formula):
    model = cmr.Multistate.from_formula(formula, cmr.datasets.colonies(150, 5))
    params = some_params(model)
    assert model._likelihood.pooled == ("mixture" not in formula)
    assert model.score(params) == pytest.approx(gradient(model.loglike, params), abs=1e-5)
    assert model.hessian(params) == pytest.approx(hessian(model.loglike, params), abs=2e-3)


def test_all_histories_add_up_to_one():
    ch = ["".join(own) for own in itertools.product("0ABU", repeat=3) if own[0] != "0"]
    model = cmr.Multistate.from_formula(
        FULL + ", delta ~ state, initial ~ 1", {"ch": ch}, states=["A", "B"], unknown="U"
    )
    assert np.exp(model.loglikeobs(some_params(model))).sum() == pytest.approx(1)


def test_with_one_state_it_is_the_cjs_model():
    data = cmr.datasets.fossil_record(200, 6)
    one = cmr.Histories([ch.replace("1", "B") for ch in data.ch], states=["B"])
    res, same = fit("Multistate", "phi ~ time, p ~ time", one), fit("CJS", "phi ~ time, p ~ time", data)
    assert (res.llf, res.k_estimable, res.nobs) == (pytest.approx(same.llf), same.k_estimable, same.nobs)
    assert res.predict("psi")["estimate"].tolist() == [1]
    assert "Multistate" in str(res.summary())


@pytest.fixture(scope="module")
def res():
    return fit("Multistate", FULL, cmr.datasets.colonies(400, 5))


def test_transitions_and_their_stable_distribution(res):
    def transition(params):
        return expit(values(params, "ABC", "phi"))[:, None] * moves(params, "ABC")

    def stable(params):
        roots, vectors = np.linalg.eig(transition(params).T)
        own = np.abs(vectors[:, roots.real.argmax()])
        return own / own.sum()

    assert res.predict("psi")["estimate"].to_numpy() == pytest.approx(moves(res.params, "ABC").ravel())
    for name, function in {"transition": lambda x: transition(x).ravel(), "stable_distribution": stable}.items():
        found = res.derived(name, {"time": 2})
        assert pytest.approx(np.array(delta_method(function, res)), rel=1e-4) == found[["estimate", "se"]].to_numpy().T


def test_without_movement_and_with_equal_survival_no_distribution_is_the_stable_one():
    data = cmr.Histories({"ch": ["AA0", "A0A", "BBB", "B00"], "freq": [5, 3, 4, 6]}, states=["A", "B"])
    res = fit("Multistate", "phi ~ 1", data, fixed={"psi": 0})
    assert not res.derived("stable_distribution")["estimable"].any()


def test_smoothed_states_and_the_likeliest_path(res):
    data, smoothed, likeliest = (
        res.model.data,
        res.derived("state_probability", interval="wald"),
        res.most_likely_states(),
    )
    for unit in range(12):
        ch = data.ch[unit]
        every, first = dict(paths(ch, res.params, "ABC", data.intervals)), len(ch) - len(ch.lstrip("0"))
        best = ["dead" if state is None else "ABC"[state] for state in max(every, key=every.get)]
        assert likeliest.iloc[unit, first:].tolist() == best
        assert likeliest.iloc[unit, :first].isna().all()
        own = smoothed[smoothed["unit"] == unit].pivot(index="time", columns="state", values="estimate").to_numpy()
        wanted = [[sum(c for path, c in every.items() if path[t] == s) for s in range(3)] for t in range(5 - first)]
        assert own[first:] == pytest.approx(np.array(wanted) / sum(every.values()), abs=1e-9)
        assert np.isnan(own[:first]).all()


def test_impossible_moves_are_not_counted_and_contradictions_are_named():
    table = {
        "ch": ["JJA", "JA0", "J00", "AA0", "A0A", "A00", "J0A", "JJ0", "AAA"],
        "freq": [5, 9, 30, 8, 4, 12, 3, 4, 6],
    }
    data, never = cmr.Histories(table, states=["J", "A"]), {"psi": [{"state": "A", "to": "J", "value": 0}]}
    res = fit("Multistate", "phi ~ state", data, fixed=never)
    assert res.k_estimable == 4
    assert res.predict("psi").set_index(["state", "to"]).loc[("A", "A"), ["estimate", "se"]].tolist() == [1, 0]
    with pytest.raises(cmr.ModelError, match="probability 0 to the history in row 1"):
        fit("Multistate", "phi ~ 1", cmr.Histories(["JA", "AJ", "A0"], states=["J", "A"]), fixed=never)


def test_the_last_survival_and_detection_are_confounded_in_each_state():
    res = fit(
        "Multistate", "phi ~ state * time, p ~ state * time, psi ~ state:to:time - 1", cmr.datasets.colonies(300, 4)
    )
    assert res.k_estimable == 9 + 9 + 18 - 3
    assert not res.predict("p", {"state": "A", "time": 4})["estimable"].any()


def hidden_states(formula, seed=1):
    """Breeders, and two kinds of absence that nobody can see."""
    unseen = {"p": [{"state": ["X", "Y"], "value": 0}]}
    releases = cmr.Histories({"ch": ["B" + "0" * 9, "00B" + "0" * 7], "freq": [3000, 3000]}, states=["B", "X", "Y"])
    apart = [{"state": "X", "to": "Y", "value": 0}, {"state": "Y", "to": "X", "value": 0}]
    fixed = {"p": [*unseen["p"], {"state": "B", "value": 0.9}], "psi": apart}
    model = cmr.Multistate.from_formula("phi ~ 1, psi ~ state:to - 1", releases, fixed=fixed)
    truth = {"phi.Intercept": 2.5, "psi.state[B]:to[X]": -1, "psi.state[B]:to[Y]": -1.2}
    data = model.simulate(truth | {"psi.state[X]:to[B]": 2, "psi.state[Y]:to[B]": -1.5}, seed=seed)
    return cmr.Multistate.from_formula(formula, data, fixed=fixed)


def test_states_that_can_be_swapped_are_put_in_order_and_named():
    model = hidden_states("phi ~ 1, psi ~ state:to - 1")
    for start in (2, -2):
        res = model.fit({"psi.state[X]:to[B]": start, "psi.state[Y]:to[B]": -start})
        staying = res.predict("psi", {"state": ["X", "Y"], "to": ["X", "Y"]}, interval="wald")["estimate"]
        assert staying.to_numpy() == pytest.approx(expit([-2, 1.5]), abs=0.08)
        assert "'X' and 'Y' can be swapped" in " ".join(str(res.summary()).split())
    assert "swapped" not in str(hidden_states("phi ~ 1, psi ~ I(state == 'Y')").fit().summary())


def test_the_default_search_passes_a_local_maximum():
    """Units that are seen at every other occasion may have stayed, or have moved twice."""
    ch = ["2021202", "2020201", "2020202", "2201021", "1110101", "1010101", "1010102", "2102011"]
    model = cmr.Multistate.from_formula("psi ~ state", {"ch": ch, "freq": [4] * 8}, states=["1", "2"])
    ends = [model.fit({"psi.Intercept": start, "psi.state[T.2]": 0}, restarts=0).llf for start in (-2, 2)]
    assert np.ptp(ends) > 1
    assert model.fit().llf == pytest.approx(max(ends))


@pytest.mark.parametrize(
    ("ch", "formula", "message"),
    [
        (["AB", "AU"], "phi ~ 1", "row 1 has an encounter of unknown state. Add 'delta"),
        (["AB", "AB", "UA"], "delta ~ 1", "row 2 has an unknown state at its first encounter"),
        (["AB", "AC"], "phi ~ 1", "row 1 of 'ch' has the symbol 'C'"),
    ],
)
def test_errors_name_the_row(ch, formula, message):
    with pytest.raises(cmr.DataError, match=message):
        cmr.Multistate.from_formula(formula, {"ch": ch}, states=["A", "B"], unknown="U")


def test_a_state_that_was_never_seen_draws_a_warning():
    with pytest.warns(cmr.DataWarning, match="ever seen in the state 'C'"):
        cmr.Multistate.from_formula("phi ~ 1", {"ch": ["AB", "A0"]}, states=["A", "B", "C"])


def test_other_families_name_this_one():
    with pytest.raises(cmr.DataError, match="Use Multistate"):
        cmr.CJS.from_formula("phi ~ 1", cmr.datasets.colonies(20))


def test_the_m_array_has_a_row_for_each_time_and_state():
    table = cmr.Histories({"ch": ["A0B", "AAB", "B00", "0B0"], "freq": [2, 1, 4, -3]}, states=["A", "B"]).marray()
    assert table.to_numpy().tolist() == [[3, 1, 0, 0, 2, 0], [4, 0, 0, 0, 0, 4], [1, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 0]]


def test_long_tables_with_a_state_column():
    records = pd.DataFrame({"unit": [1, 1, 1, 2, 2], "time": [1, 3, 3, 2, 3], "site": ["N", None, "S", "S", None]})
    data = cmr.Histories.from_records(records, state="site", unknown="U")
    assert (data.ch.tolist(), data.states) == (["N0S", "0SU"], ["N", "S"])
    with pytest.raises(cmr.DataError, match="row 1 has no value of 'site'"):
        cmr.Histories.from_records(records, state="site")
    with pytest.raises(cmr.DataError, match="row 2 has site='S', which is not in states"):
        cmr.Histories.from_records(records, state="site", states=["N"], unknown="U")
    with pytest.raises(cmr.DataError, match="row 1 has site='N', but another record"):
        cmr.Histories.from_records(records.fillna("N"), state="site")


@pytest.mark.parametrize(
    ("rule", "first"), [("majority", ["east", "?"]), ("unknown", ["?", "?"]), ("widespread", ["widespread"] * 2)]
)
def test_a_taxon_in_two_regions(rule, first, tmp_path):
    occurrences = pd.DataFrame({"genus": list("AAAABB"), "region": ["east", "east", "west", "west", "east", "west"]})
    occurrences["early_interval"] = ["Danian"] * 3 + ["Selandian"] + ["Danian"] * 2
    with pytest.warns(cmr.DataWarning, match="2 of 3 encounters have more than one 'region'"):
        data = cmr.paleo.bin_occurrences(occurrences, states="region", several=rule)
    assert [ch.split() for ch in data.ch] == [[first[0], "west"], [first[1], "0"]]
    with pytest.raises(cmr.DataError, match="'A' has more than one 'region' in 'Danian'"):
        cmr.paleo.bin_occurrences(occurrences, states="region", several="raise")
    with warnings.catch_warnings(action="ignore"):
        fit("Multistate", "initial ~ 1", data).save(tmp_path / "fit.cmr")
        back = cmr.load(tmp_path / "fit.cmr").model.data
    assert (back.ch.tolist(), repr(back.report)) == (data.ch.tolist(), repr(data.report))


def test_the_diagram_has_an_arrow_for_each_possible_move():
    pytest.importorskip("matplotlib")
    data = cmr.datasets.colonies(300, 4)
    data = data.subset(["AC" not in ch for ch in data.ch])
    res = fit("Multistate", "psi ~ state + sex", data, fixed={"psi": [{"state": "A", "to": "C", "value": 0}]})
    ax = res.plot(at={"sex": "M"})
    assert sum(patch.get_gid() == "move" for patch in ax.patches) == 5
    stay = res.predict("psi", {"state": "A", "to": "A", "sex": "M"})["estimate"].iloc[0]
    assert next(own for own in ax.texts if own.get_gid() == "stay").get_text().startswith(f"{stay:.2f}")
    with pytest.raises(cmr.ModelError, match="no moves between states"):
        fit("CJS", "phi ~ 1", cmr.datasets.dippers()).plot("transitions")
