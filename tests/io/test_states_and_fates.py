"""Files of states, fates and nests."""

import pandas as pd
import pytest

import cmrmodels as cmr
from cmrmodels._cli import main


def written(tmp_path, text, name="data.inp"):
    (path := tmp_path / name).write_text(text)
    return path


def rows(data):
    table = data.to_frame().sort_index(axis=1)
    return table.sort_values(list(table)).reset_index(drop=True)


@pytest.mark.parametrize("make", [cmr.datasets.ringed_gulls, cmr.datasets.collared_deer, cmr.datasets.duck_nests])
def test_fates_come_back_from_a_mark_file(make, tmp_path):
    data = make(30)
    data.to_inp(tmp_path / "out.inp")
    pd.testing.assert_frame_equal(rows(cmr.read_fates(tmp_path / "out.inp")), rows(data), check_dtype=False)


def test_states_come_back_from_a_mark_file(tmp_path):
    data = cmr.Histories({"ch": ["10U", "021"], "freq": [3, -2]}, states=["2", "1", "3"], unknown="U")
    data.to_inp(tmp_path / "out.inp")
    back = cmr.read_histories(tmp_path / "out.inp")
    assert back.states == ["2", "1", "3"]
    assert back.to_frame().equals(data.to_frame())


def test_letters_are_states_but_digits_and_u_must_be_declared(tmp_path):
    assert cmr.read_histories(written(tmp_path, "A0B 3; 0BB 2; A00 1;")).states == ["A", "B"]
    for text in ("102 3; 022 2; 200 1;", "A0U 3; 0BB 2; A00 1;"):
        with pytest.raises(cmr.DataError, match="List the states in states="):
            cmr.read_histories(written(tmp_path, text))
    assert cmr.read_histories(tmp_path / "data.inp", states=["A", "B"], unknown="U").ch[0] == "A0U"
    with pytest.raises(cmr.DataError, match=r"line 2.* has the symbol 'C'"):
        cmr.read_histories(written(tmp_path, "A0B 3;\n0CB 2;"), states=["A", "B"])


def test_a_column_of_states_for_each_occasion(tmp_path):
    path = written(tmp_path, "y1,y2,y3,sex\nnorth,0,south,F\n0,south,NA,M\n", "birds.csv")
    data = cmr.read_histories(path, occasions="y", states=["north", "south"])
    assert data.ch.tolist() == ["north 0 south", "0 south ."]
    with pytest.raises(cmr.DataError, match=r"line 2.*'south' in column 'y3' is not one of the states 'north'"):
        cmr.read_histories(written(tmp_path, "y1,y2,y3\nnorth,0,south\n", "b.csv"), occasions="y", states=["north"])


def test_nests_in_blocks_with_comments(tmp_path):
    text = "/* Two woods */\nNest Survival Group=1;\n/* a */ 1 9 9 0 1 4;\n"
    text += "nest survival group = 2;\n/* b */ 5 5 9 1 2 -2;\n"
    data = cmr.read_fates(written(tmp_path, text), groups={"wood": ["oak", "ash"]}, covariates=["AgeDay1"])
    assert data.to_frame().to_numpy().tolist() == [[1, 9, 9, 0, 4, 1, "oak", "a"], [5, 5, 9, 1, -2, 2, "ash", "b"]]
    with pytest.raises(cmr.DataError, match="covariates= must name the others"):
        cmr.read_fates(tmp_path / "data.inp")
    with pytest.raises(cmr.DataError, match="read_fates"):
        cmr.read_histories(tmp_path / "data.inp")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1010 1;\n1110 1;", "line 2.*death before a sighting"),
        ("1010 1;\n1101 1;", "line 2.*two deaths"),
        ("1010 1;\n1001 -1;", "line 2.*negative frequency"),
        ("Nest Survival Group=1;\n1 9 9 0 1;\n5 4 9 1 1;", "line 3.*last present before it was found"),
        ("first_found,last_present,last_checked,fate\n1,9,9,0\n2,3.5,9,1\n", "line 3.*'last_present' is 3.5"),
    ],
)
def test_errors_name_the_line(text, message, tmp_path):
    with pytest.raises(cmr.DataError, match=message):
        cmr.read_fates(written(tmp_path, text, "data.txt"))


def test_the_command_line_fixes_moves_and_states_a_period(tmp_path, capsys):
    path = written(tmp_path, "112 5; 120 9; 100 30; 220 8; 202 4; 200 12; 102 3;")
    assert main(["fit", "Multistate", "phi ~ 1", str(path), "--states", "1,2", "--fixed", "psi:state=2,to=1=0"]) == 0
    assert "psi is fixed at 0 for state=2, to=1" in capsys.readouterr().out
    cmr.datasets.duck_nests(50).to_inp(path, overwrite=True)
    assert main(["fit", "NestSurvival", "phi ~ 1", str(path), "--estimates", "nest_success", "--periods", "30"]) == 0
    assert " periods  estimate" in capsys.readouterr().out
    assert main(["fit", "NestSurvival", "phi ~ 1", str(path), "--estimates", "nest_success"]) == 1
    assert "--periods" in capsys.readouterr().err


def test_the_files_of_mark_are_read_and_fitted(shared):
    three, one = (cmr.read_histories(shared / "inputs" / name) for name in ("mssurv.inp", "MSJS.inp"))
    assert (three.states, one.states) == (["A", "B", "C"], ["B"])
    assert cmr.Multistate.from_formula("phi ~ state, psi ~ state:to - 1", three).fit().converged
    # The file's comment gives the survival and detection that it was simulated with.
    assert cmr.Multistate.from_formula("phi ~ 1", one).fit().predict("p")["estimate"][0] == pytest.approx(0.5, abs=0.02)
    ducks = cmr.read_fates(shared / "inputs" / "blckduck.inp", covariates=["adult", "mass", "wing", "condition"])
    res = cmr.KnownFate.from_formula("phi ~ 1", ducks).fit()
    assert (ducks.n_units, ducks.n_occasions) == (48, 8)
    assert res.predict("phi")["estimate"][0] == pytest.approx(1 - ducks.dead.sum() / ducks.live.sum())
