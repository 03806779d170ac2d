import csv
import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cmrmodels as cmr


@pytest.fixture(scope="module")
def fit():
    return cmr.CJS.from_formula("phi ~ time, p ~ time", cmr.datasets.dippers()).fit()


def test_a_csv_keeps_every_digit_and_leaves_the_inestimable_blank(fit, tmp_path):
    table = fit.predict("phi")
    cmr.export_table(table, tmp_path / "phi.csv")
    rows = list(csv.DictReader((tmp_path / "phi.csv").read_text().splitlines()))
    np.testing.assert_array_equal([float(row["se"] or "nan") for row in rows], table["se"])
    assert (tmp_path / "phi.csv").read_text().endswith("1986,,,,,False\n")


def test_labels_cannot_act_as_formulas():
    table = pd.DataFrame({"=a": ["=1+1", "@x", "+ve", "a\r=b"], "x": [-1.5, -2e-30, -np.inf, 0]}, list("-wxy"))
    rows = list(csv.reader(io.StringIO(cmr.export_table(table, format="csv"), newline="")))
    assert rows[:2] == [["", "'=a", "x"], ["'-", "'=1+1", "-1.5"]]
    assert [row[1:] for row in rows[2:]] == [["'@x", "-2e-30"], ["'+ve", "-inf"], ["a\r=b", "0.0"]]


def test_latex():
    table = pd.DataFrame({"k_1": [3], "P": [2e-9], "w": [0.25]}, pd.Index(["*[a] ~ 5%\n\n& \\x"], name="model"))
    assert cmr.export_table(table, format="latex", digits=2).splitlines() == [
        r"\begin{tabular}{lrrr}",
        r"\toprule",
        r"model & k\_1 & P & w \\",
        r"\midrule",
        r"{*}{[}a{]} \textasciitilde{} 5\% \& \textbackslash{}x & 3 & 2.00e-09 & 0.25 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


@given(st.text(st.sampled_from("<>&\"'/ab é;#"), min_size=1))
def test_an_html_parser_gets_back_the_label(label):
    root = ElementTree.fromstring(cmr.export_table(pd.DataFrame({label: [label]}), format="html"))
    assert [cell.text for cell in root.iter() if cell.tag in ("th", "td")] == [label, label]


def test_series_summaries_and_tables_with_several_row_labels(fit):
    assert cmr.export_table(fit.params, format="csv", digits=2).splitlines()[:2] == [",value", "phi.Intercept,0.94"]
    assert cmr.export_table(fit.summary(), format="html") == fit.summary().as_html() + "\n"
    assert cmr.export_table(fit.model.data.marray("sex"), format="csv").startswith("sex,time,released,1982,")


def test_mistakes(fit, tmp_path):
    (path := tmp_path / "a.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cmr.export_table(fit.params, path)
    assert path.read_text() == "mine"
    with pytest.raises(cmr.ModelError, match=r"ends in \.csv"):
        cmr.export_table(fit.params, tmp_path / "a.xlsx")
    with pytest.raises(cmr.ModelError, match=r"Pass its \.summary\(\)"):
        cmr.export_table(fit, format="csv")
    with pytest.raises(cmr.ModelError, match="digits"):
        cmr.export_table(fit.params, format="csv", digits=-1)
