import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import cmrmodels as cmr

nan = np.nan
# Nichols & Pollock (1983), Table 6.
SCHANKLER = pd.DataFrame(
    [
        [nan, nan, 0.94, 0.02, nan, nan, nan],
        [33.1, 1.4, 0.96, 0.02, 7.3, 1.9, 0.75],
        [39.2, 1.6, 0.97, 0.01, 0.0, 1.4, 0.83],
        [37.0, 0.0, 1.00, 0.03, 7.8, 1.9, 0.16],
        [45.7, 2.3, 1.00, 0.22, 4.2, 7.6, 0.74],
        [55.6, 13.3, 0.81, 0.16, 0.6, 6.2, 0.14],
        [45.4, 3.3, 1.00, 0.15, 5.1, 4.9, 0.55],
        [51.4, 8.4, 0.79, 0.11, 13.1, 5.2, 0.28],
        [53.7, 4.8, 0.85, 0.07, 0.0, 3.3, 0.66],
        [43.0, 3.0, 0.82, 0.09, 0.0, 0.8, 0.65],
        [35.2, 3.3, nan, nan, nan, nan, 0.37],
        [nan] * 7,
    ],
    columns=["N", "N_se", "phi", "phi_se", "B", "B_se", "p"],
)
histories = st.integers(3, 6).flatmap(
    lambda k: st.lists(st.text("01", min_size=k, max_size=k), min_size=1, max_size=25)
)


@pytest.mark.parametrize("name", SCHANKLER)
def test_schankler(name):
    table = cmr.jolly_seber_direct(cmr.datasets.schankler(), clip=True)
    assert_allclose(table[name], SCHANKLER[name], atol=0.01 if name.startswith("p") else 0.1)


def test_raw_values_are_kept_and_flagged():
    table = cmr.jolly_seber_direct(cmr.datasets.schankler())
    assert table.loc[15, "phi"] == pytest.approx((9 * 33 / 7 + 7) / (34 * 9 / 31 + 34))
    flagged = table["flag"][table["flag"] != ""].to_dict()
    assert flagged == {17: "B < 0", 16: "phi > 1", 15: "phi > 1", 13: "phi > 1", 11: "B < 0", 10: "B < 0"}


@pytest.fixture
def voles(shared):
    table = pd.read_csv(shared / "data/voles.csv", dtype={"ch": str})
    return table, pd.read_csv(shared / "reference/tables/voles_male_jolly_seber_direct.csv")


def test_voles_agree_with_opencr(voles):
    table, reference = voles
    ours = cmr.jolly_seber_direct(table, by="sex", variant="adjusted", process_variance=True).loc["M"]
    for name in ["N", "phi", "B", "p"]:
        assert_allclose(ours[name], reference[name], rtol=1e-10)
    for name in ["N", "phi", "p"]:
        assert_allclose(ours[f"{name}_se"], reference[f"se{name}"], rtol=1e-10)
    # openCR's seB divides its last term by the next sample's m. Jolly's formula has this sample's, and only that
    # gives the published values in test_schankler. So seB agrees once that one divisor is exchanged.
    N, n, m, phi = (reference[name] for name in ["N", "n", "m", "phi"])
    term = phi**2 * (N - n) * (N - m / reference["p"])
    assert_allclose(ours["B_se"] ** 2, reference["seB"] ** 2 + term * (1 / m - 1 / m.shift(-1)), rtol=1e-9)


def test_default_variant_is_close_to_opencr_from_a_table_with_removals(voles):
    _, reference = voles
    ours = cmr.jolly_seber_direct(reference[["n", "R", "m", "r", "z"]], process_variance=True)
    assert_allclose(ours["N"], reference["N"], rtol=1e-10)
    assert_allclose(ours[["phi", "phi_se", "p"]], reference[["phi", "sephi", "p"]], atol=0.002)


