import io
import json
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fossil_lives import record
from numpy.testing import assert_allclose

import cmrmodels as cmr
from cmrmodels._cli import _run, main
from cmrmodels._cli._report import render

DATA = cmr.datasets.fossil_record(150, 5)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that has taxa.csv and stages.csv, and return its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    DATA.to_frame().to_csv("taxa.csv", index=False)
    DATA.time_data.assign(stage=list("abcde"), gap=[1, 2, 1, 3, None]).to_csv("stages.csv", index=False)

    def command(line):
        status = main(shlex.split(line))
        return status, *capsys.readouterr()

    return command


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_fit_prints_the_librarys_summary(run):
    expected = cmr.CJS.from_formula("phi ~ size", DATA).fit().summary()
    assert run('fit cjs "phi ~ size" taxa.csv') == (0, f"{expected}\n", "")


def test_options_reach_the_data_and_the_model(run):
    line = 'fit CJS "phi ~ sealevel" taxa.csv --time-data stages.csv --times stage --intervals gap --link phi=cloglog'
    status, out, _ = run(f"{line} --fixed p:e=0.5 --c-hat 2 --alpha 0.1 --estimates extinction_rate --format json")
    data = cmr.Histories(DATA.ch, time_data=DATA.time_data, times=list("abcde"), intervals=[1, 2, 1, 3])
    res = cmr.CJS.from_formula("phi ~ sealevel", data, link={"phi": "cloglog"}, fixed={"p": {"e": 0.5}}).fit()
    found, expected = json.loads(out), res.with_c_hat(2).derived("extinction_rate", alpha=0.1)
    assert (status, found["llf"], found["c_hat"]) == (0, pytest.approx(res.llf), 2)
    pd.testing.assert_frame_equal(pd.DataFrame(found["estimates"]["extinction_rate"]), expected, rtol=1e-4)


def test_what_is_not_estimable_is_blank_in_csv_and_null_in_json(run):
    line = 'fit CJS "phi ~ time, p ~ time" taxa.csv --estimates phi,p --format'
    lines = run(f"{line} csv")[1].splitlines()
    assert (lines[0], lines[4]) == ("quantity,time,estimate,se,lower,upper,estimable", "phi,4,,,,,False")
    assert json.loads(run(f"{line} json")[1], parse_constant=pytest.fail)["estimates"]["p"][-1]["estimate"] is None


def test_compare_ranks_averages_and_saves(run):
    line = 'compare CJS "phi ~ 1" --c-hat 1.5 "phi ~ time" "p ~ taxon_group" taxa.csv'
    fits = cmr.fit_set(cmr.CJS, ["phi ~ 1", "phi ~ time", "p ~ taxon_group"], DATA, c_hat=1.5)
    assert run(line) == (0, fits.summary() + "\n", "")
    assert run(f"{line} --estimates phi -o phi.csv --save set.cmr") == (0, "", "")
    assert_allclose(pd.read_csv("phi.csv")["estimate"], fits.predict("phi")["estimate"])
    assert_allclose(cmr.load("set.cmr").weights, fits.weights)


def test_a_figure_has_a_panel_for_each_quantity_and_the_weights(run):
    matplotlib = pytest.importorskip("matplotlib")
    line = 'compare Pradel "phi ~ 1" "phi ~ Time" taxa.csv --estimates extinction_rate,origination_rate,p --plot a.svg'
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert run(line)[0] == 0
    figure = Path("a.svg").read_text()
    assert all(label in figure for label in ("origination rate", "extinction rate", "Detection (p)", "AICc weight"))


def test_occurrences_are_binned_and_the_report_is_a_warning(run):
    cmr.datasets.fossil_occurrences().iloc[:900].to_csv("pbdb.csv", index=False)
    status, out, err = run('fit Pradel "phi ~ 1" pbdb.csv --rank genus --bins 170,155,145,130 --uncertain drop')
    assert status == 0 and "Occasions:" in out
    assert err.startswith("cmrmodels: warning: ") and "the bins given" in err and "dropped: uncertain name" in err


def test_trace_and_form_taxa_can_be_dropped_from_a_compressed_download(run):
    cmr.datasets.fossil_occurrences().iloc[:900].assign(flags=["I", "F", ""] * 300).to_csv("pbdb.csv.gz", index=False)
    status, _, err = run('fit Pradel "phi ~ 1" pbdb.csv.gz --rank genus --trace-taxa drop --form-taxa drop')
    assert status == 0 and "300 dropped: trace taxon" in err and "300 dropped: form taxon" in err


