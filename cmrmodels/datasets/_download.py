"""Public data sets, brought from their sources."""

import os
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from cmrmodels._util import suggest
from cmrmodels.datasets import _fossils, _mice, _surveys, _textbook
from cmrmodels.datasets._cache import cache_folder, obtain
from cmrmodels.exceptions import DataError

SOURCES = _textbook.SOURCES | _surveys.SOURCES | _mice.SOURCES | _fossils.SOURCES
# The width of a summary.
_WIDTH = 88


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dataset:
    """Public data with the credit that is owed for them, as `download` returns it. Printing it shows that credit.

    Attributes
    ----------
    name, description : str
    data : Histories, Recoveries, Fates, Counts, Captures or DataFrame
        Ready for a family's ``from_formula``. Fossil occurrences, communities and curves are tables.
    citation : str
        Whom to cite.
    licence : str
        The terms that the source states, or that it states none.
    notice : str
        A text that must stay with every copy of the data. It is empty if there is none.
    changes : tuple of str
        Each way in which `data` differ from the source's files.
    urls : tuple of str
        The addresses of those files.
    """

    name: str
    description: str
    data: Any
    citation: str
    licence: str
    notice: str
    changes: tuple[str, ...]
    urls: tuple[str, ...]

    def __repr__(self) -> str:
        data = self.data
        if isinstance(data, pd.DataFrame):
            data = f"DataFrame: {len(data):,} rows of {', '.join(data.columns)}"
        notice = "Keep the text in .notice with every copy." if self.notice else ""
        fields = {
            "data": str(data).splitlines(),
            "citation": [self.citation],
            "licence": [self.licence],
            "notice": [notice],
            "changes": self.changes or ["None."],
        }
        lines = textwrap.wrap(f"{self.name}: {self.description}", _WIDTH, subsequent_indent="  ")
        for label, texts in fields.items():
            wrapped = [line for text in texts for line in textwrap.wrap(text, _WIDTH - 12, break_on_hyphens=False)]
            lines += [f"  {'' if i else label:10}{line}" for i, line in enumerate(wrapped)]
        return "\n".join(lines)


def download(name: str, *, cache: str | os.PathLike[str] | None = None) -> Dataset:
    """A public data set, ready to fit, with its citation and licence.

    Its files come from a fixed commit of a repository on GitHub, and are checked against their SHA-256. They are
    kept, so only the first call needs the network. Without one, the error gives the address of each missing file and
    where to save it. Those marked † are in R's format, and need the extra ``data``.

    Parameters
    ----------
    name : str
        Marked animals: ``"dippers"``, ``"geese"``, ``"mallard_bands"``, ``"rabbits"``, ``"mice"``.
        Fates: ``"black_ducks"``, ``"mallard_nests"``.
        Sites: ``"weta"``, ``"spotted_owls"``, ``"crossbills"`` †, ``"wood_thrushes"``.
        Communities: ``"birds"``, ``"ants"``.
        Fossils: ``"corals"`` †, ``"carnivores"`` †, ``"marine_genera"`` †, ``"deep_sea_isotopes"``.
    cache : str or path, optional
        The folder that keeps the files. By default the environment variable ``CMRMODELS_DATA``, or else
        ``cmrmodels`` in ``$XDG_CACHE_HOME`` or ``~/.cache``.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> dippers = cmr.datasets.download("dippers")  # doctest: +SKIP
    >>> res = cmr.CJS.from_formula("phi ~ flood", dippers.data).fit()  # doctest: +SKIP
    """
    if not isinstance(name, str) or name not in SOURCES:
        hint = suggest(name, SOURCES)
        hint = f"{hint} " if hint.endswith("?") else ""
        raise DataError(f"There is no data set {name!r} to download. {hint}There are: {', '.join(sorted(SOURCES))}.")
    source = SOURCES[name]
    paths = obtain([*source.files, *filter(None, [source.notice])], cache_folder(cache))
    return prepared(name, paths)


def prepared(name: str, paths: list[Path]) -> Dataset:
    """The data set from its files, of which any notice is the last."""
    source = SOURCES[name]
    data, changes = source.prepare(*paths[: len(source.files)])
    return Dataset(
        name=name,
        description=source.description,
        data=data,
        citation=source.citation,
        licence=source.licence,
        notice=paths[-1].read_text(encoding="utf-8").strip() if source.notice else "",
        changes=tuple(changes),
        urls=tuple(file.url for file in source.files),
    )
