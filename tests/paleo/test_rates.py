from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmrmodels as cmr
from cmrmodels.exceptions import CMRError
from cmrmodels.paleo import diversity, rates

METHODS = {"PC": "per_capita", "3t": "three_timer", "C3t": "corrected_three_timer", "GF": "gap_filler"}
METHODS["2f3"] = "second_for_third"
DIVDYN = {
    f"{kind[:3]}{short}": f"{kind}_{name}" for short, name in METHODS.items() for kind in ("origination", "extinction")
}
DIVDYN |= {"divSIB": "sampled", "divRT": "range_through", "divBC": "boundary_crossers"}
DIVDYN |= {"divCSIB": "corrected_sampled", "samp3t": "three_timer_sampling"}


def test_corals_agree_with_divdyn(shared):
    data = cmr.paleo.bin_occurrences(shared / "data/coral_occurrences.csv", by="stg")
    expected = pd.read_csv(shared / "reference/tables/coral_rates.csv", index_col="stg").rename(columns=DIVDYN)
    found = rates(data).join(diversity(data))[expected.columns]
    pd.testing.assert_frame_equal(found, expected, check_names=False, check_dtype=False, atol=1e-12, rtol=1e-12)


def test_one_bin_by_hand():
    counts = {"1110": 6, "1100": 5, "1010": 2, "1001": 1, "1101": 3, "0111": 4, "0101": 1}
    data = cmr.Histories(
        {"ch": list(counts), "freq": list(counts.values())}, time_data={"max_ma": [9, 7, 3, 1], "min_ma": [7, 3, 1, 0]}
    )
    found = rates(data).loc[2].filter(like="extinction")
    np.testing.assert_allclose(np.exp(found), [17 / 12, 14 / 6, 14 / 6 * 4 / 8, 16 / 12, 16 / 13])
    np.testing.assert_allclose(rates(data, per_myr=True).loc[2].filter(like="extinction"), found / 4)
    assert diversity(data).loc[2, ["sampled", "range_through", "boundary_crossers"]].tolist() == [19, 22, 17]


@given(st.integers(1, 6).flatmap(lambda k: st.lists(st.text("01", min_size=k, max_size=k), min_size=1, max_size=25)))
def test_frequencies_count_as_rows(histories):
    pooled = cmr.Histories(pd.Series(histories, name="ch").value_counts().reset_index(name="freq"))
    for table in (rates, diversity):
        pd.testing.assert_frame_equal(table(pooled), table(cmr.Histories(histories)))
        assert not np.isinf(table(pooled)).any(axis=None)


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.floats(0.05, 0.95))
def test_sqs_against_every_subsample(counts, quorum):
    pool = np.repeat(range(len(counts)), counts).tolist()
    richness = [np.mean([len(set(draw)) for draw in combinations(pool, m)]) for m in range(1, len(pool) + 1)]
    # Coverage is the chance that one more occurrence is of a taxon already drawn.
    coverage = 1 - np.diff(richness)
    found = diversity(cmr.Histories(["1"] * len(counts)), quorum=quorum, counts=np.c_[counts]).iloc[0]
    assert found["coverage"] == pytest.approx(coverage[-1])
    expected = np.nan if quorum > coverage[-1] + 1e-12 else np.interp(quorum, coverage, richness[:-1])
    assert found["sqs"] == pytest.approx(expected, nan_ok=True)


def test_errors():
    plain = cmr.Histories(["110", "011"])
    for call, message in [
        (lambda: rates(cmr.Histories(["1.1"])), "not surveyed"),
        (lambda: rates(cmr.Histories.from_marray([5], [[2]])), "m-array"),
        (lambda: rates(pd.DataFrame()), "needs Histories"),
        (lambda: rates(plain, per_myr=True), "max_ma"),
        (lambda: diversity(plain, quorum=0.5), "counts="),
        (lambda: diversity(plain, quorum=50), "between 0 and 1"),
        (lambda: diversity(plain, counts=[[1, 1, 1], [0, 1, 1]]), "Row 0, column 2"),
    ]:
        with pytest.raises(CMRError, match=message):
            call()
