"""The manual and the examples run, and say what the code does."""

import ast
import importlib.util
import inspect
import re
import runpy
import subprocess
import sys
from contextlib import contextmanager
from functools import partialmethod
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cmrmodels as cmr

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
# The tutorials need public data, and have tests of their own.
PAGES = [ROOT / "README.md", *sorted(set(DOCS.rglob("*.md")) - set(DOCS.glob("tutorials/*.md")))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
EXTRAS = {"bayes": ["nutpie", "arviz"], "dask": ["dask", "distributed"]}
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def label(path):
    return path.relative_to(ROOT).as_posix()


def blocks(page):
    """The language, first line and text of each fenced block."""
    text = page.read_text(encoding="utf-8")
    for match in FENCE.finditer(text):
        indent, language, body = match.groups()
        yield language, text.count("\n", 0, match.start(3)), re.sub(rf"(?m)^{indent}", "", body)


@contextmanager
def as_a_reader(folder, monkeypatch):
    """Work in an empty folder, and skip where an extra that the tests do not require is absent."""
    monkeypatch.chdir(folder)
    try:
        yield
    except ImportError as error:
        for extra, modules in EXTRAS.items():
            absent = [module for module in modules if importlib.util.find_spec(module) is None]
            if absent and any(word in str(error) for word in (extra, *absent)):
                pytest.skip(f"needs the extra {extra}")
        raise
    finally:
        plt.close("all")


@pytest.mark.parametrize("page", [p for p in PAGES if any(b[0] == "python" for b in blocks(p))], ids=label)
def test_page_runs(page, tmp_path, monkeypatch, capsys):
    """Python blocks share one namespace. An ``output`` block is what the one before it prints."""
    namespace, printed = {"__name__": "__main__"}, ""
    with as_a_reader(tmp_path, monkeypatch):
        for language, line, text in blocks(page):
            if language == "python":
                # The blank lines make a traceback point to the line of the page.
                exec(compile("\n" * line + text, str(page), "exec"), namespace)
                printed = capsys.readouterr().out
            elif language == "output":
                assert printed.split() == text.split(), f"line {line} of {label(page)} should be:\n{printed}"


@pytest.mark.filterwarnings("ignore:(.* draws diverged|The chains disagree|.* effective draws)")
@pytest.mark.parametrize("script", EXAMPLES, ids=label)
def test_example_runs(script, tmp_path, monkeypatch, capsys):
    # The full multispecies chains take minutes. Short ones show that the script runs; tests/bayes checks the sampler.
    short = partialmethod(cmr.MultispeciesOccupancy.sample, draws=20, tune=30, chains=2, target_accept=0.6, n_jobs=1)
    monkeypatch.setattr(cmr.MultispeciesOccupancy, "sample", short)
    monkeypatch.setattr(sys, "argv", [str(script)])
    with as_a_reader(tmp_path, monkeypatch):
        runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_the_new_family_is_short_and_uses_public_names():
    [code] = [text for _, _, text in blocks(DOCS / "extending.md") if "def log_probability" in text]
    assert len(code.splitlines()) < 60
    assert not re.findall(r"\b_\w+", code)
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cmrmodels"):
            assert node.module == "cmrmodels.extend"
            assert {alias.name for alias in node.names} <= set(cmr.extend.__all__)
        elif isinstance(node, ast.Import):
            assert not any(alias.name.startswith("cmrmodels.") for alias in node.names)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"(?m)^::: cmrmodels\.(\w+)$", (DOCS / "api.md").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(set(cmr.__all__) - {"__version__"})


def test_the_guide_to_choosing_names_every_family():
    families = [
        name for name in cmr.__all__ if inspect.isclass(own := getattr(cmr, name)) and issubclass(own, cmr.Model)
    ]
    text = (DOCS / "choosing.md").read_text(encoding="utf-8")
    assert [name for name in families if f"[`{name}`]" not in text] == ["Model"]


def test_each_figure_follows_the_code_that_draws_it():
    """That is how ``docs/tools/refresh.py`` finds it."""
    drawn = re.compile(r"```\n\n!\[[^\]]*\]\(([^)]+)\)")
    shown = {(page.parent / path).resolve() for page in PAGES for path in drawn.findall(page.read_text("utf-8"))}
    assert set(DOCS.glob("figures/*")) - shown == set()


def test_every_data_set_has_its_source():
    text = (ROOT / "datasets" / "README.md").read_text(encoding="utf-8")
    assert [name for name in cmr.datasets.__all__ if f"`{name}()`" not in text] == []


def test_the_site_builds_with_every_name_and_loads_nothing_from_the_network(tmp_path):
    for module in ("mkdocs", "material", "mkdocstrings_handlers.python", "latex2mathml"):
        pytest.importorskip(module)
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(tmp_path)]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr

    modules = [cmr, *(value for name in cmr.__all__ if inspect.ismodule(value := getattr(cmr, name)))]
    names = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    names -= {"cmrmodels.__version__", *(f"cmrmodels.extend.{name}" for name in cmr.__all__)}
    assert names - set(re.findall(r'id="([\w.]+)"', (tmp_path / "api.html").read_text(encoding="utf-8"))) == set()

    remote = re.compile(r"""(?:\bsrc=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//[^\s>]*""")
    files = [*tmp_path.rglob("*.html"), *tmp_path.rglob("*.css")]
    assert [found for file in files for found in remote.findall(file.read_text(encoding="utf-8"))] == []

    # TeX that was not converted, or a command that the converter does not know.
    pages = "".join(file.read_text(encoding="utf-8") for file in tmp_path.rglob("*.html"))
    assert "<math" in pages
    assert re.findall(r'class="arithmatex".*|<m\w+>\\\w+', pages) == []
