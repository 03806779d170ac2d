import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cmrmodels as cmr

COMPONENTS = ["3.SR", "3.Sm", "2.CT", "2.CL"]


def simulate(seed, n=800, size=7, transients=0.0, trap=0.0, spread=0.0):
    rng = np.random.default_rng(seed)
    first, own, stays = rng.integers(0, size - 1, n), rng.normal(0, spread, n), rng.random(n) >= transients
    seen, alive = np.zeros((n, size), bool), np.zeros(n, bool)
    for t in range(size):
        alive &= (rng.random(n) < 0.85) & stays
        seen[:, t] = (first == t) | (alive & (rng.logistic(size=n) < own + np.sin(t) / 3 + trap * seen[:, t - 1]))
        alive |= first == t
    return seen


def rows(data, **keywords):
    return cmr.cjs_gof(data, **keywords).table.query("group == '(all)'").set_index("test")


@pytest.mark.parametrize("name", ["dipper", "simulated_fossils", "moths", "corals"])
def test_agrees_with_r2ucare(shared, name):
    reference = pd.read_csv(shared / "reference/tables/cjs_gof.csv").query(f"data == '{name}.csv'")
    data = pd.read_csv(shared / f"data/{name}.csv", dtype={"ch": str})
    test = cmr.cjs_gof(data, by="sex" if name == "dipper" else None)
    both = (
        reference.fillna({"group": "(all)"}).astype({"group": str})
        if name == "dipper"
        else reference.assign(group="(all)")
    )
    both = both.merge(test.table, on=["group", "test"])
    assert len(both) == len(reference)
    assert both["df_x"].tolist() == both["df_y"].tolist()
    # R2ucare rounds each table's statistic to three decimals before it sums them.
    np.testing.assert_allclose(both["statistic_y"], both["statistic_x"], atol=0.003)
    assert test.c_hat == pytest.approx(reference["statistic"].sum() / reference["df"].sum(), abs=1e-3)


def test_a_table_by_hand_leaves_out_removed_units():
    data = {"ch": ["111", "110", "011", "010", "110", "010"], "freq": [30, 10, 15, 25, -50, -7]}
    table = rows(data)
    statistic = stats.chi2_contingency([[30, 10], [15, 25]], correction=False).statistic
    assert table.loc["3.SR", ["statistic", "df"]].tolist() == pytest.approx([statistic, 1])
    assert table.loc["transience", "statistic"] == pytest.approx(statistic**0.5)
    assert table.loc["transience", "pvalue"] == pytest.approx(table.loc["3.SR", "pvalue"] / 2)


def test_an_marray_gives_test_2_of_its_histories_and_no_test_3():
    data = cmr.Histories(simulate(1))
    summary = cmr.Histories.from_marray(data.marray())
    whole, partial = rows(data), rows(summary)
    pd.testing.assert_frame_equal(*(table.loc[["2.CT", "2.CL", "trap dependence"]] for table in (whole, partial)))
    assert partial.loc[["3.SR", "3.Sm", "TEST 3", "transience"], "statistic"].isna().all()
    test = cmr.cjs_gof(summary)
    assert test.statistic == pytest.approx(whole.loc["TEST 2", "statistic"])
    assert "TEST 2 alone" in test.summary()


def test_an_occasion_without_a_survey_is_skipped():
    seen = simulate(2).astype(float)
    gappy = cmr.Histories(np.insert(seen, 3, np.nan, axis=1))
    pd.testing.assert_frame_equal(rows(gappy), rows(seen))
    assert "skipped: 4" in cmr.cjs_gof(gappy).summary()
    assert cmr.leslie_test(gappy).statistic == pytest.approx(cmr.leslie_test(seen).statistic)


def test_gaps_before_the_first_encounter_and_after_removal_do_not_matter():
    seen = simulate(3)
    freq = np.where(np.arange(len(seen)) % 5, 1, -1)
    so_far = seen.cumsum(axis=1)
    idle = (so_far == 0) | ((freq < 0)[:, None] & ~seen & (so_far == so_far[:, -1:]))
    dotted, full = (cmr.Histories(x, unit_data={"freq": freq}) for x in (np.where(idle, np.nan, seen), seen))
    pd.testing.assert_frame_equal(rows(dotted), rows(full))


def test_gaps_for_some_units_are_not_taken_for_misses():
    seen = simulate(4, n=8000).astype(float)
    seen[:4000, 2:4] = np.nan
    test = cmr.cjs_gof(seen)
    assert test.pvalue > 0.05
    assert "same surveys ahead" in " ".join(test.notes)
    assert cmr.cjs_gof(np.nan_to_num(seen)).pvalue < 1e-6


