"""The tutorials print what their pages say. Those whose data are not at hand are skipped, and nothing is downloaded."""

import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
from public_data import at_hand

import cmrmodels as cmr

tool = SimpleNamespace(**runpy.run_path(str(Path(__file__).resolve().parents[1] / "docs" / "tools" / "tutorials.py")))
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?|-?\d+e[-+]\d+)")
pages = pytest.mark.parametrize("page", tool.PAGES, ids=lambda page: page.stem)


def agree(printed, stored):
    """The same words and whole numbers. Other numbers may differ by 0.1%, or by one in their last digit."""
    ours, theirs = NUMBER.split(printed), NUMBER.split(stored)
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    for new, old in zip(ours[1::2], theirs[1::2], strict=True):
        digits, _, exponent = old.partition("e")
        last = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        if float(new) != pytest.approx(float(old), rel=1e-3, abs=1.01 * last):
            return False
    return True


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("phi   0.561 of 12, P = 4e-31", True),
        ("phi 0.562 of 12, P = 3e-31", False),
        ("phi 0.560 of 13, P = 3e-31", False),
        ("psi 0.560 of 12, P = 3e-31", False),
        ("phi 0.560 of 12, P = 3e-30", False),
        ("phi 0.560 of 12", False),
    ],
)
def test_only_last_digits_may_differ(printed, same):
    assert agree(printed, "phi 0.560 of 12, P = 3e-31") == same


@pages
def test_tutorial_prints_what_is_stored(page, tmp_path, monkeypatch):
    for name in re.findall(r'= cmr\.datasets\.download\("(\w+)"\)', page.read_text(encoding="utf-8")):
        try:
            at_hand(name)
        except pytest.skip.Exception as reason:
            pytest.skip(f"the tutorial {page.stem} {reason}")
    monkeypatch.setattr(cmr.datasets, "download", at_hand)
    monkeypatch.chdir(tmp_path)
    for step, printed in tool.run(page):
        assert agree(printed, step["output"] or ""), f"{step['code']}\nnow prints:\n{printed}"


@pages
def test_notebook_and_index_are_up_to_date(page):
    assert page.with_suffix(".ipynb").read_text(encoding="utf-8") == tool.notebook(page)
    assert f"]({page.stem}.ipynb)" in page.read_text(encoding="utf-8")
    assert f"]({page.name})" in (tool.FOLDER / "index.md").read_text(encoding="utf-8")


def test_the_figures_are_those_that_the_pages_show():
    steps = [step for page in tool.PAGES for step in tool.STEP.finditer(page.read_text(encoding="utf-8"))]
    assert sorted(path for step in steps for path in tool.images(step)) == sorted(tool.FOLDER.glob("figures/*"))