def test_a_fit_that_did_not_converge_has_its_own_status(run):
    status, out, err = run('fit CJS "phi ~ time, p ~ time" taxa.csv --maxiter 1 --restarts 0')
    assert status == 3 and "did not reach a maximum" in out and "--maxiter" in err


@pytest.mark.parametrize("option", ["-o old.csv", "--save old.cmr", "--plot old.png"])
def test_no_file_is_replaced_unasked(run, option):
    pytest.importorskip("matplotlib")
    line, path = f'fit Closed "p ~ 1" taxa.csv {option}', Path(option.split()[1])
    assert run(line)[0] == 0
    before = path.read_bytes()
    status, out, err = run(other := line.replace("~ 1", "~ time"))
    assert (status, out, path.read_bytes()) == (1, "", before) and "Add --overwrite" in err
    assert run(f"{other} --overwrite")[0] == 0 and path.read_bytes() != before


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("fit CJS taxa.csv", 2, "required"),
        ("fit CJS phi ~ time taxa.csv", 2, "one formula in quotes"),
        ("fit CJS phi~1 taxa.csv --group a,b", 2, "Did you mean '--groups'"),
        ("fit CJS phi~1 taxa.csv --fixed p:=1", 2, "NAME=VALUE"),
        ("compare CJS phi ~ time taxa.csv", 1, "Put each in quotes"),
        ("compare CJS phi~1 phi~sise taxa.csv -o a.csv", 1, "In 'phi~sise': There is no variable 'sise'"),
        ("fit CJS taxa.csv phi~1", 1, "must be the data file"),
        ("fit CSJ phi~1 taxa.csv", 1, "Did you mean 'CJS'"),
        ("fit CJS phi~1 absent.csv", 1, "absent.csv: No such file"),
        ("fit CJS phi~1 stages.csv", 1, "--rank genus reads fossil occurrences"),
        ("fit BandRecovery phi~1 taxa.csv", 1, "the families of live encounters"),
        ("fit RobustDesign phi~1 taxa.csv", 1, "seasons= is --seasons"),
        ("fit CJS phi~1 taxa.csv --times stage", 1, "There is no --time-data"),
        ("fit CJS phi~1 taxa.csv --bins epoch", 1, "--bins needs --rank"),
        ("fit CJS phi~1 taxa.csv --fixed p=one", 1, "must be a number"),
        ("fit CJS phi~1 taxa.csv --link p=log --link p=sin", 1, "more than once"),
        ("fit CJS phi~1 taxa.csv --estimates ph", 1, "Did you mean 'phi'"),
        ("fit CJS phi~1 taxa.csv --alpha 95", 1, "between 0 and 1"),
        ("fit CJS phi~1 taxa.csv -o a.xlsx", 1, "or come with --format"),
        ("fit CJS phi~1 taxa.csv --plot a.jpg", 1, ".png, .pdf, .svg"),
        ("fit CJS phi~1 taxa.csv -o nowhere/a.csv", 1, "does not exist"),
        ("fit CJS phi~1 taxa.csv -o ./taxa.csv --overwrite", 1, "is also an input"),
        ("fit CJS phi~1 taxa.csv -o a --save a", 1, "is also --output"),
    ],
)
def test_bad_input_is_one_message_and_writes_nothing(run, line, status, message):
    found, out, err = run(line)
    assert (found, out, err.count("\n")) == (status, "", 1)
    assert err.startswith("cmrmodels: error: ") and message in err
    assert sorted(path.name for path in Path().iterdir()) == ["stages.csv", "taxa.csv"]


def test_a_fault_of_our_own_has_a_traceback_only_on_request(run, monkeypatch):
    monkeypatch.setattr(_run, "render", lambda *_: 1 / 0)
    status, _, err = run("fit CJS phi~1 taxa.csv")
    assert status == 1 and "a fault in cmrmodels" in err
    with pytest.raises(ZeroDivisionError):
        run("fit CJS phi~1 taxa.csv --traceback")