def test_the_tests_hold_their_level():
    pvalues = []
    for seed in range(100):
        data = cmr.Histories(simulate(seed))
        pvalues.append([*rows(data)["pvalue"], cmr.leslie_test(data).pvalue])
    assert (np.mean(np.array(pvalues) < 0.05, axis=0) <= 0.11).all()
    assert np.mean(pvalues) == pytest.approx(0.5, abs=0.05)


def test_each_violation_shows_in_its_own_test():
    transient, happy, shy = (rows(simulate(5, n=2000, **kw)) for kw in [{"transients": 0.3}, {"trap": 1}, {"trap": -1}])
    assert transient.loc["transience", "statistic"] > 4
    assert happy.loc["trap dependence", "statistic"] < -4 < 4 < shy.loc["trap dependence", "statistic"]
    assert min(transient.loc["TEST 2", "pvalue"], happy.loc["TEST 3", "pvalue"]) > 0.01
    assert "transients" in cmr.cjs_gof(simulate(5, n=2000, transients=0.3)).summary()
    assert cmr.leslie_test(simulate(5, n=2000, spread=1.5)).pvalue < 1e-4


@given(st.lists(st.tuples(st.text("0011.", min_size=5, max_size=5), st.integers(1, 9)), min_size=1, max_size=20))
def test_frequencies_stand_for_repeated_rows_and_the_parts_add_up(lines):
    ch, freq = zip(*lines, strict=True)
    packed, repeated = {"ch": ch, "freq": freq}, np.repeat(ch, freq)[::-1].tolist()
    table, test = rows(packed), cmr.cjs_gof(repeated)
    assert table.loc[COMPONENTS, "statistic"].sum() == pytest.approx(test.statistic)
    assert table.loc[COMPONENTS, "df"].sum() == test.df == table.loc["total", "df"]
    assert np.isnan(test.pvalue) == (test.df == 0)
    assert cmr.leslie_test(packed).statistic == pytest.approx(cmr.leslie_test(repeated).statistic)


def test_leslie_by_hand():
    # Of the 22 units that span occasions 1 to 5, 10 are seen three times in between, 2 once and 10 never.
    data = {"ch": ["11111", "10001", "11001", "01111", "11.11"], "freq": [10, 10, 2, 40, 3]}
    test = cmr.leslie_test(data, between=(1, 5))
    squares = 10 * 9 + 2 * 1 - 32**2 / 22
    assert test.statistic == pytest.approx(squares / (32 / 22 - (12**2 + 10**2 + 10**2) / 22**2))
    assert test.df == 21
    assert "every occasion counted: 3" in test.notes[0]


def test_groups_of_two_covariates():
    seen, row = simulate(7), np.arange(800)
    table = cmr.cjs_gof(cmr.Histories(seen, unit_data={"a": row % 2, "b": row // 400}), by=["a", "b"]).table
    totals = table.query("test == 'total'").set_index("group")["statistic"].to_dict()
    assert totals[1, 0] == pytest.approx(cmr.cjs_gof(seen[1:400:2]).statistic)
    assert totals.pop("(all)") == pytest.approx(sum(totals.values()))


def test_leslie_sums_over_groups():
    seen = simulate(6)
    data = cmr.Histories(seen, unit_data={"half": np.arange(len(seen)) % 2})
    parts = [cmr.leslie_test(seen[i::2]) for i in (0, 1)]
    test = cmr.leslie_test(data, by="half")
    assert (test.statistic, test.df) == pytest.approx((sum(t.statistic for t in parts), sum(t.df for t in parts)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cmr.cjs_gof(["11", "10"]), "at least 3 occasions"),
        (lambda: cmr.cjs_gof(cmr.datasets.dippers(), by="Sex"), "Did you mean 'sex'"),
        (lambda: cmr.cjs_gof(cmr.Histories.from_counts({"successes": [2], "trials": [4]})), "whole histories"),
        (lambda: cmr.leslie_test(cmr.datasets.dippers()), "m-array"),
        (lambda: cmr.leslie_test(["11111"], between=(4, 1)), "older occasion first"),
        (lambda: cmr.leslie_test(["11111"], between=(1, 9)), "not an occasion"),
        (lambda: cmr.leslie_test(["11111"], between=3), "two occasions"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(cmr.CMRError, match=message):
        call()


def test_the_result_explains_only_a_failure():
    test = cmr.GofTest(
        name="Bootstrap",
        statistic=9,
        df=np.nan,
        pvalue=0.02,
        c_hat=2,
        table=pd.DataFrame(),
        interpretation="Oh.",
        n_failed=3,
    )
    assert repr(test) == "Bootstrap: statistic = 9.000, P = 0.020, c-hat = 2.000, failed replicates: 3"
    assert "Oh." in test.summary()
    assert "Oh." not in test.summary(alpha=0.01)
    assert "says nothing" in dataclasses.replace(test, pvalue=np.nan).summary()
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.pvalue = 1
