"""A hook of MkDocs that typesets the mathematics as MathML, so that a page needs no script or font from elsewhere."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# What pymdownx.arithmatex leaves in the page.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(match: re.Match[str]) -> str:
    # A font's primes are raised already. As superscripts they would be too small to count.
    tex = html.unescape(match[2]).replace("''", r"\text{″}").replace("'", r"\text{′}")
    if match[1] == "span":
        return convert(tex)
    # Browsers do not break MathML, so equations that share a line are set apart, to wrap on a narrow screen.
    parts = "".join(convert(part, display="block") for part in tex.split(r"\qquad"))
    return f'<div class="equations">{parts}</div>'


def on_page_content(content: str, **_: Any) -> str:
    return FORMULA.sub(typeset, content)