def expected_histories(N=4096, phi=0.5, p=0.5, births=2048, size=4):
    """The exact expected number of each history, in a population of constant size."""
    counts = {}
    for code in range(1, 2**size):
        ch = format(code, f"0{size}b")
        counts[ch] = sum(
            (births if born else N)
            * phi ** (last - born)
            * (1 - phi if last < size - 1 else 1)
            * p ** (last - born + 1)
            for born in range(ch.index("1") + 1)
            for last in range(ch.rindex("1"), size)
        )
    return cmr.Histories({"ch": list(counts), "freq": list(counts.values())})


def test_expected_data_give_back_the_truth():
    data = expected_histories()
    direct, moments = cmr.jolly_seber_direct(data, variant="unadjusted"), cmr.moment_estimates(data)
    assert_allclose(direct.loc[2, ["N", "phi", "B", "p"]].astype(float), [4096, 0.5, 2048, 0.5])
    assert_allclose(moments.loc[2, ["N", "extinction", "B", "p"]].astype(float), [4096, 0.5, 2048, 0.5])
    assert moments.loc[3, "turnover"] == pytest.approx(0.5)


def test_standard_errors_match_the_spread_of_simulated_estimates():
    rng, fits = np.random.default_rng(1), []
    born = np.repeat(np.arange(5), [1000, 300, 300, 300, 300])
    for _ in range(150):
        age = np.arange(5) - born[:, None]
        alive = (age >= 0) & (age < rng.geometric(0.3, len(born))[:, None])
        data = cmr.Histories(alive & (rng.random(alive.shape) < [0.5, 0.3, 0.6, 0.4, 0.5]))
        row = cmr.jolly_seber_direct(data, process_variance=True).loc[2].copy()
        row["N"] -= alive[:, 1].sum()
        fits.append(row.drop("flag").astype(float))
    fits = pd.DataFrame(fits)
    for name in ["N", "phi", "B", "p"]:
        assert fits[f"{name}_se"].mean() == pytest.approx(fits[name].std(), rel=0.15)


@given(histories, st.sampled_from(["seber", "adjusted", "unadjusted"]))
def test_every_missing_estimate_has_a_flag(ch, variant):
    data = cmr.Histories(ch)
    table = cmr.jolly_seber_direct(data, variant=variant, clip=True)
    pd.testing.assert_frame_equal(table, cmr.jolly_seber_direct(data.statistics(), variant=variant, clip=True))
    assert not np.isinf(table.drop(columns="flag")).any(axis=None)
    for name, rows in {"N": slice(1, -1), "p": slice(1, -1), "phi": slice(0, -2), "B": slice(1, -2)}.items():
        part = table.iloc[rows]
        assert (part["flag"][part[[name, f"{name}_se"]].isna().any(axis=1)] != "").all()
    assert not (table["phi"] > 1).any()
    assert not (table["N"] < data.statistics()["n"]).any()
    assert not np.isinf(cmr.moment_estimates(data).drop(columns="flag")).any(axis=None)


def test_blank_cells_that_are_zero_by_definition():
    table = cmr.datasets.schankler().astype(float)
    table.loc[19, ["m", "z"]] = table.loc[8, ["r", "z"]] = nan
    before = table.copy()
    pd.testing.assert_frame_equal(cmr.jolly_seber_direct(table), cmr.jolly_seber_direct(cmr.datasets.schankler()))
    pd.testing.assert_frame_equal(table, before)


