"""How the closed-form results print."""

import math
import textwrap
from collections.abc import Iterable

import pandas as pd


def p_text(pvalue: float) -> str:
    if math.isnan(pvalue):
        return "no P value"
    return "P < 0.001" if pvalue < 0.001 else f"P = {pvalue:.3f}"


def table_text(table: pd.DataFrame) -> str:
    """A table with three decimals, blanks for what is undefined, and its index only if that means something."""
    labelled = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index)
    text = table.to_string(index=labelled, na_rep="", float_format="{:.3f}".format, formatters={"df": "{:g}".format})
    return "\n".join(line.rstrip() for line in text.splitlines())


def report(blocks: Iterable[str], sentences: Iterable[str]) -> str:
    """Headings and tables as they are, then wrapped paragraphs."""
    return "\n\n".join([*blocks, *(textwrap.fill(sentence, 100) for sentence in sentences)])
