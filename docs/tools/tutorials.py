"""Run the tutorials, and rewrite their stored output, their figures and their notebooks.

    python docs/tools/tutorials.py [dippers geese ...]

A page is the only source. The Python blocks of a page share one namespace. What a block prints goes in the ``output``
block after it, and each ``plt.show()`` goes in the file of the next image after that, whose line the author writes.
"""

import argparse
import contextlib
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import cmrmodels as cmr

FOLDER = Path(__file__).resolve().parents[1] / "tutorials"
PAGES = sorted(page for page in FOLDER.glob("*.md") if page.stem != "index")
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```output\n(?P<output>.*?)^```\n)?(?P<images>(?:\n!\[[^\n]*\)\n)*)",
    re.MULTILINE | re.DOTALL,
)


def images(step: re.Match[str]) -> list[Path]:
    return [FOLDER / name for name in re.findall(r"\]\((\S+)\)$", step["images"], re.MULTILINE)]


def run(page: Path, save: Callable[[Figure, Path], None] | None = None) -> Iterator[tuple[re.Match[str], str]]:
    """Each step of the page, with what it prints now."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for step in STEP.finditer(text):
        line = text.count("\n", 0, step.start("code"))
        with _captured() as (printed, figures):
            # The blank lines make a traceback point to the line of the page.
            exec(compile("\n" * line + step["code"], str(page), "exec"), namespace)
        if len(figures) != len(images(step)):
            raise ValueError(f"{page.name}, line {line}: {len(figures)} figures shown, for {len(images(step))} images")
        for figure, path in zip(figures, images(step), strict=True):
            if save:
                save(figure, path)
        yield step, "".join(f"{row.rstrip()}\n" for row in printed.getvalue().splitlines())


@contextlib.contextmanager
def _captured() -> Iterator[tuple[io.StringIO, list[Figure]]]:
    """What a reader would see: printed text, the package's warnings without their place, and figures."""
    printed, figures = io.StringIO(), []

    def show() -> None:
        figures.extend(map(plt.figure, plt.get_fignums()))
        plt.close("all")

    def show_warning(message: Warning, category: type[Warning], *place: Any) -> None:
        if issubclass(category, cmr.CMRWarning):
            print(f"{category.__name__}: {message}")
        else:
            usual(message, category, *place)

    with (
        contextlib.redirect_stdout(printed),
        warnings.catch_warnings(action="always", category=cmr.CMRWarning),
        mock.patch.object(plt, "show", show),
        # As in a notebook, whatever the width of the terminal.
        pd.option_context("display.width", 80, "display.max_columns", 20),
    ):
        usual, warnings.showwarning = warnings.showwarning, show_warning
        yield printed, figures


def notebook(page: Path) -> str:
    """The page as a Jupyter notebook that has not been run."""
    text, cells, end = page.read_text(encoding="utf-8"), [], 0

    def add(kind: str, source: str, **fields: Any) -> None:
        if lines := source.strip().splitlines(keepends=True):
            cells.append({"cell_type": kind, "id": f"cell-{len(cells)}", "metadata": {}, **fields, "source": lines})

    def add_prose(prose: str) -> None:
        # A notebook travels alone, so it cannot link to the pages beside this one.
        prose = re.sub(r"(?m)^\[[^\]]*\]\(\S+\.ipynb\)\n+", "", prose)
        add("markdown", re.sub(r"\[([^\]]*)\]\((?!https?:)[^)]*\)", r"\1", prose))

    for step in STEP.finditer(text):
        add_prose(text[end : step.start()])
        add("code", step["code"], execution_count=None, outputs=[])
        end = step.end()
    add_prose(text[end:])
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    content = {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


def _save(figure: Figure, path: Path) -> None:
    full = io.BytesIO()
    figure.savefig(full, format="png", dpi=110, bbox_inches="tight")
    # A palette makes the file a third of the size.
    Image.open(full).convert("RGB").quantize(256).save(path, optimize=True)


def rebuild(page: Path) -> None:
    steps = iter(list(run(page, _save)))

    def renewed(_: re.Match[str]) -> str:
        step, printed = next(steps)
        return f"```python\n{step['code']}```\n" + f"\n```output\n{printed}```\n" * bool(printed) + step["images"]

    page.write_text(STEP.sub(renewed, page.read_text(encoding="utf-8")), encoding="utf-8")
    page.with_suffix(".ipynb").write_text(notebook(page), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the tutorials to rebuild; all by default")
    pages = {page.stem: page for page in PAGES}
    names = parser.parse_args().names or list(pages)
    if unknown := [name for name in names if name not in pages]:
        parser.error(f"there is no tutorial {unknown[0]!r}; there are {', '.join(pages)}")
    plt.switch_backend("Agg")
    for name in names:
        rebuild(pages[name])
        print(f"rebuilt {name}")


if __name__ == "__main__":
    main()
