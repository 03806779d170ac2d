"""Run the manual's examples, and store what they print and draw.

    python docs/tools/refresh.py [PAGE ...]

The Python blocks of a page share one namespace. An ``output`` block gets what the block before it prints, and an
image in ``docs/figures`` the figure that it draws. The tutorials have a command of their own.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
FIGURES = DOCS / "figures"
PART = re.compile(r"^```(?P<language>\w*)\n(?P<text>.*?)^```$|^!\[[^\]]*\]\((?P<image>[^)]+)\)", re.M | re.DOTALL)
DOTS_PER_INCH = 110


def refresh(page: Path) -> None:
    namespace, printed = {"__name__": "__main__"}, ""

    def renew(part: re.Match[str]) -> str:
        nonlocal printed
        if part["language"] == "python":
            plt.close("all")
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                exec(compile("\n" * source.count("\n", 0, part.start("text")) + part["text"], page, "exec"), namespace)
            printed = stream.getvalue()
        elif part["language"] == "output":
            return "```output\n" + "".join(line.rstrip() + "\n" for line in printed.splitlines()) + "```"
        elif (
            part["image"] and plt.get_fignums() and (path := (page.parent / part["image"]).resolve()).parent == FIGURES
        ):
            plt.savefig(path, dpi=DOTS_PER_INCH, metadata={"Software": None})
            plt.close("all")
        return part[0]

    source = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = PART.sub(renew, source)
    plt.close("all")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("agg")
    every = [DOCS.parent / "README.md", *(page for page in sorted(DOCS.rglob("*.md")) if "tutorials" not in page.parts)]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or every:
        print(page.relative_to(DOCS.parent))
        refresh(page)
