import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmrmodels as cmr
from cmrmodels.exceptions import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error::cmrmodels.exceptions.DataWarning")


def read(folder, text, reader=None, **options):
    path = folder / "data.inp"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return (reader or cmr.read_histories)(path, **options)


@pytest.mark.parametrize(
    ("name", "options", "occasions", "units", "removed"),
    [
        ("dipper", {}, 7, [141, 153], 0),
        ("chase", {"groups": ["adult", "jack"]}, 8, [191, 196], 72),
        ("capsid", {}, 13, [1189], 7),
        ("multi_group", {"groups": 4}, 5, [1400] * 4, 0),
        ("fish_teeth", {}, 10, [64], 0),
        ("rdsalamander", {"seasons": [1] * 48 + [2] * 31}, 79, [40], 0),
        ("robust", {"seasons": np.repeat(range(5), [2, 2, 4, 5, 2])}, 15, [991], 0),
    ],
)
def test_real_files(shared, name, options, occasions, units, removed):
    data = cmr.read_histories(shared / "inputs" / f"{name}.inp", **options)
    parts = data.groupby("group").values() if len(units) > 1 else [data]
    assert (data.n_occasions, [part.n_units for part in parts]) == (occasions, units)
    assert data.freq @ data.removed == removed


def test_real_files_agree_with_their_tables(shared):
    dippers = cmr.read_histories(shared / "inputs/dipper.inp", groups={"sex": ["Male", "Female"]})
    table = cmr.Histories(pd.read_csv(shared / "data/dipper.csv", dtype=str))
    pd.testing.assert_frame_equal(dippers.marray("sex"), table.marray("sex"))
    teeth = cmr.read_histories(shared / "inputs/fish_teeth.inp")
    assert teeth.unit_data["label"][0] == "Acrodin Tip Beak 1/2 Root Concave Base"
    mallards = cmr.Recoveries.from_ld(pd.read_csv(shared / "data/brownie.csv", dtype={"ch": str}))
    pd.testing.assert_frame_equal(cmr.read_recoveries(shared / "inputs/brownie.inp").to_frame(), mallards.to_frame())
    adults = cmr.read_recoveries(shared / "inputs/brownadt.inp")
    assert (adults.n_occasions, adults.n_units) == (9, 6835)
    pd.testing.assert_frame_equal(adults.matrix(), mallards.subset({"ReleaseAge": "Adult"}).matrix())


def test_real_known_fate_file(shared):
    path, names = shared / "inputs/blckduck.inp", ["adult", "weight", "wing", "condition"]
    with pytest.warns(DataWarning, match="also seen alive"):
        ducks = cmr.read_recoveries(path, covariates=names)
    assert (ducks.n_occasions, ducks.n_units) == (8, 48)
    assert ducks.unit_data.loc[0, names].tolist() == [1, 1.16, 27.7, 4.19]
    with pytest.warns(DataWarning, match="LDLD"):
        cmr.read_histories(path, covariates=names)


@pytest.mark.parametrize("name", ["mssurv", "MSJS"])
def test_real_multistate_files(shared, name):
    data = cmr.read_histories(shared / "inputs" / f"{name}.inp")
    with pytest.raises(DataError, match="Use Multistate"):
        cmr.CJS.from_formula("phi ~ 1", data)
    assert cmr.Multistate.from_formula("phi ~ 1", data).fit().converged


CLEAN = "0110 2 0 1.5;\n1.01 0 -1 20.25;\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " "),
        CLEAN.replace(" ", "\t").replace("\n", "\r\n\r\n") + "\x1a",
        CLEAN.replace(" ", "\u00a0").replace("-", "\u2212"),
        CLEAN.replace(" ", ","),
        CLEAN.replace("1.5", "1,5").replace("20.25", "20,25"),
        CLEAN.replace(" 2 0", " 2\n   0"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-8-sig"),
        "Voles of 2019\n\n" + CLEAN,
        "/* one; two\n 0000 1 1 1; three */\n" + CLEAN,
    ],
)
def test_ways_of_saving(tmp_path, text):
    data = read(tmp_path, text, groups=["a", "b"], covariates="mass")
    expected = {"ch": ["0110", "1.01"], "freq": [2, -1], "group": ["a", "b"], "mass": [1.5, 20.25]}
    assert data.to_frame().to_dict("list") == expected


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("011 1;\n110 2\n101 1;\n111 1;", {}, "line 2: .* semicolon at its end missing"),
        ("011 1\n110 2;\n101 1;\n111 1;", {}, "line 1: .* semicolon at its end missing"),
        ("011 1;\n110 2", {}, "line 2: .* does not end with a semicolon"),
        ("011 1;\n/* note\n110 2;", {}, "line 2: .* never closed"),
        ("/* a */ 011 1;\n/* b 110 2;\n/* c */ 111 1;", {}, "line 2: .* lacks its"),
        ("/* a\nb */\n011 1;\n1101 2;\n111 1;", {}, "line 4: .* 4 occasions, but most have 3"),
        ("011 1;\n1x0 2;\n111 1;", {}, "line 2: .* symbol 'x'"),
        ("011 1;\n110 two;", {}, "line 2: 'two' in field 2 is not a number"),
        ("011 1;\n110 1e30;", {}, "line 2: .* too large"),
        ("011 1 2.5 7;\n110 1 3.5 8;", {"covariates": ["wing"]}, "which are covariates"),
        ("011 1;\n000 -1;", {}, "line 2: a negative frequency"),
        ("011;\n110;", {}, "line 1: .* needs a frequency"),
        ("011 1 3;\n110 1 0;", {}, "frequencies of groups and which are covariates"),
        ("011 1 3 2;", {"groups": ["a", "b"]}, "3 numbers .* account for 2 \\+ 0"),
        ("011 1;", {"covariates": ["a"]}, "too few"),
        ("011 1 1;", {"covariates": ["freq"]}, "'freq' is taken twice"),
        ("011 1 1;", {"groups": ["a", "a"]}, "'a' more than once"),
        ("011 0;", {}, "Every frequency"),
        ("011 1;", {"occasions": 4}, "occasions=4 was given"),
        ("/* nothing */", {}, "neither MARK's records"),
        ("recovery matrix group=1; 1; 5;", {}, "read_recoveries"),
        ("1" * 5001 + " 1;", {}, "limit is 5,000"),
    ],
    ids=range(22),
)
def test_errors(tmp_path, text, options, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, text, **options)