def test_the_module_runs_as_a_program(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cmrmodels", "fit", "X", "p~1", "a"])
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("cmrmodels", run_name="__main__")
    assert stop.value.code == 1


def test_marks_files(run, shared):
    inputs = shlex.quote(str(shared / "inputs"))
    out = run(f'compare CJS "phi ~ 1" "phi ~ sex" {inputs}/dipper.inp --groups sex=M,F --format csv')[1]
    assert table(out)["aicc"][0] == pytest.approx(670.86603, abs=1e-4)
    assert json.loads(run(f'fit band-recovery "f ~ time" {inputs}/brownadt.inp --format json')[1])["nobs"] == 6835
    seasons = "--seasons 1,1,2,2,3,3,3,3,4,4,4,4,4,5,5 --estimates N --format csv"
    assert list(table(run(f'fit RobustDesign "p ~ season" {inputs}/robust.inp {seasons}')[1])["season"]) == [
        1,
        2,
        3,
        4,
        5,
    ]
    for name, message in {"MSJS.inp": "Use Multistate", "brownadt.inp": "the family BandRecovery"}.items():
        status, _, err = run(f"fit CJS phi~1 {inputs}/{name}")
        assert status == 1 and message in err


@pytest.fixture
def occurrences(run):
    """In finds.csv, with the ages of five bins, some finds that span two, and the living in a column and a file."""
    counts, _, living = record(80, {"origination_rate": 0.1, "extinction_rate": 0.1, "sampling_rate": 0.5}, [4.0] * 5)
    taxon, t = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 5)
    names = pd.Series(taxon).map(lambda n: f"Genus{n}".translate(str.maketrans("0123456789", "abcdefghij")))
    vague = (np.arange(len(t)) % 9 == 0) & (t < 4)
    found = pd.DataFrame({"genus": names, "max_ma": 20 - 4 * t, "min_ma": 16 - 4 * (t + vague), "alive": living[taxon]})
    found.to_csv("finds.csv", index=False)
    Path("living.txt").write_text("\n".join(names[found["alive"]].unique()) + "\n\n")
    with pytest.warns(cmr.exceptions.DataWarning):
        return cmr.paleo.bin_occurrences(found, bins=[20, 16, 12, 8, 4, 0], living="alive")


FINDS = "finds.csv --rank genus --bins 20,16,12,8,4,0"


@pytest.mark.parametrize("living", ["alive", "living.txt"])
def test_birth_death_from_occurrences(run, occurrences, living):
    status, text, _ = run(f'fit birth-death "extinction_rate ~ Time" {FINDS} --living {living} --format json')
    expected = cmr.BirthDeath.from_formula("extinction_rate ~ Time", occurrences).fit()
    assert status == 0 and json.loads(text)["llf"] == pytest.approx(expected.llf)


def test_birth_death_from_histories_of_a_group_that_died_out(run):
    status, text, _ = run('fit BirthDeath "extinction_rate ~ Time" taxa.csv --living none --format json')
    expected = cmr.BirthDeath.from_formula("extinction_rate ~ Time", cmr.paleo.add_living(DATA, False)).fit()
    assert status == 0 and json.loads(text)["llf"] == pytest.approx(expected.llf)


def test_rates(run, occurrences):
    pytest.importorskip("matplotlib")
    options = "--method laplace --waning no --extinction-rate Time --save rates.cmr --plot rates.png -o rates.csv"
    status, *_ = run(f"rates {FINDS} --living alive {options}")
    saved, rows = cmr.load("rates.cmr"), pd.read_csv("rates.csv").query("quantity == 'extinction_rate'")
    assert status == (0 if saved.converged else 3) and "extinction_rate.Time" in saved.params
    assert (saved.model.data.living == occurrences.finds.living).all() and Path("rates.png").stat().st_size > 10_000
    assert_allclose(rows["estimate"], saved.predict("extinction_rate")["estimate"])
    assert json.loads(render(saved, {}, "json", 0.05))["nobs"] == len(occurrences.finds)
    assert render(saved, {}, "text", 0.1) == f"{saved.summary(0.1)}\n"


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        (f'rates "extinction_rate ~ 1" {FINDS}', 2, "no formula"),
        (f"rates {FINDS} --estimates phi", 1, "no parameter or derived quantity 'phi'"),
        (f"rates {FINDS} --living alvie", 1, "'alive'"),
        (f"rates {FINDS} --living living.txt -o living.txt --overwrite", 1, "also an input"),
        ('fit BandRecovery "phi ~ 1" taxa.csv --living none', 1, "takes no --living"),
    ],
)
def test_mistakes_with_fossils(run, occurrences, line, status, message):
    found, _, errors = run(line)
    assert found == status and message in errors