def test_a_typing_error_in_the_table_is_noticed():
    table = cmr.datasets.schankler()
    table.loc[15, "z"] = 19
    with pytest.warns(cmr.DataWarning, match="row 16"):
        cmr.jolly_seber_direct(table)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cmr.datasets.schankler().iloc[::-1], "oldest sample first"),
        (lambda: cmr.datasets.schankler().drop(columns="z"), "lacks 'z'"),
        (lambda: cmr.datasets.schankler().assign(n=20), "row 18 has m above n"),
        (lambda: cmr.datasets.schankler().assign(R=5), "row 19 has r above"),
        (lambda: cmr.datasets.schankler() / 2, "whole number"),
        (lambda: cmr.datasets.dippers(), "m-array"),
        (lambda: cmr.datasets.raup(), "brownie_direct"),
        (lambda: ["11", "10"], "at least 3 occasions"),
        (lambda: ["1.1", "111"], "row 0 was not at occasion 2"),
        (lambda: ["1.11", "1.01"], "nothing was surveyed at 2"),
        (lambda: cmr.Histories(["1111"], seasons=[1, 1, 2, 2]), "pool_occasions"),
    ],
)
def test_jolly_seber_refuses(make, message):
    with pytest.raises(cmr.DataError, match=message):
        cmr.jolly_seber_direct(make())


def test_twenty_taxa():
    table = cmr.moment_estimates(cmr.datasets.twenty_taxa())
    assert_allclose(table.loc[[5, 6], ["p", "N"]], [[4 / 9, 15.75], [1 / 2, 16]])
    assert_allclose(table.loc[5, ["extinction", "B"]].astype(float), [1 / 7, 2.5])
    assert table.loc[6, "turnover"] == pytest.approx(2.5 / 16)
    assert table.loc[3, "flag"] == "extinction < 0; B < 0"


def test_raup():
    table = cmr.brownie_direct(cmr.datasets.raup())
    assert_allclose(table["phi"], [0.093, 0.332, 0.309, nan], atol=5e-4)
    assert_allclose(table["phi_se"], [0.03, 0.05, 0.05, nan], atol=5e-3)
    adjusted = cmr.brownie_direct(cmr.datasets.raup(), bias_adjusted=True)
    assert adjusted["phi"].iloc[0] == pytest.approx(34 / 600 * 8 / 34 * 938 / 136)


def test_brownie_maximises_the_likelihood_with_more_periods_than_releases():
    released, cells = np.array([500, 400, 600]), np.array([[40, 22, 15, 6], [0, 35, 21, 12], [0, 0, 66, 30]])

    def deviance(theta):
        phi, f = np.r_[theta[:2], 1], theta[2:]
        chance = np.array([[np.prod(phi[i:j]) * f[j] if j >= i else 0 for j in range(4)] for i in range(3)])
        never = (released - cells.sum(axis=1)) @ np.log(1 - chance.sum(axis=1))
        return -(cells[cells > 0] @ np.log(chance[cells > 0]) + never)

    start = np.r_[0.5, 0.5, [0.08] * 4]
    best = optimize.minimize(deviance, start, method="Nelder-Mead", options={"xatol": 1e-7, "maxfev": 5000}).x
    steps = 1e-4 * np.eye(6)
    hessian = [
        [sum(s * t * deviance(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-8 for a in steps]
        for b in steps
    ]
    table = cmr.brownie_direct(cmr.Recoveries.from_matrix(released, cells))
    assert_allclose(np.r_[table["phi"][:2], table["f"]], best[:5], atol=1e-5)
    assert_allclose(np.r_[table["phi_se"][:2], table["f_se"]], np.diag(np.linalg.inv(hessian))[:5] ** 0.5, rtol=1e-3)


def test_brownie_by_group_and_without_recoveries():
    matrices = {"a": [[5, 2, 1], [0, 0], [4]], "b": [[5, 2, 1], [3, 1], [4]]}
    table = cmr.brownie_direct(cmr.Recoveries.from_matrix({"a": [50] * 3, "b": [50] * 3}, matrices), by="group")
    assert table.loc["a", "flag"].tolist() == ["next release has none recovered", "none recovered", ""]
    assert table.loc["a", "phi"].isna().all()
    assert table.loc[("b", 1), "phi"] == pytest.approx(3 / 4)
    with pytest.raises(cmr.DataError, match="needs Recoveries"):
        cmr.brownie_direct(cmr.datasets.dippers())