def test_crossed_groups_and_numeric_labels(tmp_path):
    data = read(tmp_path, "01 1 2 3 4;", groups={"sex": list("FFMM"), "colony": list("abab")})
    assert data.to_frame().iloc[2].tolist() == ["01", 3, "M", "a"]
    assert read(tmp_path, "01 1 2;", groups=[1990, 1991]).unit_data["group"].dtype == "category"


def test_recovery_matrices(tmp_path):
    text = "RECOVERY MATRIX GROUP = 2;\n1 2 3;\n4 5;\n60 70;\nrecovery matrix group=1;\n7 0 0;\n0 8 1;\n20 30;"
    matrix = read(tmp_path, text, cmr.read_recoveries, groups={"stage": ["adult", "young"]}).matrix("stage")
    assert matrix.to_numpy().tolist() == [[20, 7, 0, 0], [30, 0, 8, 1], [60, 1, 2, 3], [70, 0, 4, 5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("recovery matrix group=1;\n1 2;\n3;\n10;", "line 4: .* each of the 2 rows"),
        ("recovery matrix group=1;\n1 2;\n30;\n10 10;", "line 3: .* 30 recoveries of 10"),
        ("recovery matrix group=1;\n1 2 3;\n3;\n10 10;", "line 3: .* needs 2"),
        ("recovery matrix group=1;\n1 2;\n3 1;\n10 10;", "line 3: .* before its own period"),
        ("1000 1;\n0100 1;", "line 2: .* no release"),
        ("1000 1;\n1110 1;", "line 2: .* after its recovery"),
        ("1000 1;\n1001 -1;", "line 2: .* negative"),
        ("100 1;", "two symbols for each period"),
    ],
)
def test_recovery_errors(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, text, cmr.read_recoveries)


@given(
    st.lists(
        st.tuples(
            st.text("01.", min_size=4, max_size=4).map("1".__add__),
            st.integers(-5, 5).filter(bool),
            st.sampled_from(["F", "M; */ é", "/*"]),
            st.floats(-1e6, 1e6),
        ),
        min_size=1,
        max_size=8,
    )
)
def test_written_files_read_back(tmp_path, rows):
    table = pd.DataFrame(rows, columns=["ch", "freq", "sex", "mass"])
    data = cmr.Histories(table, times=list("abcde"), intervals=[1, 2, 0.5, 4])
    data.to_inp(tmp_path / "out.inp", overwrite=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*LDLD")
        back = cmr.read_histories(tmp_path / "out.inp")
    pd.testing.assert_frame_equal(back.to_frame(), table, check_exact=True)
    assert (back.times.tolist(), back.intervals.tolist()) == (list("abcde"), [1, 2, 0.5, 4])


def test_written_records_are_marks(tmp_path):
    table = {"ch": ["110", "011"], "freq": [3, -1], "sex": ["M", "F"], "mass": [1e-7, 2], "label": ["a*/b", "c;"]}
    cmr.Histories(table).to_inp(tmp_path / "out.inp")
    lines = (tmp_path / "out.inp").read_bytes().split(b"\r\n")
    assert lines[2:] == [b"/* a* /b */ 110 0 3 0.0000001;", b"/* c, */ 011 -1 0 2.0;", b""]


def test_writer_refuses(tmp_path):
    data, path = cmr.Histories({"ch": ["11", "10"], "sex": ["M", "F"], "mass": [1, np.nan]}), tmp_path / "out.inp"
    for options, message in [({}, "row 1 .* 'mass'"), ({"covariates": "sex"}, "groups="), ({"groups": "sx"}, "'sex'")]:
        with pytest.raises(DataError, match=message):
            data.to_inp(path, **options)
    path.write_text("mine")
    with pytest.raises(FileExistsError):
        data.to_inp(path, groups="sex")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_resaved_files_give_the_same_fit(shared, tmp_path):
    data = cmr.read_histories(shared / "inputs/dipper.inp", groups={"sex": ["Male", "Female"]})
    table = data.to_frame()
    wide = pd.DataFrame(data.seen.astype(int), columns=[f"Y{i}" for i in range(1, 8)]).assign(sex=table["sex"])
    data.to_inp(tmp_path / "a.inp")
    table.to_csv(tmp_path / "b.csv", sep=";", encoding="utf-16", index=False)
    wide.to_csv(tmp_path / "c.tsv", sep="\t", lineterminator="\r")
    for path in tmp_path.iterdir():
        fit = cmr.CJS.from_formula("phi ~ sex, p ~ 1", cmr.read_histories(path)).fit()
        pd.testing.assert_series_equal(fit.params, cmr.CJS.from_formula("phi ~ sex, p ~ 1", data).fit().params)
