"""The tests of Pradel, Wintrebert and Gimenez."""

import numpy as np
import pandas as pd
import pytest

import cmrmodels as cmr


@pytest.mark.parametrize(("name", "states"), [("geese.csv", "123"), ("shearwaters.csv", "12")])
def test_the_statistics_are_those_of_r2ucare(name, states, shared):
    wanted = pd.read_csv(shared / "reference" / "tables" / "multistate_gof.csv").query("data == @name")
    data = cmr.read_histories(shared / "data" / name, states=list(states))
    found = cmr.multistate_gof(data).table.set_index("test").loc[wanted["test"]]
    assert found["df"].tolist() == wanted["df"].tolist()
    assert found["statistic"].tolist() == pytest.approx(
        wanted["statistic_at_maximum"].fillna(wanted["statistic"]).tolist(), abs=0.002
    )


def test_with_one_state_they_are_the_tests_of_the_cjs_model():
    data = cmr.datasets.fossil_record(6000, 5)
    one = cmr.Histories([ch.replace("1", "A") for ch in data.ch], states=["A"])
    found, wanted = (own.table.set_index("test")["statistic"] for own in (cmr.multistate_gof(one), cmr.cjs_gof(data)))
    assert found[["3G.SR", "3G.Sm", "M.ITEC", "M.LTEC"]].tolist() == pytest.approx(wanted[:4].tolist(), abs=1e-4)


def test_the_true_model_has_a_c_hat_near_one():
    tests = [cmr.multistate_gof(cmr.datasets.colonies(2000, 6, seed=seed)) for seed in range(8)]
    assert np.mean([test.c_hat for test in tests]) == pytest.approx(1, abs=0.12)


def test_a_memory_of_sites_fails_wbwa():
    rng = np.random.default_rng(1)
    home = rng.integers(2, size=(1500, 1))
    site = np.where(rng.random((1500, 6)) < 0.8, home, 1 - home) + 1
    cells = site * ((rng.random(site.shape) < 0.6) | (np.arange(6) == 0))
    test = cmr.Multistate.from_formula("psi ~ state", cmr.Histories(cells, states=["1", "2"])).fit().gof()
    assert test.pvalue < 0.001
    assert "Failure of WBWA" in test.interpretation


def test_groups_are_those_of_the_formulas_and_unknown_states_take_the_bootstrap():
    data = cmr.datasets.colonies(400, 5)
    test = cmr.Multistate.from_formula("phi ~ sex", data).fit().gof()
    assert test.statistic == pytest.approx(
        sum(cmr.multistate_gof(part).statistic for part in data.groupby("sex").values())
    )
    vague = cmr.Histories([ch[:-1] + ch[-1].replace("C", "U") for ch in data.ch], states=data.states, unknown="U")
    res = cmr.Multistate.from_formula("delta ~ 1", vague).fit()
    assert res.gof(n_boot=3, seed=1).name == "Bootstrap of the deviance"
    with pytest.raises(cmr.ModelError, match="no test 'multistate' for these data"):
        res.gof("multistate")
    with pytest.raises(cmr.DataError, match="needs the state of every encounter"):
        cmr.multistate_gof(vague)
